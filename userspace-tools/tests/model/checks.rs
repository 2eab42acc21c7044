// SPDX-License-Identifier: GPL-2.0

//! What random operations do not reach: malformed names, `chattr` flags, and volumes that must not be written.

use cse451fs_tools::files::{Changes, Error, Rename};
use cse451fs_tools::journal::Journal;
use cse451fs_tools::volume::{self, Mode, Volume};
use cse451fs_tools::{with_files, Storage};
use disk::Error::{Exists, Invalid, NotFound, ReadOnly};
use disk::{Attributes, Flags, Format, Kind, Layout, Time};

use crate::run::{open, Case, Run};

fn new_volume(format: Format) -> Run {
    Run::new(Case { format, block_size: 1024, kib: 4 << 10 }, 0)
}

fn file() -> Attributes {
    Attributes::new(Kind::File, 0o644, Time::default())
}

#[test]
fn malformed_names_and_wrong_kinds_are_refused() {
    let Volume::V2(mut files) = open(new_volume(Format::V2).storage.clone(), Mode::Write) else { panic!() };
    let root = files.root();
    for (name, error) in [("", Invalid), ("a/b", Invalid), ("a\0", Invalid), (".", Exists), ("..", Exists)] {
        assert_eq!(files.create(root, name.as_bytes(), &file()), Err(error.into()), "{name:?}");
        assert_eq!(files.remove_dir(root, name.as_bytes()), Err(Invalid.into()), "{name:?}");
    }
    let ino = files.create(root, b"file", &file()).unwrap();
    assert_eq!(files.resolve(b"/./..//file"), Ok(ino));
    assert_eq!(files.resolve(b"file/more"), Err(Error::NotDirectory));
    assert_eq!(files.resolve(b"missing"), Err(NotFound.into()));
    assert_eq!(files.write(root, 0, b"x"), Err(Error::IsDirectory));
    assert_eq!(files.read_link(ino), Err(Invalid.into()));
    assert_eq!(files.release(ino), Err(Invalid.into()));
}

#[test]
fn flags_protect_a_file() {
    let Volume::V2(mut files) = open(new_volume(Format::V2).storage.clone(), Mode::Write) else { panic!() };
    let root = files.root();
    let ino = files.create(root, b"log", &file()).unwrap();
    files.write_all(ino, 0, b"one").unwrap();
    for (flags, append) in [(Flags::IMMUTABLE, Err(Error::NotPermitted)), (Flags::APPEND, Ok(3))] {
        files.set_attributes(ino, &Changes { flags: Some(flags), ..Changes::default() }).unwrap();
        let refusals = [
            files.write_all(ino, 0, b"x"),
            files.truncate(ino, 0),
            files.unlink(root, b"log"),
            files.link(ino, root, b"other"),
            files.rename((root, b"log"), (root, b"other"), Rename::Replace),
            files.set_xattr(ino, b"user.a", Some(b"b")),
            files.set_attributes(ino, &Changes { uid: Some(1), ..Changes::default() }),
        ];
        assert_eq!(refusals, [Err(Error::NotPermitted); 7]);
        assert_eq!(files.write(ino, 3, b"two"), append);
    }
}

#[test]
fn a_volume_that_needs_a_check_can_only_be_read() {
    let (left_in_use, aborted) = (new_volume(Format::Minix2), new_volume(Format::V2));
    drop(open(left_in_use.storage.clone(), Mode::Write));
    let Ok(Layout::V2(layout)) = volume::probe(&*aborted.storage, None) else { panic!() };
    Journal::open(aborted.storage.clone(), volume::journal_geometry(&layout))
        .unwrap()
        .set_errno(Some(-117))
        .unwrap();

    for storage in [left_in_use.storage.clone(), aborted.storage.clone()] {
        assert!(matches!(volume::open(storage.clone(), None, Mode::Write), Err(volume::Error::NeedsCheck)));
        with_files!(open(storage, Mode::Read), mut files => {
            assert_eq!(files.create(files.root(), b"new", &file()), Err(ReadOnly.into()));
            files.close().unwrap();
        });
    }
}

#[test]
fn growing_a_file_hides_what_lay_past_its_end() {
    let run = new_volume(Format::Minix3);
    let Volume::Classic(mut files) = open(run.storage.clone(), Mode::Write) else { panic!() };
    let ino = files.create(files.root(), b"file", &file()).unwrap();
    files.write_all(ino, 0, b"needle").unwrap();
    let mut image = vec![0; run.storage.size() as usize];
    run.storage.read_at(0, &mut image).unwrap();
    let block = image.chunks(1024).position(|block| block.starts_with(b"needle")).unwrap() as u64;

    // A write through `mmap` can leave such bytes.
    run.storage.write_at(block * 1024 + 6, &[0xee; 100]).unwrap();
    files.truncate(ino, 8).unwrap();
    run.storage.write_at(block * 1024 + 8, &[0xee; 100]).unwrap();
    files.write_all(ino, 10, b"!").unwrap();
    let mut found = [0xff; 11];
    files.read(ino, 0, &mut found).unwrap();
    assert_eq!(&found, b"needle\0\0\0\0!");
}
