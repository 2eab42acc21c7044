// SPDX-License-Identifier: GPL-2.0

//! The extent tree against a map of single blocks.

use std::collections::{BTreeMap, BTreeSet};

use disk::v2::inode::Tree;
use disk::{Engine, Error, FileBlock, Funding, Span, Work};

use crate::fixture::{span, Fixture, Inode, MIB, TIB, V2};

/// For each block of a file, its block on the device and whether it is written.
type Blocks = BTreeMap<u64, (u64, bool)>;

fn blocks(volume: &Fixture, file: &Inode) -> Blocks {
    let each = |(place, block, written): (Span, disk::BlockNo, bool)| {
        (0..place.len()).map(move |index| (place.start.0 + index, (block.0 + index, written)))
    };
    volume.extents(file).into_iter().flat_map(each).collect()
}

fn shift(volume: &Fixture, file: &mut Inode, model: &mut Blocks, from: u64, distance: i64) {
    let rest = Span::onwards(FileBlock(from));
    volume.steps(file, rest, |engine, tx, file, span| engine.shift(tx, file, span, distance)).unwrap();
    let moved = model.split_off(&from);
    model.extend(moved.into_iter().map(|(at, block)| (at.checked_add_signed(distance).unwrap(), block)));
}

/// Returns the greatest height that the tree had.
fn random_changes(seed: u64, range: u64, rounds: u32) -> u8 {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut volume = Fixture::new(48 * MIB, 1024);
    let mut file = volume.file("file");
    let (before, mut model, mut height) = (volume.files.usage(), Blocks::new(), 0);
    for round in 0..rounds {
        let longest = if random.u8(..100) == 0 { range / 20 + 2 } else { 6 };
        let place = span(random.u64(..range), random.u64(1..longest));
        let keys = place.start.0..place.end.0;
        // The tree grows for two thirds of the run, and then shrinks.
        match random.u32(if round < rounds / 3 * 2 { 0..1000 } else { 550..1000 }) {
            0..600 => {
                volume.fill(&mut file, place, Funding::Available).unwrap();
                for at in keys {
                    let target = volume.engine().map(&file, span(at, 1)).unwrap().target;
                    if let disk::Target::Unwritten(block) = target {
                        model.entry(at).or_insert((block.0, false));
                    }
                    assert!(model.contains_key(&at), "seed {seed}: block {at} is {target:?}");
                }
            }
            600..800 => {
                volume.steps(&mut file, place, V2::mark_written).unwrap();
                model.range_mut(keys).for_each(|(_, block)| block.1 = true);
            }
            800..802 => shift(&volume, &mut file, &mut model, keys.start, place.len() as i64),
            choice => {
                volume.steps(&mut file, place, V2::unmap).unwrap();
                keys.clone().for_each(|at| _ = model.remove(&at));
                if choice < 804 {
                    shift(&volume, &mut file, &mut model, keys.end, -(place.len() as i64));
                }
            }
        }
        height = height.max(file.body.height(Tree::Extents));
        if round % (rounds / 12) == 0 {
            volume.remount();
            file = volume.engine().load(file.ino).unwrap();
            assert!(blocks(&volume, &file) == model, "seed {seed}, round {round}");
            let distinct: BTreeSet<u64> = model.values().map(|block| block.0).collect();
            assert_eq!(distinct.len(), model.len());
            assert_eq!(file.attributes.blocks, before.free_blocks - volume.files.usage().free_blocks);
        }
    }
    assert!(blocks(&volume, &file) == model, "seed {seed}");
    volume.empty(&mut file);
    assert_eq!(volume.files.usage(), before);
    height
}

#[test]
fn random_changes_to_small_files_match_the_model() {
    for seed in 0..12 {
        assert!(random_changes(seed, 30 << (seed % 6), 1500) > 0);
    }
}

#[test]
fn random_changes_to_a_fragmented_file_match_the_model() {
    assert!(random_changes(1, 30_000, 30_000) >= 3);
}

#[test]
fn writing_in_any_order_leaves_one_extent() {
    let mut volume = Fixture::new(16 * MIB, 1024);
    let mut file = volume.file("file");
    volume.fill(&mut file, span(0, 9000), Funding::Available).unwrap();
    let mut order: Vec<u64> = (0..9000).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    for at in order {
        volume.steps(&mut file, span(at, 1), V2::mark_written).unwrap();
    }
    assert!(matches!(volume.extents(&file)[..], [(place, _, true)] if place == span(0, 9000)));
    assert_eq!(file.attributes.blocks, 9000, "the tree is back in the inode");
    volume.check();
}

#[test]
fn the_largest_file_can_be_sparse() {
    let mut volume = Fixture::new(32 * MIB, 4096);
    let ino = volume.file("file").ino;
    let places = [0, TIB, i64::MAX as u64 - 4];
    for at in places {
        volume.files.write_all(ino, at, b"data").unwrap();
    }
    volume.remount();
    for at in places {
        let mut bytes = [0; 4];
        volume.files.read(ino, at, &mut bytes).unwrap();
        assert_eq!(&bytes, b"data");
    }
    let mut file = volume.engine().load(ino).unwrap();
    assert_eq!(file.attributes.blocks, 3);

    let everything = Span::onwards(FileBlock(0));
    let moved = volume.change(&mut file, Work::Map, |engine, tx, file| engine.shift(tx, file, everything, 1));
    assert_eq!(moved, Err(Error::FileTooBig));
    assert_eq!(volume.fill(&mut file, span(1 << 51, 1), Funding::Available), Err(Error::FileTooBig));
}

#[test]
fn a_file_over_many_groups_is_freed_in_bounded_steps() {
    let mut volume = Fixture::new(4 << 30, 1024);
    let mut file = volume.file("file");
    let before = volume.files.usage();
    volume.fill(&mut file, span(0, 3 << 20), Funding::Available).unwrap();
    volume.steps(&mut file, span(1000, 1 << 20), V2::unmap).unwrap();
    volume.steps(&mut file, Span::onwards(FileBlock(500)), V2::unmap).unwrap();
    assert_eq!(volume.files.usage().free_blocks, before.free_blocks - 500);
    volume.remount();
    assert_eq!(volume.files.usage().free_blocks, before.free_blocks - 500);
}
