// SPDX-License-Identifier: GPL-2.0

//! Formatting over something else.

use crate::{Bench, FORMATS};

/// The types that `blkid` finds in the image.
fn blkid(bench: &Bench) -> String {
    let output = bench.try_shell("blkid -p -o value -s TYPE -s PTTYPE img");
    assert!(matches!(output.status.code(), Some(0 | 2)), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn own_type(format: &str) -> &str {
    if format.starts_with("minix") {
        "minix\n"
    } else {
        ""
    }
}

#[test]
fn what_is_there_is_named_and_by_force_wiped() {
    let programs =
        ["blkid", "wipefs", "mkfs.ext4", "mkfs.fat", "genisoimage", "sfdisk", "mkswap", "mkfs.bfs"];
    let Some(bench) = Bench::with(&programs) else { return };
    let occupants = [
        ("mkfs.ext4 -q img", "ext4"),
        ("mkfs.fat img", "FAT"),
        ("mkdir -p empty; genisoimage -quiet -o img empty; truncate -s 12M img", "ISO 9660"),
        ("echo , | sfdisk -q -X dos img", "MBR"),
        ("echo , | sfdisk -q -X gpt img", "GPT"),
        ("echo , | sfdisk -q -X gpt img; dd if=/dev/zero of=img count=8 conv=notrunc", "GPT"),
        ("mkswap img", "swap"),
        ("mkfs.bfs img", "type bfs"),
        ("echo x >x; tar -cf img x; truncate -s 12M img", "tar archive"),
        ("$MKFS img", "format v2"),
        ("$MKFS img; dd if=/dev/zero of=img count=8 conv=notrunc", "fsck.cse451fs may"),
        ("$MKFS --format v1 img", "format v1"),
        ("$MKFS --format minix3 img", "format minix3"),
    ];
    for (make, name) in occupants {
        // All of the image, less than it, and more.
        for (format, size) in [("v2", ""), ("v1", "100K"), ("minix2", "16M")] {
            bench.shell(&format!("rm -f img; truncate -s 12M img; {make}"));
            bench.refused(&format!("$MKFS --format {format} img {size}"), name);
            bench.shell(&format!("$MKFS -f --format {format} img {size}"));
            assert_eq!(
                bench.shell("wipefs --noheadings -O TYPE img"),
                own_type(format),
                "{format} over {name}"
            );
            assert_eq!(blkid(&bench), own_type(format), "{format} over {name}");
        }
    }
}

#[test]
fn no_backup_superblock_outlives_its_volume() {
    let bench = Bench::new();
    bench.shell("$MKFS img 256M; $MKFS -f --format v1 img");
    assert!(!bench.bytes().unwrap().chunks(1024).any(|block| block.starts_with(&disk::v2::ondisk::MAGIC)));
}

#[test]
fn blkid_never_takes_a_volume_for_another_filesystem() {
    let Some(bench) = Bench::with(&["blkid"]) else { return };
    let mut rng = fastrand::Rng::with_seed(1);
    for format in FORMATS.into_iter().cycle().take(60) {
        let (kib, uuid) = (rng.u64(4096..8192) << rng.u32(..8), rng.u128(..));
        let uuid = if format == "v2" { format!("-U {uuid:032x}") } else { String::new() };
        bench.shell(&format!("rm -f img; $MKFS --format {format} {uuid} img {kib}"));
        assert_eq!(blkid(&bench), own_type(format), "{format} on {kib} KiB {uuid}");
    }
}
