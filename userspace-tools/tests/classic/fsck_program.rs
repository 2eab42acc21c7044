// SPDX-License-Identifier: GPL-2.0

//! The flags, messages and exit codes of `fsck.cse451fs`.

use std::fs;
use std::path::Path;
use std::process::Command;

use cse451fs_tools::fsck::{self, Console, Repairs, Verdict};
use cse451fs_tools::{Access, Image};
use disk::classic::Options;
use disk::Format;

use crate::fixture::{Disk, FORMATS};

/// The exit code, and all that was printed.
fn fsck(flags: &[&str], image: impl AsRef<Path>) -> (i32, String) {
    let output =
        Command::new(env!("CARGO_BIN_EXE_fsck-cse451fs")).args(flags).arg(image.as_ref()).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

/// Asserts an exit code and a part of the output, and that the image stays as it is.
#[track_caller]
fn assert_untouched(flags: &[&str], image: impl AsRef<Path>, code: i32, expected: &str) {
    let before = fs::read(&image).unwrap();
    let (found, output) = fsck(flags, &image);
    assert!(found == code && output.contains(expected), "{flags:?} gave {found}: {output}");
    assert!(fs::read(&image).unwrap() == before, "{flags:?} wrote");
}

fn with_a_cleared_bit(format: Format) -> Disk {
    let disk = Disk::populated(Options::new(format));
    disk.flip(disk.layout.block_map, disk.record("/small").pointers[0]);
    disk
}

#[test]
fn a_cleared_bit_gives_1_and_then_0() {
    for format in FORMATS {
        let image = with_a_cleared_bit(format).to_file();
        assert_untouched(&["-fn"], &image, 4, "marked free");
        assert_untouched(&[], &image, 4, "run fsck.cse451fs -y");
        assert_eq!(fsck(&["-y"], &image).0, 1);
        for flags in ["-y", "-n", "-a", "-p", "-f"] {
            assert_untouched(&[flags], &image, 0, "clean");
        }
        assert_untouched(&["-C", "-n"], &image, 0, "100% checked");
    }
}

#[test]
fn at_boot_only_the_clean_mark_is_trusted_and_only_routine_repairs_are_made() {
    let image = with_a_cleared_bit(Format::Minix2).to_file();
    assert_untouched(&["-a"], &image, 0, "clean");
    assert_eq!(fsck(&["-a", "-f"], &image).0, 1);
    assert_eq!(fsck(&["-a"], with_a_cleared_bit(Format::Minix3).to_file()).0, 1, "it has no mark");

    let disk = Disk::populated(Options::new(Format::Minix2));
    drop(disk.mount());
    let image = disk.to_file();
    assert_untouched(&["-n"], &image, 0, "not cleanly unmounted");
    assert_eq!(fsck(&["-p"], &image).0, 0);
    assert!(!Disk::from_bytes(&fs::read(&image).unwrap()).layout.needs_check());

    disk.edit("/small", |record| record.mode = 0o170000);
    assert_untouched(&["-p"], disk.to_file(), 4, "impossible mode");
}

#[test]
fn the_user_is_asked_once_after_seeing_the_problems() {
    struct User(bool, Vec<String>);
    impl Console for User {
        fn problem(&mut self, line: &str) {
            self.1.push(line.into());
        }
        fn ask(&mut self, question: &str) -> bool {
            self.1.push(question.into());
            self.0
        }
    }
    let disk = with_a_cleared_bit(Format::V1);
    let options = fsck::Options { repairs: Repairs::Ask, force: false, format: None };
    for (answer, verdict) in [(false, Verdict::Unrepaired), (true, Verdict::Repaired)] {
        let mut user = User(answer, Vec::new());
        assert_eq!(fsck::run(disk.memory.clone(), options, &mut user).unwrap(), verdict);
        assert!(
            matches!(&user.1[..], [problem, question] if problem.contains("free") && question.ends_with('?'))
        );
    }
}

#[test]
fn what_is_foreign_in_use_or_cut_short_is_not_touched() {
    let image = with_a_cleared_bit(Format::Minix1).to_file();
    let other_program = Image::open(image.path(), Access::Write).unwrap();
    assert_untouched(&["-fy"], &image, 8, "another program is using it");
    assert_untouched(&["-n"], &image, 4, "marked free");
    drop(other_program);
    assert_untouched(&["-y", "--format", "v1"], &image, 8, "minix1, not v1");

    image.as_file().set_len(100_000).unwrap();
    assert_untouched(&["-y"], &image, 4, "restore the device's size");
    fs::write(&image, [&b"XFSB"[..], &[0; 9000]].concat()).unwrap();
    assert_untouched(&["-fy"], &image, 8, "XFS");
    fs::write(&image, "").unwrap();
    assert_untouched(&["-fy"], &image, 8, "no cse451fs or Minix superblock found, and no backup");
}

#[test]
fn bad_usage_is_told_from_failure() {
    assert_eq!(fsck(&["-n", "-y"], "image").0, 16);
    assert_eq!(fsck(&["--format", "ext4"], "image").0, 16);
    assert_eq!(fsck(&["--help"], "image").0, 0);
    let (code, output) = fsck(&["-n"], "no such image");
    assert!(code == 8 && output.contains("no such image: No such file"), "{output}");
}
