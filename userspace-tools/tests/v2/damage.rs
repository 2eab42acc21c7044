// SPDX-License-Identifier: GPL-2.0

//! Damaged metadata gives errors, and never a panic or an endless loop.

use std::sync::Arc;

use cse451fs_tools::{files, Files, Host, Memory, Storage};
use disk::v2::block::BlockKind;
use disk::{BlockNo, Error, Ino, Kind};

use crate::fixture::{attributes, mount, Fixture, MIB, V2};

const BLOCK: usize = 1024;

/// A volume with every kind of block, none of them ever freed, and where those are.
fn sample() -> (Fixture, Vec<BlockNo>) {
    let mut volume = Fixture::on(Memory::zeroed(4 * MIB), 4 * MIB, BLOCK as u32);
    let dir = volume.make(volume.root, "dir", Kind::Directory);
    let file = volume.make(dir, "file", Kind::File);
    for number in 0..60 {
        volume.files.write_all(file, number * 2048 + 1024, b"data").unwrap();
    }
    for number in 0..8 {
        let name = format!("user.{number:x>200}");
        volume.make(dir, &name, Kind::File);
        volume.files.set_xattr(file, name.as_bytes(), Some(&vec![1; number * number * 25])).unwrap();
    }
    volume.files.symlink(dir, b"link", &attributes(Kind::Symlink), &[b'x'; 2000]).unwrap();
    volume.remount();

    let (mut blocks, mut kinds) = (Vec::new(), Vec::new());
    for block in (volume.layout.group_header(0).0..volume.layout.blocks()).map(BlockNo) {
        if let Ok(tag) = volume.layout.sealer().verify::<Host>(block, &read(&volume.storage, block)) {
            blocks.push(block);
            kinds.push(tag.kind);
        }
    }
    use BlockKind::{Attributes, Chain, Directory, Extents, Group, Inodes, Map};
    assert!([Attributes, Chain, Directory, Extents, Group, Inodes, Map]
        .iter()
        .all(|kind| kinds.contains(kind)));
    (volume, blocks)
}

fn read(storage: &Memory, block: BlockNo) -> [u8; BLOCK] {
    let mut bytes = [0; BLOCK];
    storage.read_at(block.0 * BLOCK as u64, &mut bytes).unwrap();
    bytes
}

fn with_block(volume: &Fixture, block: BlockNo, bytes: &[u8]) -> Arc<Memory> {
    let storage = volume.storage.snapshot();
    storage.write_at(block.0 * BLOCK as u64, bytes).unwrap();
    storage
}

/// Reads, changes and removes the entry called `name`.
fn use_up(files: &mut Files<V2>, dir: Ino, name: &[u8]) -> files::Result {
    let ino = files.lookup(dir, name)?;
    for name in files.list_xattrs(ino)? {
        files.xattr(ino, &name)?;
    }
    if files.stat(ino)?.kind == Kind::Symlink {
        files.read_link(ino)?;
    } else {
        files.read(ino, 0, &mut [0; 128 << 10])?;
        files.write_all(ino, 30 << 10, &[1; 5000])?;
        files.insert(ino, 1024..4096)?;
        files.collapse(ino, 8192..16384)?;
    }
    files.unlink(dir, name)
}

/// Touches every structure of the sample, and returns the errors.
fn exercise(mut files: Files<V2>) -> Vec<files::Error> {
    let listed = files.resolve(b"/dir").and_then(|dir| Ok((dir, files.list(dir)?)));
    let (dir, entries) = match listed {
        Ok(listed) => listed,
        Err(error) => return vec![error],
    };
    let mut results = vec![files.create(dir, &[b'n'; 255], &attributes(Kind::File)).map(drop)];
    results.extend(entries.iter().map(|entry| use_up(&mut files, dir, &entry.name)));
    results.into_iter().filter_map(Result::err).collect()
}

#[test]
fn a_flipped_bit_or_a_zeroed_block_is_reported() {
    let (volume, blocks) = sample();
    assert_eq!(exercise(mount(volume.storage.snapshot()).unwrap()), []);
    let mut random = fastrand::Rng::with_seed(1);
    for block in blocks {
        let mut flipped = read(&volume.storage, block);
        flipped[random.usize(..BLOCK)] ^= 1 << random.u8(..8);
        for bytes in [flipped, [0; BLOCK]] {
            let expected = Error::Checksum(block);
            match mount(with_block(&volume, block, &bytes)) {
                Ok(files) => assert_eq!(exercise(files).first(), Some(&expected.into())),
                Err(error) => assert!(error.to_string().contains(&expected.to_string()), "{error}"),
            }
        }
    }
}

#[test]
fn damage_behind_a_valid_checksum_is_survived() {
    let (volume, blocks) = sample();
    let mut noticed = 0;
    for seed in 0..6000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let block = blocks[random.usize(..blocks.len())];
        let mut bytes = read(&volume.storage, block);
        for _ in 0..random.u8(1..4) {
            // Fields that are in use lie around the bytes that are not zero.
            let used: Vec<usize> = (4..BLOCK).filter(|&at| bytes[at] != 0 && bytes[at] != b'x').collect();
            let at = used[random.usize(..used.len())];
            let other = blocks[random.usize(..blocks.len())].0;
            let value = [0, u64::MAX, other, u64::from(bytes[at]) + 1, random.u64(..)][random.usize(..5)];
            let len = [1, 2, 8][random.usize(..3)].min(BLOCK - at);
            bytes[at..at + len].copy_from_slice(&value.to_le_bytes()[..len]);
        }
        volume.layout.sealer().seal::<Host>(block, &mut bytes);
        let errors = mount(with_block(&volume, block, &bytes)).map(exercise);
        noticed += u32::from(errors.is_ok_and(|errors| errors.iter().any(|error| error.is_fault())));
    }
    assert!(noticed > 1500, "only {noticed} cases met their damage");
}
