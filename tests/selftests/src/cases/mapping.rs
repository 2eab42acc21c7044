// SPDX-License-Identifier: GPL-2.0

//! Files in memory: mmap, and its agreement with read and write.

use std::os::unix::process::ExitStatusExt;

use rustix::mm::MapFlags;

use super::data::evict;
use super::prelude::*;

cases![
    stores_reach_the_disk,
    stores_after_writeback_are_not_lost,
    private_stores_stay_private,
    the_end_of_the_file_bounds_a_mapping,
    growth_under_a_mapped_page,
    a_folio_that_appends_left_unfilled if not_v1,
    mapping_outlives_its_file,
];

fn stores_reach_the_disk(v: &mut Volume) {
    // One file fits an inode, and the other is all holes.
    let lengths = [40, v.target.fit(MIB)];
    for len in lengths {
        let file = open(format!("{len}"));
        file.set_len(len as u64).unwrap();
        let map = Mapping::shared(&file, len);
        map.store(0, &pattern(1, len));
        assert_holds_at(&file, 0, &pattern(1, len));
        file.write_all_at(&pattern(2, 20), 0).unwrap();
        assert_eq!(map.load(0, 20), pattern(2, 20));
    }
    v.cycle();
    for len in lengths {
        let expected = [pattern(2, 20), pattern_at(1, 20, len - 20)].concat();
        let file = open(format!("{len}"));
        assert_same("mapped", &Mapping::shared(&file, len).load(0, len), &expected);
    }
}

fn stores_after_writeback_are_not_lost(v: &mut Volume) {
    for len in [40, 12_000] {
        put("file", pattern(0, len));
        let map = Mapping::shared(&open("file"), len);
        for round in 1..4 {
            map.sync();
            map.store(0, &pattern(round, len));
        }
        drop(map);
        v.cycle();
        assert_holds("file", &pattern(3, len));
    }
}

fn private_stores_stay_private(v: &mut Volume) {
    put("file", pattern(1, 9000));
    let map = Mapping::new(&open("file"), 9000, MapFlags::PRIVATE);
    map.store(5000, b"mine");
    assert_eq!(map.load(0, 5004), [&pattern(1, 5000)[..], b"mine"].concat());
    drop(map);
    v.cycle();
    assert_holds("file", &pattern(1, 9000));
}

fn the_end_of_the_file_bounds_a_mapping(v: &mut Volume) {
    put("file", pattern(1, 3 * PAGE));
    let file = open("file");
    let map = Mapping::shared(&file, 3 * PAGE);
    map.store(2 * PAGE, b"soon gone");
    file.set_len(1500).unwrap();
    assert_same("after the end", &map.load(1500, PAGE - 1500), &[0; PAGE - 1500]);
    assert_eq!(Child::spawn(|| map.store(2 * PAGE, b"x")).wait().signal(), Some(libc::SIGBUS));

    // Bytes stored after the end are not part of the file, even once it has grown over them.
    map.store(1500, &[0xff; 2000]);
    map.sync();
    drop(map);
    evict(&file);
    file.set_len(PAGE as u64).unwrap();
    drop(file);
    v.cycle();
    assert_holds("file", &[pattern(1, 1500), vec![0; PAGE - 1500]].concat());
}

fn growth_under_a_mapped_page(v: &mut Volume) {
    // With small blocks, the page is already writable when it gains blocks that have no space yet.
    for (name, by_write) in [("truncated", false), ("written", true)] {
        put(name, [1; 30]);
        let file = open(name);
        let map = Mapping::shared(&file, PAGE);
        map.store(0, &[2; 30]);
        if by_write {
            file.write_all_at(&[0], 9999).unwrap();
        } else {
            file.set_len(10_000).unwrap();
        }
        map.store(0, &pattern(1, PAGE));
        drop((map, file));
        v.cycle();
        assert_holds(name, &[pattern(1, PAGE), vec![0; 10_000 - PAGE]].concat());
    }
}

fn a_folio_that_appends_left_unfilled(v: &mut Volume) {
    // After so many small appends, the last folio reaches far beyond the end of the file.
    const LEN: usize = (1 << 20) + 5000;
    const GROWN: usize = LEN + 10 * PAGE;
    let content = pattern(1, LEN);
    for ending in ["synced", "truncated", "written", "cut"] {
        let mut file = open(ending);
        content.chunks(3000).for_each(|piece| file.write_all(piece).unwrap());
        let map = Mapping::shared(&file, GROWN);
        map.store(LEN - 1, &content[LEN - 1..]);
        assert_eq!(Child::spawn(|| map.store(LEN + PAGE, b"x")).wait().signal(), Some(libc::SIGBUS));

        let mut expected = content.clone();
        match ending {
            "synced" => file.sync_all().unwrap(),
            "written" => file.write_all_at(&[0], GROWN as u64 - 1).unwrap(),
            "cut" => {
                expected.truncate(LEN - 2000);
                file.set_len(expected.len() as u64).unwrap();
            }
            _ => {}
        }
        file.set_len(GROWN as u64).unwrap();
        expected.resize(GROWN, 0);
        for offset in [LEN + 5, LEN + 3 * PAGE] {
            map.store(offset, b"stored");
            expected[offset..][..6].copy_from_slice(b"stored");
        }
        assert_holds(ending, &expected);
        drop((map, file));
        v.cycle();
        assert_holds(ending, &expected);
        fs::remove_file(ending).unwrap();
    }
}

fn mapping_outlives_its_file(v: &mut Volume) {
    let before = v.space();
    open("file").set_len(12_000).unwrap();
    let map = Mapping::shared(&open("file"), 12_000);
    fs::remove_file("file").unwrap();
    map.store(0, &pattern(1, 12_000));
    map.sync();
    assert_same("mapped", &map.load(0, 12_000), &pattern(1, 12_000));
    drop(map);
    assert_eq!(v.space(), before);
}
