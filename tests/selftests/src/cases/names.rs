// SPDX-License-Identifier: GPL-2.0

//! Making, finding and removing names of every kind.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixListener;

use rustix::fs::{makedev, mknodat};

use super::prelude::*;

cases![
    small_file_survives_a_remount,
    wrong_names_give_their_errno,
    directories_count_their_subdirectories,
    hard_links_share_an_inode,
    symlinks_hold_their_targets,
    symlink_name_can_be_reused,
    special_files_keep_their_kind,
    names_are_arbitrary_bytes,
    deep_tree,
    deleted_file_lives_while_open,
    deleted_directory_takes_no_entries,
];

fn small_file_survives_a_remount(v: &mut Volume) {
    put("hello", "Hello, world\n");
    put("empty", "");
    v.cycle();
    assert_missing("absent");
    assert_missing("hell");
    assert_missing("hello2");
    assert_holds("hello", b"Hello, world\n");
    assert_holds("empty", b"");
}

fn wrong_names_give_their_errno(v: &mut Volume) {
    put("file", "x");
    mkdir("dir");
    put("dir/inner", "");
    symlink("loop", "loop").unwrap();
    v.cycle();
    for taken in ["file", "dir", "loop"] {
        assert_fails(File::create_new(taken), Errno::EXIST);
        assert_fails(fs::create_dir(taken), Errno::EXIST);
        assert_fails(symlink("x", taken), Errno::EXIST);
        assert_fails(fs::hard_link("dir/inner", taken), Errno::EXIST);
    }
    assert_fails(fs::remove_file("absent"), Errno::NOENT);
    assert_fails(fs::remove_dir("absent"), Errno::NOENT);
    assert_fails(File::create("absent/x"), Errno::NOENT);
    assert_fails(File::create("file/x"), Errno::NOTDIR);
    assert_fails(fs::remove_dir("file"), Errno::NOTDIR);
    assert_fails(fs::remove_file("dir"), Errno::ISDIR);
    assert_fails(fs::read("dir"), Errno::ISDIR);
    assert_fails(fs::remove_dir("dir"), Errno::NOTEMPTY);
    assert_fails(fs::hard_link("dir", "alias"), Errno::PERM);
    assert_fails(File::open("loop"), Errno::LOOP);
    assert_holds("file", b"x");
}

fn directories_count_their_subdirectories(v: &mut Volume) {
    let root = links(".");
    for dir in ["a", "a/b", "a/c"] {
        mkdir(dir);
    }
    put("a/file", "");
    v.cycle();
    assert_eq!((links("."), links("a"), links("a/b")), (root + 1, 4, 2));
    fs::remove_dir("a/b").unwrap();
    assert_eq!(links("a"), 3);
    fs::remove_dir("a/c").unwrap();
    fs::remove_file("a/file").unwrap();
    fs::remove_dir("a").unwrap();
    assert_eq!(links("."), root);
}

fn hard_links_share_an_inode(v: &mut Volume) {
    mkdir("dir");
    put("first", "old");
    fs::hard_link("first", "dir/second").unwrap();
    fs::hard_link("dir/second", "third").unwrap();
    put("third", pattern(1, 5000));
    v.cycle();
    assert_eq!(links("first"), 3);
    assert_eq!(stat("first").ino(), stat("dir/second").ino());
    fs::remove_file("first").unwrap();
    fs::remove_file("third").unwrap();
    v.cycle();
    assert_eq!(links("dir/second"), 1);
    assert_holds("dir/second", &pattern(1, 5000));
}

fn symlinks_hold_their_targets(v: &mut Volume) {
    let lengths = || (1..300).step_by(7).chain([59, 60, 61, 1000, 1023]);
    let target = |len: usize| "dir/../".chars().cycle().take(len).collect::<String>();
    for len in lengths() {
        symlink(target(len), format!("{len}")).unwrap();
    }
    mkdir("dir");
    put("dir/file", "through");
    symlink("dir", "to-dir").unwrap();
    symlink("to-dir/file", "to-file").unwrap();
    v.cycle();
    for len in lengths() {
        assert_eq!(fs::read_link(format!("{len}")).unwrap().as_os_str(), &*target(len));
        assert_eq!(stat(format!("{len}")).len(), len as u64);
    }
    assert_holds("to-file", b"through");
}

