// SPDX-License-Identifier: GPL-2.0

//! Full volumes, reservations, freed blocks, orphans and trimming.

use cse451fs_tools::{files, Files};
use disk::{BlockNo, Engine, Error, FileBlock, Funding, Ino, Kind, Span, Transaction, Work};

use crate::fixture::{attributes, span, Fixture, Inode, GIB, MIB, V2};

/// Gives `filler` every available block.
fn fill_up(volume: &Fixture, filler: &mut Inode) {
    volume.files.sync().unwrap();
    assert_eq!(volume.fill(filler, span(0, 1 << 40), Funding::Available), Err(Error::NoSpace));
    assert_eq!(volume.files.usage().available_blocks, 0);
}

#[test]
fn an_operation_that_runs_out_of_space_at_any_point_leaks_nothing() {
    type Operation = fn(&mut Files<V2>, Ino, &[u8]) -> files::Result;
    let operations: [Operation; 4] = [
        |files, dir, name| files.create(dir, name, &attributes(Kind::Directory)).map(drop),
        |files, dir, name| files.symlink(dir, name, &attributes(Kind::Symlink), &[b'x'; 4095]).map(drop),
        |files, dir, name| files.set_xattr(dir, name, Some(&[1; 3000])),
        |files, dir, name| files.set_xattr(dir, name, Some(&[1; 30])),
    ];
    for operation in operations {
        let mut volume = Fixture::new(4 * MIB, 1024);
        let before = volume.files.usage();
        let dir = volume.make(volume.root, "dir", Kind::Directory);
        let mut withheld = volume.files.usage().available_blocks;
        volume.engine().reserve(withheld, Funding::Available).unwrap();

        // Each operation is tried with one more block until it has enough.
        let (mut names, mut most_refusals) = (Vec::new(), 0);
        for number in 0..300 {
            let name = format!("user.{number:x>250}").into_bytes();
            for refusals in 0.. {
                let usage = volume.files.usage();
                let Err(error) = operation(&mut volume.files, dir, &name) else { break };
                assert_eq!((error, volume.files.usage()), (Error::NoSpace.into(), usage));
                volume.engine().unreserve(1);
                (withheld, most_refusals) = (withheld - 1, most_refusals.max(refusals + 1));
            }
            names.push(name);
        }
        assert!(most_refusals >= 3, "no operation split two levels");
        volume.check();

        for entry in volume.files.list(dir).unwrap() {
            let removed = volume.files.unlink(dir, &entry.name);
            removed.or_else(|_| volume.files.remove_dir(dir, &entry.name)).unwrap();
        }
        volume.files.remove_dir(volume.root, b"dir").unwrap();
        volume.engine().unreserve(withheld);
        assert_eq!(volume.files.usage(), before);
        volume.check();
    }
}

#[test]
fn a_reservation_holds_on_a_full_volume_of_single_free_blocks() {
    let mut volume = Fixture::new(16 * MIB, 1024);
    let (mut filler, mut file) = (volume.file("filler"), volume.file("file"));
    volume.fill(&mut filler, span(0, 10_000), Funding::Available).unwrap();
    for at in (0..10_000).step_by(2) {
        volume.steps(&mut filler, span(at, 1), V2::unmap).unwrap();
    }
    let mut rest = volume.file("rest");
    let wanted = span(0, 4500);
    let footprint = volume.engine().footprint(wanted);
    volume.files.sync().unwrap();
    volume.engine().reserve(footprint, Funding::Available).unwrap();
    fill_up(&volume, &mut rest);
    assert_eq!(volume.engine().reserve(1, Funding::Available), Err(Error::NoSpace));

    volume.fill(&mut file, wanted, Funding::Reserved).unwrap();
    volume.steps(&mut file, wanted, V2::mark_written).unwrap();
    assert!(volume.extents(&file).len() > 4000 && file.attributes.blocks <= footprint);
    volume.engine().unreserve(footprint);
    volume.check();
}

#[test]
fn a_full_volume_can_be_punched_written_in_place_and_emptied() {
    let mut volume = Fixture::new(8 * MIB, 1024);
    let before = volume.files.usage();
    let mut filler = volume.file("filler");
    fill_up(&volume, &mut filler);
    for at in (0..400).step_by(4) {
        volume.steps(&mut filler, span(at, 1), V2::unmap).unwrap();
        volume.steps(&mut filler, span(at + 2, 1), V2::mark_written).unwrap();
    }
    volume.steps(&mut filler, Span::onwards(FileBlock(5000)), V2::unmap).unwrap();
    volume.remount();
    volume.files.unlink(volume.root, b"filler").unwrap();
    assert_eq!(volume.files.usage(), before);
}

#[test]
fn freed_blocks_wait_for_their_commit() {
    let mut volume = Fixture::new(8 * MIB, 1024);
    let (mut old, mut new) = (volume.file("old"), volume.file("new"));
    volume.write(&mut old, span(0, 100)).unwrap();
    let freed = volume.extents(&old)[0].1;
    volume.files.sync().unwrap();
    volume.empty(&mut old);

    assert_eq!(volume.fill(&mut new, span(0, 1 << 40), Funding::Available), Err(Error::NoSpace));
    let overlaps = |(place, block, _): &(Span, BlockNo, bool)| {
        *block < freed.plus(100) && freed < block.plus(place.len())
    };
    assert!(!volume.extents(&new).iter().any(overlaps));
    assert_eq!(volume.files.usage().available_blocks, 100);
    assert_eq!(volume.engine().reserve(1, Funding::Available), Err(Error::NoSpace));

    volume.files.device().commit().unwrap();
    volume.fill(&mut old, span(0, 100), Funding::Available).unwrap();
    assert_eq!(volume.files.usage().available_blocks, 0);
}

