// SPDX-License-Identifier: GPL-2.0

//! Where the allocator puts a file's blocks.

use disk::classic::Options;
use disk::{Engine, FileBlock, Format, Ino, Span, Target};

use crate::fixture::{pattern, put, Disk, Mounted, KIB, MIB};

/// The place of each of a file's first `count` blocks.
fn places(files: &Mounted, file: Ino, count: u64) -> Vec<u64> {
    let inode = files.engine().load(file).unwrap();
    let place = |block| match files.engine().map(&inode, Span::new(FileBlock(block), 1)).unwrap().target {
        Target::Written(place) => place.0,
        other => panic!("block {block} is {other:?}"),
    };
    (0..count).map(place).collect()
}

#[test]
fn a_long_write_lies_in_one_piece_and_in_whole_pages() {
    for (format, before) in [Format::Minix1, Format::Minix3].into_iter().flat_map(|f| [(f, 1), (f, 2)]) {
        let disk = Disk::new(Options::new(format), 4 * MIB);
        disk.change(|files| {
            put(files, "/short", &pattern(1, before * KIB));
            let file = put(files, "/long", &pattern(2, MIB));
            let places = places(files, file, 1024);
            assert_eq!(places[0] % 4, 0);
            assert!(places.iter().copied().eq(places[0]..places[0] + 1024), "{places:?}");
        });
        disk.assert_clean();
    }
}

#[test]
fn blocks_that_were_passed_over_still_get_used() {
    let disk = Disk::new(Options::new(Format::Minix3), 4 * MIB);
    disk.change(|files| {
        let file = put(files, "/long", &pattern(1, MIB + KIB));
        let mut size = MIB + KIB;
        while let Ok(written) = files.write(file, size, &pattern(2, 301 * KIB)) {
            size += written as u64;
        }
        assert!(files.usage().free_blocks < 2, "{:?}", files.usage());
    });
    disk.assert_clean();
}

#[test]
fn a_freed_block_is_not_the_next_one_taken() {
    Disk::new(Options::new(Format::Minix3), MIB).change(|files| {
        let [first, second] = [1, 2].map(|seed| {
            let file = put(files, "/journal", &pattern(seed, 9 * KIB));
            let places = places(files, file, 9);
            files.unlink(files.root(), b"journal").unwrap();
            places
        });
        assert!(second.iter().all(|place| !first.contains(place)), "{first:?} and {second:?}");
    });
}
