// SPDX-License-Identifier: GPL-2.0

//! The fields of a volume in any classic format. All that differs between them comes from the dialect.

use disk::classic::{Layout, Record, Slot};
use disk::{Ino, Kind};

use super::{Field, Fields, Role};
use crate::Medium;

/// Where the dialect keeps what `set` sets, if it does: found by encoding an inode with nothing else in it.
fn place(layout: &Layout, set: impl Fn(&mut Record, u32)) -> Option<Field> {
    [u32::MAX, 0xffff, 0xff].into_iter().find_map(|ones| {
        let (mut record, mut bytes) = (Record::default(), vec![0; layout.dialect.inode_len]);
        set(&mut record, ones);
        (layout.dialect.encode)(&record, &mut bytes)?;
        let at = bytes.iter().position(|&byte| byte != 0)?;
        Some(Field {
            at: at as u64,
            len: bytes[at..].iter().take(4).filter(|&&byte| byte != 0).count() as u64,
        })
    })
}

pub(super) fn survey(fields: &mut Fields, medium: &Medium, layout: &Layout) {
    let size = u64::from(layout.block_size);
    for (at, len) in (0..32).step_by(2).map(|at| (at, 2)).chain((0..32).step_by(4).map(|at| (at, 4))) {
        fields.add("superblock", Role::Other, 1024 + at, len);
    }
    for (name, map) in [("inode map", layout.inode_map), ("block map", layout.block_map)] {
        for at in map.skip / 8..=map.bit(map.end()) / 8 {
            fields.add(name, Role::Other, map.start.0 * size + at, 1);
        }
    }
    fields.metadata.extend(0..layout.block_map.first);

    let details = [
        ("inode mode", place(layout, |record, ones| record.mode = ones as u16)),
        ("inode links", place(layout, |record, ones| record.links = ones)),
        ("inode size", place(layout, |record, ones| record.size = ones)),
    ];
    for ino in (layout.inode_map.first..layout.inode_map.end()).map(Ino) {
        let (block, at) = layout.inode_place(ino);
        let base = block.0 * size + at as u64;
        let record = (layout.dialect.decode)(&medium.get(base, layout.dialect.inode_len as u64)).unwrap();
        let Some(kind) = layout.kind_of(record.mode).filter(|_| record.links > 0) else { continue };
        fields.inodes.push(ino.0);
        fields.directories.extend((kind == Kind::Directory).then_some(ino.0));
        for (name, field) in details.into_iter().filter_map(|(name, field)| Some((name, field?))) {
            fields.add(name, Role::Other, base + field.at, field.len);
        }
        for (index, (height, _)) in layout.roots().enumerate() {
            let field = place(layout, |record, ones| record.pointers[index] = ones).unwrap();
            let name = match (record.pointers[index], height) {
                (0, _) => "null pointer",
                (_, 0) => "direct pointer",
                _ => "indirect pointer",
            };
            fields.add(name, Role::Block, base + field.at, field.len);
            if Layout::has_blocks(kind) {
                follow(fields, medium, layout, kind, record.pointers[index].into(), height);
            }
        }
    }
}

fn follow(fields: &mut Fields, medium: &Medium, layout: &Layout, kind: Kind, block: u64, height: u32) {
    if block == 0 {
        return;
    }
    if kind == Kind::File && height == 0 {
        return fields.blocks.push(block);
    }
    fields.metadata.push(block);
    let base = block * u64::from(layout.block_size);
    let bytes = medium.get(base, layout.block_size.into());
    if height > 0 {
        let (width, mut previous) = (layout.dialect.pointer as u64, 1);
        for (pointer, index) in layout.dialect.pointer.numbers(&bytes, 0).zip(0..) {
            if pointer != 0 || previous != 0 {
                fields.add("pointer in a table", Role::Block, base + index * width, width);
            }
            follow(fields, medium, layout, kind, pointer.into(), height - 1);
            previous = pointer;
        }
    } else if kind == Kind::Directory {
        let (shape, name_len) = (layout.entries, layout.entries.name_len() as u64);
        let width = shape.size(1) - name_len;
        for (index, slot) in shape.slots(&bytes, 0, shape.per_block() as usize) {
            let at = base + shape.size(index as u64);
            let name = match slot {
                Slot::Used(_, b"." | b"..") => "dots",
                Slot::Used(_, b"a" | b"b" | b"c" | b"wide" | b"empty") => "subdirectory",
                _ => "entry",
            };
            fields.add(name, Role::Inode, at, width);
            fields.add_all("name", at + width, &[(0, 1), (0, 4), (name_len - 1, 1)]);
            if slot == Slot::Blank {
                break;
            }
        }
    } else {
        fields.add("name", Role::Other, base + 1, 1);
    }
}