#[test]
fn a_volume_of_tiny_files_runs_out_of_blocks_first() {
    let mut volume = Fixture::new(4 * MIB, 1024);
    let before = volume.files.usage();
    let name = |number: u64| number.to_string().into_bytes();
    let mut count = 0;
    while volume.files.create(volume.root, &name(count), &attributes(Kind::File)).is_ok() {
        count += 1;
    }
    assert!(volume.files.usage().available_blocks <= 2 && count > before.free_inodes * 8 / 10);
    volume.remount();
    (0..count).for_each(|number| volume.files.unlink(volume.root, &name(number)).unwrap());
    assert_eq!(volume.files.usage(), before);
    volume.check();
}

#[test]
fn orphans_in_every_group_are_found_and_freed() {
    let mut volume = Fixture::new(GIB, 1024);
    let dirs = ["a", "b", "c"].map(|name| volume.make(volume.root, name, Kind::Directory));
    let before = volume.files.usage();
    let mut orphans = Vec::new();
    for dir in dirs.into_iter().cycle().take(90) {
        let ino = volume.files.create_unnamed(dir, &attributes(Kind::File)).unwrap();
        volume.files.write_all(ino, 0, &[1; 3000]).unwrap();
        orphans.push(ino);
    }
    orphans.sort();
    let next = |ino: &Ino| volume.engine().next_orphan(Ino(ino.0 + 1)).unwrap();
    assert_eq!(std::iter::successors(next(&Ino(0)), next).collect::<Vec<_>>(), orphans);

    volume.remount();
    assert_eq!((volume.files.usage(), volume.engine().next_orphan(Ino(0))), (before, Ok(None)));
}

#[test]
fn a_number_from_outside_is_not_fooled_by_file_data() {
    let mut volume = Fixture::new(16 * MIB, 4096);
    let inos: Vec<Ino> =
        (0..40).map(|number| volume.make(volume.root, &number.to_string(), Kind::File)).collect();
    let last = inos[39];
    assert_eq!(volume.engine().load_untrusted(last).map(|inode| inode.ino), Ok(last));
    volume.files.sync().unwrap();
    (1..40).for_each(|number| volume.files.unlink(volume.root, number.to_string().as_bytes()).unwrap());

    // The freed block becomes unwritten data, which still holds inodes with a valid checksum.
    let mut filler = volume.engine().load(inos[0]).unwrap();
    fill_up(&volume, &mut filler);
    for ino in [
        last,
        inos[1],
        Ino(0),
        Ino(17),
        Ino(u64::MAX),
        volume.layout.ino_at(volume.layout.group_header(0), 0),
    ] {
        assert_eq!(volume.engine().load_untrusted(ino).map(drop), Err(Error::Stale), "inode {ino}");
    }
}

#[test]
fn trimming_discards_the_free_blocks_and_no_others() {
    let mut volume = Fixture::new(8 * MIB, 1024);
    let (kept, gone) = (volume.file("kept").ino, volume.file("gone").ino);
    volume.files.write_all(kept, 0, &[1; 300 << 10]).unwrap();
    volume.files.write_all(gone, 0, &[2; 100 << 10]).unwrap();
    volume.files.sync().unwrap();
    volume.files.unlink(volume.root, b"gone").unwrap();
    let trim = |volume: &Fixture, shortest| {
        let (mut from, to, mut total) = (BlockNo(0), BlockNo(volume.layout.blocks()), 0);
        while from < to {
            let (count, next) = volume.engine().trim(from, to, shortest).unwrap();
            (from, total) = (next, total + count);
        }
        total
    };
    let free = volume.files.usage().free_blocks;
    assert_eq!(trim(&volume, 1), free - 100, "blocks that a power cut would bring back stay");
    volume.files.sync().unwrap();
    assert_eq!(trim(&volume, 1), free);
    assert!((1..free).contains(&trim(&volume, 1000)));

    volume.remount();
    let mut bytes = vec![0; 300 << 10];
    volume.files.read(kept, 0, &mut bytes).unwrap();
    assert!(bytes.iter().all(|&byte| byte == 1));
}

#[test]
fn the_label_and_the_damage_mark_reach_both_superblocks() {
    let volume = Fixture::new(4 * MIB, 1024);
    let tx = volume.engine().begin(Work::Inode).unwrap();
    assert_eq!(volume.engine().set_label(&tx, &[b'x'; 65]), Err(Error::Invalid));
    volume.engine().set_label(&tx, &[b'x'; 64]).unwrap();
    volume.engine().mark_damaged(&tx).unwrap();
    tx.end().unwrap();
    volume.files.sync().unwrap();

    for block in [volume.layout.primary().0, volume.layout.backup()] {
        let mut bytes = [0; 512];
        volume.files.device().read_bytes(block, 0, &mut bytes).unwrap();
        let layout = disk::v2::Layout::parse_copy::<cse451fs_tools::Host>(&bytes, 4 * MIB).unwrap();
        assert_eq!((layout.superblock().label(), layout.superblock().state.get()), (&[b'x'; 64][..], 1));
    }
}