fn symlink_name_can_be_reused(v: &mut Volume) {
    for target in ["short".to_owned(), "long".repeat(200)] {
        symlink(&target, "name").unwrap();
        assert!(run("ls -l /mnt").contains(&format!("name -> {target}\n")));
        fs::remove_file("name").unwrap();
        put("name", "a file now");
        v.cycle();
        assert_holds("name", b"a file now");
        fs::remove_file("name").unwrap();
    }
}

fn special_files_keep_their_kind(v: &mut Volume) {
    mknodat(CWD, "fifo", FileType::Fifo, Mode::RUSR, 0).unwrap();
    mknodat(CWD, "zero", FileType::CharacterDevice, Mode::RUSR, makedev(1, 5)).unwrap();
    mknodat(CWD, "disk", FileType::BlockDevice, Mode::RUSR, makedev(254, 255)).unwrap();
    UnixListener::bind("socket").unwrap();
    v.cycle();
    assert!(stat("fifo").file_type().is_fifo() && stat("socket").file_type().is_socket());
    assert!(stat("disk").file_type().is_block_device());
    assert_eq!(stat("disk").rdev(), makedev(254, 255));
    assert_holds_at(&File::open("zero").unwrap(), 0, &[0; 8]);
    // A device's number shares its place with block pointers, and must not be freed as one.
    fs::remove_file("zero").unwrap();
}

fn names_are_arbitrary_bytes(v: &mut Volume) {
    let longest = vec![b'n'; v.target.name_len];
    let mut names: Vec<Vec<u8>> = (1..=255).step_by(3).map(|byte| vec![byte, b'x']).collect();
    names.retain(|name| name[0] != b'/');
    names.extend([&b"..."[..], b" ", b"a\nb", b"name", b"Name", b"nam", "é".as_bytes()].map(Vec::from));
    names.extend([longest[1..].to_vec(), [&longest[1..], b"\xff"].concat(), longest]);
    mkdir("dir");
    let path = |name: &[u8]| std::path::Path::new("dir").join(OsStr::from_bytes(name));
    names.iter().for_each(|name| put(path(name), name));
    v.cycle();
    names.iter().for_each(|name| assert_holds(path(name), name));
    let listed = fs::read_dir("dir").unwrap().map(|entry| entry.unwrap().file_name().as_bytes().to_vec());
    let mut listed: Vec<_> = listed.collect();
    listed.sort();
    names.sort();
    assert_eq!(listed, names);
}

fn deep_tree(v: &mut Volume) {
    // fsck.minix follows no more than 50 levels.
    let path = "d/".repeat(45);
    fs::create_dir_all(&path).unwrap();
    put(format!("{path}leaf"), "deep");
    v.cycle();
    assert_holds(format!("{path}../d/leaf"), b"deep");
}

fn deleted_file_lives_while_open(v: &mut Volume) {
    let before = v.space();
    let content = pattern(2, v.target.fit(300 * KIB));
    let (early, late) = content.split_at(5000);
    let mut file = open("doomed");
    file.write_all(early).unwrap();
    file.sync_all().unwrap();
    fs::remove_file("doomed").unwrap();
    assert_missing("doomed");
    file.write_all(late).unwrap();
    file.sync_all().unwrap();

    put("doomed", pattern(3, content.len()));
    assert_ne!(stat("doomed").ino(), file.metadata().unwrap().ino());
    v.sync();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    assert_eq!(file.metadata().unwrap().nlink(), 0);
    assert_holds_at(&file, 0, &content);
    fs::remove_file("doomed").unwrap();
    assert!(v.space().free_blocks < before.free_blocks);
    drop(file);
    assert_eq!(v.space(), before);
}

fn deleted_directory_takes_no_entries(v: &mut Volume) {
    let before = v.space();
    mkdir("dir");
    let dir = File::open("dir").unwrap();
    fs::remove_dir("dir").unwrap();
    assert_eq!(dir.metadata().unwrap().nlink(), 0);
    assert_fails(rustix::fs::mkdirat(&dir, "inner", Mode::RWXU), Errno::NOENT);
    dir.sync_all().unwrap();
    drop(dir);
    assert_eq!(v.space(), before);
}
