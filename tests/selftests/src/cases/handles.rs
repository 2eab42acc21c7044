// SPDX-License-Identifier: GPL-2.0

//! File handles, by which the NFS server finds a file without its path.

use std::io::read_to_string;
use std::os::fd::AsRawFd;

use super::prelude::*;

cases![
    outlive_a_rename_and_a_remount if journaled,
    go_stale_with_their_file if journaled,
    made_up_handles_harm_nothing if default_format,
];

const CONNECTABLE: i32 = 2;

fn path_of(file: &File) -> String {
    fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap().to_str().unwrap().into()
}

fn outlive_a_rename_and_a_remount(v: &mut Volume) {
    fs::create_dir_all("a/b/c").unwrap();
    put("a/b/moves", "moves");
    put("a/b/stays", "stays");
    let (moves, dir) = (FileHandle::of("a/b/moves", 0), FileHandle::of("a/b/c", 0));
    let stays = FileHandle::of("a/b/stays", CONNECTABLE);
    fs::rename("a/b/moves", "moved").unwrap();
    fs::rename("a/b", "b").unwrap();
    v.cycle();
    assert_eq!(read_to_string(moves.open().unwrap()).unwrap(), "moves");
    assert_eq!(path_of(&dir.open().unwrap()), "/mnt/b/c");
    v.cycle();
    assert_eq!(path_of(&stays.open().unwrap()), "/mnt/b/stays");
}

fn go_stale_with_their_file(v: &mut Volume) {
    let names = || (0..100).map(|n| format!("file-{n}"));
    names().for_each(|name| put(name, ""));
    let handles: Vec<_> = names().map(|name| FileHandle::of(&name, 0)).collect();
    let assert_stale = || handles.iter().for_each(|handle| assert_fails(handle.open(), Errno::STALE));
    names().for_each(|name| fs::remove_file(name).unwrap());
    assert_stale();
    // Where the inodes were there is then file data, and then other inodes.
    v.cycle();
    put("data", pattern(1, MIB as usize));
    v.sync();
    assert_stale();
    fs::remove_file("data").unwrap();
    v.cycle();
    names().for_each(|name| put(name, ""));
    assert_stale();
    v.cycle();
    assert_stale();
}

fn made_up_handles_harm_nothing(v: &mut Volume) {
    put("file", pattern(1, 100_000));
    let real = FileHandle::of("file", 0);
    v.cycle();
    for bit in 0..12 * 8 {
        let mut handle = real.clone();
        handle.bytes[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(errno(handle.open()), Some(Errno::STALE), "with bit {bit} flipped");
    }
    put("still-writable", "");
}
