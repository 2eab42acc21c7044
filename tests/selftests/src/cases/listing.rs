// SPDX-License-Identifier: GPL-2.0

//! Reading directories, while they change too.

use std::collections::BTreeSet;
use std::io::{Seek, SeekFrom};
use std::mem::MaybeUninit;

use rustix::fs::{mknodat, RawDir};

use super::prelude::*;

cases![
    entries_match_their_inodes,
    positions_can_be_returned_to,
    lasting_entries_appear_once_amid_changes,
    deleting_while_listing_empties_the_directory,
    removed_entries_make_room,
];

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub(super) name: String,
    pub(super) ino: u64,
    pub(super) kind: FileType,
    next: u64,
}

/// One getdents(2) call, with room for only a few entries.
fn next_few(dir: &File) -> Vec<Entry> {
    let mut buffer = [MaybeUninit::uninit(); 300];
    let mut reader = RawDir::new(dir, &mut buffer);
    let mut found = Vec::new();
    while let Some(entry) = reader.next() {
        let entry = entry.unwrap();
        let name = entry.file_name().to_str().unwrap().to_owned();
        found.push(Entry {
            name,
            ino: entry.ino(),
            kind: entry.file_type(),
            next: entry.next_entry_cookie(),
        });
        if reader.is_buffer_empty() {
            break;
        }
    }
    found
}

/// Reads to the end of `dir`, and calls `between` with what each system call gave.
fn read_rest(dir: &File, mut between: impl FnMut(&[Entry])) -> Vec<Entry> {
    let mut all = Vec::new();
    loop {
        let few = next_few(dir);
        if few.is_empty() {
            return all;
        }
        between(&few);
        all.extend(few);
        assert!(all.len() < 100_000, "the listing does not end");
    }
}

/// A directory's entries in the order given, "." and ".." included.
pub(super) fn entries(path: &str) -> Vec<Entry> {
    read_rest(&File::open(path).unwrap(), |_| ())
}

/// Makes `dir` with `count` names of varied lengths, and returns them.
fn populate(count: usize) -> BTreeSet<String> {
    mkdir("dir");
    let names: BTreeSet<_> = (0..count).map(|n| format!("{n}{}", "-".repeat(n % 25))).collect();
    names.iter().for_each(|name| put(format!("dir/{name}"), ""));
    names
}

fn entries_match_their_inodes(v: &mut Volume) {
    mkdir("dir");
    mkdir("dir/sub");
    put("dir/file", "");
    symlink("file", "dir/link").unwrap();
    mknodat(CWD, "dir/fifo", FileType::Fifo, Mode::RUSR, 0).unwrap();
    v.cycle();
    let mut names = Vec::new();
    for Entry { name, ino, kind, .. } in entries("dir") {
        let status = stat(format!("dir/{name}"));
        assert_eq!(ino, status.ino(), "{name}");
        let not_stored = v.target.classic() && kind == FileType::Unknown;
        assert!(not_stored || kind == FileType::from_raw_mode(status.mode()), "{name} is listed as {kind:?}");
        names.push(name);
    }
    names.sort();
    assert_eq!(names, [".", "..", "fifo", "file", "link", "sub"]);
}

fn positions_can_be_returned_to(v: &mut Volume) {
    let count = populate(v.target.entries(300)).len();
    let all = entries("dir");
    assert_eq!(all.len(), count + 2);
    // An NFS client keeps positions across the server's restarts.
    v.cycle();
    let mut dir = File::open("dir").unwrap();
    for index in (0..all.len()).rev().step_by(43).chain([1, 0]) {
        dir.seek(SeekFrom::Start(all[index].next)).unwrap();
        assert_eq!(read_rest(&dir, |_| ()), all[index + 1..], "after entry {index}");
    }
    dir.rewind().unwrap();
    assert_eq!(read_rest(&dir, |_| ()), all);
}

fn lasting_entries_appear_once_amid_changes(v: &mut Volume) {
    // Starting small makes the directory change its form, and split its blocks, under the reader.
    for (count, added_each_time) in [(12, 100), (v.target.entries(300), 10)] {
        let mut lasting = populate(count);
        let mut doomed: Vec<_> = lasting.iter().step_by(3).cloned().collect();
        lasting.retain(|name| !doomed.contains(name));
        let mut new_names = (0..v.target.entries(600) / 2).map(|n| format!("dir/new{n}"));
        let listed = read_rest(&File::open("dir").unwrap(), |_| {
            new_names.by_ref().take(added_each_time).for_each(|name| put(name, ""));
            for name in doomed.split_off(doomed.len().saturating_sub(3)) {
                fs::remove_file(format!("dir/{name}")).unwrap();
            }
        });
        let mut seen = BTreeSet::new();
        for entry in listed {
            assert!(seen.insert(entry.name.clone()), "{} is listed twice", entry.name);
        }
        assert_eq!(lasting.difference(&seen).next(), None, "an entry that was there throughout is missing");
        fs::remove_dir_all("dir").unwrap();
    }
}

fn deleting_while_listing_empties_the_directory(v: &mut Volume) {
    populate(v.target.entries(500));
    read_rest(&File::open("dir").unwrap(), |few| {
        for entry in few.iter().filter(|entry| !entry.name.starts_with('.')) {
            fs::remove_file(format!("dir/{}", entry.name)).unwrap();
        }
    });
    fs::remove_dir("dir").unwrap();
}

fn removed_entries_make_room(_: &mut Volume) {
    let names = populate(40);
    let size = stat("dir").len();
    for n in 0..500 {
        let name = format!("dir/passing{n}");
        put(&name, "");
        fs::remove_file(name).unwrap();
    }
    assert!(stat("dir").len() <= size + KIB, "the directory grew from {size} to {}", stat("dir").len());
    assert_eq!(list("dir"), Vec::from_iter(names));
}
