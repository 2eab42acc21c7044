// SPDX-License-Identifier: GPL-2.0

//! The fields of a volume in any classic format. All that differs between them comes from the dialect.

use std::sync::Arc;

use disk::classic::{Layout, Location, Record, Slot};
use disk::{BlockNo, Buffer, Device, Ino, Kind};
use tools::derived::Derived;
use tools::HostDevice;

use super::{Field, Fields, Role};
use crate::Medium;

/// Where the dialect keeps what `set` sets, if it does: found by encoding an inode with nothing else in it.
fn place(layout: &Layout, set: impl Fn(&mut Record, u32)) -> Option<Field> {
    [u32::MAX, 0xffff, 0xff].into_iter().find_map(|ones| {
        let (mut record, mut bytes) = (Record::default(), vec![0; layout.dialect.inode_len]);
        set(&mut record, ones);
        (layout.dialect.encode)(&record, &mut bytes)?;
        let mut empty = vec![0; bytes.len()];
        (layout.dialect.encode)(&Record::default(), &mut empty)?;
        bytes.iter_mut().zip(empty).for_each(|(byte, empty)| *byte ^= empty);
        let at = bytes.iter().position(|&byte| byte != 0)?;
        Some(Field {
            at: at as u64,
            len: bytes[at..].iter().take(4).filter(|&&byte| byte != 0).count() as u64,
        })
    })
}

struct Survey<'a> {
    fields: &'a mut Fields,
    layout: &'a Layout,
    device: HostDevice,
}

pub(super) fn survey(fields: &mut Fields, medium: &Arc<Medium>, layout: &Layout) {
    let device = match layout.derives_maps() {
        true => HostDevice::new(Derived::open(medium.clone(), layout, false).unwrap().0, layout.block_size),
        false => HostDevice::new(medium.clone(), layout.block_size),
    };
    let mut survey = Survey { fields, layout, device };
    survey.head();
    (layout.inode_map.first..layout.inode_map.end()).for_each(|ino| survey.inode(Ino(ino)));
}

impl Survey<'_> {
    /// Adds the field at byte `at` of one of the engine's blocks, if it is on the device.
    fn add(&mut self, name: &'static str, role: Role, block: BlockNo, at: u64, len: u64) {
        let at = (block.0 << self.layout.block_bits()) + at;
        let location =
            if self.layout.derives_maps() { self.layout.locate(at).0 } else { Location::Device(at) };
        if let Location::Device(at) = location {
            self.fields.add(name, role, at, len);
        }
    }

    fn read(&self, block: BlockNo) -> Vec<u8> {
        self.device.read(block).unwrap().view(<[u8]>::to_vec)
    }

    fn is_used(&self, map: disk::classic::Map, number: u64) -> bool {
        let (bit, bits) = (map.bit(number), 8 * u64::from(self.layout.block_size));
        self.read(map.start.plus(bit / bits))[(bit % bits / 8) as usize] & (1 << (bit % 8)) != 0
    }

    fn head(&mut self) {
        let layout = self.layout;
        for (at, len) in (0..32).step_by(2).map(|at| (at, 2)).chain((0..32).step_by(4).map(|at| (at, 4))) {
            self.fields.add("superblock", Role::Other, layout.dialect.superblock_at as u64 + at, len);
        }
        for (name, map) in [("inode map", layout.inode_map), ("block map", layout.block_map)] {
            for at in (map.skip / 8..=map.bit(map.end()) / 8).filter(|_| !layout.derives_maps()) {
                self.add(name, Role::Other, map.start, at, 1);
            }
        }
        self.fields.metadata.extend(0..layout.block_map.first);
        for block in (1..layout.blocks()).filter(|_| layout.has_nodes()).step_by(7) {
            if !self.is_used(layout.block_map, block) {
                self.add("link of the free list", Role::Block, BlockNo(block), 0, 3);
            }
        }
    }

    fn inode(&mut self, ino: Ino) {
        let layout = self.layout;
        if !self.is_used(layout.inode_map, ino.0) {
            return;
        }
        let ((block, at), record) = (layout.inode_place(ino), layout.read_record(&self.device, ino).unwrap());
        let Some(kind) = layout.kind_of(record.mode).filter(|_| record.links > 0) else { return };
        self.fields.inodes.push(ino.0);
        self.fields.directories.extend((kind == Kind::Directory).then_some(ino.0));
        self.fields.metadata.extend(layout.has_nodes().then_some(ino.0));
        let details = [
            ("inode mode", place(layout, |record, ones| record.mode = ones as u16)),
            ("inode links", place(layout, |record, ones| record.links = ones)),
            ("inode size", place(layout, |record, ones| record.size = ones)),
        ];
        for (name, field) in details.into_iter().filter_map(|(name, field)| Some((name, field?))) {
            self.add(name, Role::Other, block, at as u64 + field.at, field.len);
        }
        for (index, (height, _)) in layout.roots().enumerate() {
            let field = place(layout, |record, ones| record.pointers[index] = ones).unwrap();
            let name = match (record.pointers[index], height) {
                (0, _) => "null pointer",
                (_, 0) => "direct pointer",
                _ => "indirect pointer",
            };
            self.add(name, Role::Block, block, at as u64 + field.at, self.number_len(field.len));
            if Layout::has_blocks(kind) {
                self.follow(kind, BlockNo(record.pointers[index].into()), height);
            }
        }
    }

    /// The bytes to edit of a pointer of `len`: not the one with a flag, without which it would just be null.
    fn number_len(&self, len: u64) -> u64 {
        len - u64::from(self.layout.has_nodes())
    }

    fn follow(&mut self, kind: Kind, block: BlockNo, height: u32) {
        if block.0 == 0 {
            return;
        }
        if kind == Kind::File && height == 0 {
            return self.fields.blocks.push(block.0);
        }
        self.fields.metadata.push(block.0);
        let (bytes, pointer) = (self.read(block), self.layout.dialect.pointer);
        if height > 0 {
            let (width, mut previous) = (pointer.bytes() as u64, 1);
            for (pointer, index) in pointer.numbers(&bytes, 0).zip(0..) {
                if pointer != 0 || previous != 0 {
                    self.add("pointer in a table", Role::Block, block, index * width, width);
                }
                self.follow(kind, BlockNo(pointer.into()), height - 1);
                previous = pointer;
            }
        } else if kind == Kind::Directory {
            self.entries(block, &bytes);
        } else {
            self.add("name", Role::Other, block, 1, 1);
        }
    }

    fn entries(&mut self, block: BlockNo, bytes: &[u8]) {
        let (shape, name_len) = (self.layout.entries, self.layout.entries.name_len() as u64);
        let (number_at, name_at) = shape.offsets();
        let width = if name_at == 0 { self.number_len(4) } else { name_at as u64 };
        let mut was_free = false;
        for (index, slot) in shape.slots(bytes, 0, shape.per_block() as usize) {
            let at = shape.size(index as u64);
            let name = match slot {
                Slot::Used(_, b"." | b"..") => "dots",
                Slot::Used(_, b"a" | b"b" | b"c" | b"wide" | b"empty") => "subdirectory",
                _ => "entry",
            };
            self.add(name, Role::Inode, block, at + number_at as u64, width);
            for (offset, len) in [(0, 1), (0, 4), (name_len - 1, 1), (name_len, 1)] {
                self.add("name", Role::Other, block, at + name_at as u64 + offset, len);
            }
            let is_free = !matches!(slot, Slot::Used(..));
            if slot == Slot::Blank || is_free && was_free {
                break;
            }
            was_free = is_free;
        }
    }
}
