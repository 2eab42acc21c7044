// SPDX-License-Identifier: GPL-2.0

//! Directories and extended attributes against maps of names.

use std::collections::BTreeMap;

use disk::v2::inode::Tree;
use disk::{Engine, Entry, Error, Kind, Work};

use crate::fixture::{attributes, Fixture, Inode, GIB, MIB};

fn add(volume: &Fixture, dir: &mut Inode, name: &[u8], entry: Entry) -> disk::Result {
    volume.change(dir, Work::Name, |engine, tx, dir| engine.add_entry(tx, dir, name, entry))
}

fn remove(volume: &Fixture, dir: &mut Inode, name: &[u8], entry: Entry) {
    volume
        .change(dir, Work::Name, |engine, tx, dir| engine.change_entry(tx, dir, name, entry.ino, None))
        .unwrap();
}

/// Each name's position, read a few at a time.
fn positions(volume: &Fixture, dir: &Inode) -> BTreeMap<Vec<u8>, u64> {
    let (mut names, mut position) = (BTreeMap::new(), 0);
    loop {
        let goal = names.len() + 37;
        let emit = |at, name: &[u8], _| {
            assert!(at >= position.max(2) && at < 1 << 31);
            names.len() < goal && {
                assert_eq!(names.insert(name.to_vec(), at), None);
                true
            }
        };
        position = volume.engine().read_dir(dir, position, emit).unwrap();
        if names.len() < goal {
            return names;
        }
    }
}

/// An empty directory, and something for its entries to point to.
fn directory(volume: &mut Fixture) -> (Inode, Entry) {
    let (dir, ino) = (volume.make(volume.root, "dir", Kind::Directory), volume.file("file").ino);
    (volume.engine().load(dir).unwrap(), Entry { ino, kind: Some(Kind::File) })
}

#[test]
fn a_directory_matches_the_model_and_keeps_its_positions() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut volume = Fixture::new(32 * MIB, 1024);
    let (mut dir, entry) = directory(&mut volume);
    let (before, mut names, mut seen, mut height) = (volume.files.usage(), Vec::new(), BTreeMap::new(), 0);
    for round in 0..80_000 {
        if names.is_empty() || random.u8(..10) < if round < 40_000 { 8 } else { 2 } {
            let len = if random.bool() { 255 } else { random.usize(1..60) };
            let name = format!("{round:x>len$}").into_bytes();
            assert_eq!(volume.engine().lookup(&dir, &name), Ok(None));
            add(&volume, &mut dir, &name, entry).unwrap();
            names.push(name);
        } else {
            let name = names.swap_remove(random.usize(..names.len()));
            assert_eq!(volume.engine().lookup(&dir, &name), Ok(Some(entry)));
            remove(&volume, &mut dir, &name, entry);
        }
        height = height.max(dir.body.height(Tree::Directory));
        if round % 8000 == 0 {
            volume.files.sync().unwrap();
            volume.files.device().drop_cache();
            let now = positions(&volume, &dir);
            names.sort();
            assert!(now.keys().eq(&names));
            assert!(now.iter().all(|(name, at)| seen.get(name).is_none_or(|earlier| earlier == at)));
            seen = now;
        }
    }
    assert!(height >= 4, "the tree had only {height} levels");
    names.iter().for_each(|name| remove(&volume, &mut dir, name, entry));
    assert_eq!((dir.attributes.size, dir.attributes.blocks, volume.files.usage()), (0, 0, before));
    volume.check();
}

#[test]
fn names_with_one_hash_share_sixteen_keys() {
    let mut volume = Fixture::new(8 * MIB, 1024);
    let (mut dir, entry) = directory(&mut volume);
    let mut by_hash = BTreeMap::new();
    let mut long_names = (0..).map(|number: u32| format!("{number:x>255}").into_bytes());
    let pair = long_names.find_map(|name| {
        by_hash.insert(*volume.layout.keys_for(&name).start(), name.clone()).map(|other| [other, name])
    });
    let [first, second] = pair.unwrap();

    // The engine leaves it to its caller that a name is new, so one name can stand for many.
    add(&volume, &mut dir, &first, entry).unwrap();
    for _ in 0..14 {
        add(&volume, &mut dir, &first, entry).unwrap();
    }
    add(&volume, &mut dir, &second, entry).unwrap();
    assert!(dir.attributes.blocks > 4, "the keys lie in several leaves");
    assert_eq!(volume.engine().lookup(&dir, &second), Ok(Some(entry)));
    assert_eq!(add(&volume, &mut dir, &first, entry), Err(Error::NoSpace));
    for _ in 0..15 {
        remove(&volume, &mut dir, &first, entry);
        assert_eq!(volume.engine().lookup(&dir, &second), Ok(Some(entry)));
    }
    assert_eq!(volume.engine().lookup(&dir, &first), Ok(None));
}

