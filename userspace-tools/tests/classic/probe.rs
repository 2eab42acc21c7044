// SPDX-License-Identifier: GPL-2.0

//! Telling the formats from each other, from other filesystems and from damage.

use std::process::Command;

use cse451fs_tools::{Host, Storage};
use disk::classic::{Flaw, Layout, Options, PlanError};
use disk::{Format, Refusal, HEAD_LEN};

use crate::fixture::{util_linux, variants, Disk, FORMATS, KIB, MIB};

fn head(disk: &Disk) -> Vec<u8> {
    let mut head = vec![0; HEAD_LEN];
    disk.memory.read_at(0, &mut head).unwrap();
    head
}

fn probe(head: &[u8], bytes: u64, forced: Option<Format>) -> Result<Format, Refusal> {
    disk::probe::<Host>(head, bytes, forced).map(|layout| layout.format())
}

#[test]
fn each_format_is_itself_and_no_other() {
    for options in variants() {
        let (found, head) = (options.format, head(&Disk::new(options, MIB)));
        assert_eq!(probe(&head, MIB, None), Ok(found));
        for wanted in Format::ALL {
            let expected =
                if wanted == found { Ok(found) } else { Err(Refusal::OtherFormat { found, wanted }) };
            assert_eq!(probe(&head, MIB, Format::from_name(wanted.name().as_bytes())), expected);
        }
        assert_eq!(probe(&head, MIB - 1, None), Err(Refusal::Classic(found, Flaw::Truncated(MIB, MIB - 1))));
    }
}

#[test]
fn a_v1_volume_whose_first_data_block_is_a_minix_magic_is_not_minix() {
    for magic in [0x137f_u16, 0x138f, 0x2468, 0x2478, 0x7f13, 0x6824] {
        let bytes = (u64::from(magic) - 499) * 8 * MIB + MIB;
        let head = head(&Disk::new(Options::new(Format::V1), bytes));
        assert_eq!(head[1040..1042], magic.to_le_bytes());
        assert_eq!(probe(&head, bytes, None), Ok(Format::V1));
        assert_blkid_finds_nothing(&head, bytes);
    }
}

fn assert_blkid_finds_nothing(head: &[u8], bytes: u64) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, head).unwrap();
    file.as_file().set_len(bytes).unwrap();
    if let Some(output) = util_linux(Command::new("blkid").arg("-p").arg(file.path())) {
        assert_eq!(output.status.code(), Some(2), "{bytes} bytes: {output:?}");
    }
}

#[test]
fn blkid_takes_no_new_v1_volume_for_another_filesystem() {
    let mut random = fastrand::Rng::with_seed(1);
    for bits in 6..28 {
        let bytes = random.u64(1 << bits..2 << bits) * KIB;
        assert_blkid_finds_nothing(&head(&Disk::new(Options::new(Format::V1), bytes)), bytes);
    }
}

#[test]
fn a_stray_magic_does_not_change_the_format() {
    for format in [Format::Minix1, Format::Minix2] {
        let mut head = head(&Disk::new(Options::new(format), MIB));
        head[1052..1054].copy_from_slice(b"\x1f\x45");
        assert_eq!(probe(&head, MIB, None), Ok(format));
    }
    let mut head = head(&Disk::new(Options::new(Format::V1), MIB));
    head[1080..1082].copy_from_slice(b"\x53\xef");
    assert_eq!(probe(&head, MIB, None), Ok(Format::V1));
}

#[test]
fn what_is_not_ours_is_named() {
    let cases: [(usize, &[u8], &str); 5] = [
        (1080, b"\x53\xef", "ext4"),
        (0, b"XFSB", "XFS"),
        (82, b"FAT32", "FAT"),
        (510, b"\x55\xaa", "partition table"),
        (0, b"", "no cse451fs or Minix superblock"),
    ];
    for (at, magic, expected) in cases {
        let mut head = vec![0; HEAD_LEN];
        head[at..at + magic.len()].copy_from_slice(magic);
        for forced in [None, Some(Format::V1)] {
            let refusal = probe(&head, MIB, forced).unwrap_err();
            assert!(refusal.to_string().contains(expected) && !refusal.is_damage(), "{refusal}");
        }
    }
    assert_eq!(probe(&[0; 100], 100, None), Err(Refusal::Unknown));

    // The low half of ext4's count of free inodes lies where Minix has its magic.
    let mut head = head(&Disk::new(Options::new(Format::Minix1), MIB));
    head[1080..1082].copy_from_slice(b"\x53\xef");
    assert!(matches!(probe(&head, MIB, None), Err(Refusal::Foreign(_))));
}

#[test]
fn a_bad_superblock_field_is_named() {
    let cases = [
        (Format::V1, 12, 0xff, "first data block"),
        (Format::V1, 4, 0, "data map size"),
        (Format::Minix1, 4, 0, "inode map size"),
        (Format::Minix2, 8, 5, "first data zone"),
        (Format::Minix3, 29, 3, "block size"),
    ];
    for (format, at, value, field) in cases {
        let mut head = head(&Disk::new(Options::new(format), MIB));
        head[1024 + at] = value;
        let refusal = probe(&head, MIB, None).unwrap_err();
        assert!(refusal.to_string().contains(field) && refusal.is_damage(), "{refusal}");
    }
}

#[test]
fn every_size_gives_a_sound_volume_or_names_the_least() {
    for options in variants() {
        let block_size = u64::from(options.block_size.unwrap_or(1024));
        for bytes in (0..64).chain([8191, 8192, 8370, 8371, 70_000]).map(|blocks| blocks * block_size) {
            match Layout::plan(bytes, &options) {
                Ok(_) => assert_eq!(Disk::new(options, bytes).problems(), [""; 0]),
                Err(PlanError::TooSmall(_, least)) => {
                    assert!(least > bytes && Layout::plan(least, &options).is_ok())
                }
                Err(error) => panic!("{bytes}: {error}"),
            }
        }
    }
}

#[test]
fn impossible_choices_are_refused() {
    let refusal = |bytes, options| Layout::plan(bytes, &options).unwrap_err().to_string();
    for format in FORMATS {
        let usual = Options::new(format);
        assert!(refusal(MIB, Options { block_size: Some(512), ..usual }).contains("no such block size"));
        assert!(refusal(MIB, Options { name_len: Some(20), ..usual }).contains("no such name length"));
        assert!(refusal(MIB, Options { inodes: Some(1 << 30), ..usual }).contains("can have 1 to"));
        assert!(refusal(100 * KIB, Options { inodes: Some(7000), ..usual }).contains("too small"));
        assert!(Layout::plan(MIB, &Options { inodes: Some(17), ..usual }).unwrap().inode_map.count >= 17);
        match Layout::plan(MIB, &Options { sector_size: 4096, ..usual }) {
            Ok(layout) => assert_eq!((format, layout.block_size), (Format::Minix3, 4096)),
            Err(error) => assert_eq!(error, PlanError::BelowSector(format, 1024, 4096)),
        }
    }
    assert!(refusal(1 << 40, Options::new(Format::Minix3)).contains("too large"));
    // Where a sixteenth of the blocks would be too many inodes, there are fewer.
    assert!(Layout::plan(100 << 30, &Options::new(Format::Minix3)).unwrap().inode_map.count > 800_000);
}