/// The most blocks that a lookup reads in a directory of `count` names.
fn blocks_per_lookup(count: u32) -> u64 {
    let mut volume = Fixture::new(GIB, 4096);
    let (mut dir, entry) = directory(&mut volume);
    let device = volume.files.device();
    device.set_cache_size(1 << 16);
    device.set_commit_size(1 << 16);
    let name = |number: u32| format!("file-{number}").into_bytes();
    (0..count).for_each(|number| add(&volume, &mut dir, &name(number), entry).unwrap());
    assert_eq!(positions(&volume, &dir).len(), count as usize);
    let cost = |number| {
        let before = device.counts().lookups;
        assert_eq!(volume.engine().lookup(&dir, &name(number)), Ok((number < count).then_some(entry)));
        device.counts().lookups - before
    };
    (0..count + 1000).map(cost).max().unwrap()
}

#[test]
fn a_lookup_among_50_000_names_goes_down_three_levels() {
    // It goes down twice when the keys of its hash could lie in two leaves.
    assert!(blocks_per_lookup(50_000) <= 2 * 3);
}

#[test]
#[ignore = "make test-long runs it"]
fn a_lookup_among_1_000_000_names_goes_down_three_levels() {
    assert!(blocks_per_lookup(1_000_000) <= 2 * 3);
}

#[test]
fn attributes_match_the_model() {
    for (bytes, block_size) in [(16 * MIB, 1024), (64 * MIB, 4096), (128 * MIB, 65536)] {
        let mut random = fastrand::Rng::with_seed(block_size.into());
        let mut volume = Fixture::new(bytes, block_size);
        let before = volume.files.usage();
        let ino = volume.file("file").ino;
        volume.files.write_all(ino, 0, b"tiny").unwrap();
        let mut model = BTreeMap::new();
        for round in 0..2000 {
            let number = random.usize(..2 + round / 8);
            let name = format!("user.{number:x>len$}", len = [1, 20, 250][number % 3]).into_bytes();
            let len = [0, 65536, random.usize(..40), random.usize(..400), random.usize(..30_000)]
                [random.usize(..5)];
            let value = (random.u8(..4) > 0)
                .then(|| (0..len).map(|at| (at % 251 + round) as u8).collect::<Vec<u8>>());
            let result = volume.files.set_xattr(ino, &name, value.as_deref());
            match value {
                Some(value) => _ = (result.unwrap(), model.insert(name, value)),
                None => assert_eq!(result.is_ok(), model.remove(&name).is_some()),
            }
            if round % 400 == 399 {
                volume.remount();
                let mut names = volume.files.list_xattrs(ino).unwrap();
                names.sort();
                assert!(model.keys().eq(&names));
                assert!(model
                    .iter()
                    .all(|(name, value)| volume.files.xattr(ino, name).as_ref() == Ok(value)));
            }
        }
        volume.files.unlink(volume.root, b"file").unwrap();
        assert_eq!(volume.files.usage(), before);
        volume.check();
    }
}

#[test]
fn small_things_take_no_block() {
    let mut volume = Fixture::new(16 * MIB, 4096);
    let before = volume.files.usage().free_blocks;
    let dir = volume.make(volume.root, "dir", Kind::Directory);
    let (tiny, shared) = (volume.make(dir, "tiny", Kind::File), volume.make(dir, "shared", Kind::File));
    volume.files.write_all(tiny, 0, &[1; 140]).unwrap();
    volume.files.symlink(dir, b"link", &attributes(Kind::Symlink), &[b'x'; 140]).unwrap();
    // An ACL with two named users, beside an extent.
    volume.files.set_xattr(shared, b"system.posix_acl_access", Some(&[2; 4 + 6 * 8])).unwrap();
    volume.files.write_all(shared, 0, &[1; 4096]).unwrap();
    assert_eq!(volume.files.usage().free_blocks, before - 1);
    volume.check();
}

#[test]
fn a_short_buffer_is_refused() {
    let mut volume = Fixture::new(16 * MIB, 4096);
    let mut file = volume.file("file");
    for value in [&[1; 10][..], &[1; 10_000]] {
        let set = volume.change(&mut file, Work::Attribute(value.len()), |engine, tx, file| {
            engine.set_attribute(tx, file, b"user.a", Some(value))
        });
        assert_eq!(set, Ok(()));
        assert_eq!(volume.engine().get_attribute(&file, b"user.a", &mut []), Ok(value.len()));
        assert_eq!(volume.engine().get_attribute(&file, b"user.a", &mut [0; 9]), Err(Error::Range));
    }
}
