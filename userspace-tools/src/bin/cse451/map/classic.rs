// SPDX-License-Identifier: GPL-2.0

//! The anatomy of the classic formats.

use std::ops::Range;

use anyhow::Result;
use cse451fs_tools::text::escaped;
use cse451fs_tools::volume::Volume;
use disk::classic::{Layout, Location, Map, Slot};
use disk::{BlockNo, Format, Ino, Kind};

use super::fields::Spec;
use super::fields::Style::{Block, Hex, Mode, Number, Seconds, Text, Unused};
use super::{Anatomy, Bitmap, Branch, Link, Region, Role, Structure, MOST_BITS, MOST_BRANCHES};

pub(super) struct Classic<'a> {
    pub(super) volume: &'a Volume,
    pub(super) layout: &'a Layout,
}

#[rustfmt::skip]
fn superblock_spec(format: Format) -> &'static Spec {
    match format {
        Format::V1 => &[
            ("Inodes", 2, Number), ("Data map start", 2, Block), ("Data map blocks", 4, Number),
            ("Inode table start", 4, Block), ("Inode blocks", 4, Number), ("First data block", 4, Block),
            ("Data blocks", 4, Number), ("Inodes in use", 4, Number), ("Magic", 2, Hex),
        ],
        Format::Minix3 => &[
            ("Inodes", 4, Number), ("", 2, Unused), ("Inode map blocks", 2, Number), ("Zone map blocks", 2, Number),
            ("First data zone", 2, Block), ("Log of blocks in a zone", 2, Number), ("", 2, Unused),
            ("Largest file", 4, Number), ("Zones", 4, Number), ("Magic", 2, Hex), ("", 2, Unused),
            ("Block size", 2, Number),
        ],
        Format::SimpleFs => &[("Magic", 4, Hex), ("Blocks", 4, Number), ("Inode blocks", 4, Number), ("Inodes", 4, Number)],
        Format::Cs3600 => &[("Magic", 4, Hex), ("Block size", 4, Number), ("", 8, Unused), ("Volume name", 496, Text)],
        Format::Gtu => &[
            ("Block size in KiB", 4, Number), ("Blocks", 4, Number), ("Inodes", 4, Number),
            ("Entries in a block", 4, Number), ("First block at byte", 4, Number), ("First inode at byte", 4, Number),
        ],
        _ => &[
            ("Inodes", 2, Number), ("Zones (version 1)", 2, Number), ("Inode map blocks", 2, Number),
            ("Zone map blocks", 2, Number), ("First data zone", 2, Block), ("Log of blocks in a zone", 2, Number),
            ("Largest file", 4, Number), ("Magic", 2, Hex), ("State", 2, Hex), ("Zones (version 2)", 4, Number),
        ],
    }
}

/// The fields of an inode that come before its pointers.
#[rustfmt::skip]
fn inode_spec(format: Format) -> &'static Spec {
    match format {
        Format::V1 => &[("Mode", 2, Mode), ("Links", 2, Number), ("Owner", 2, Number), ("Group", 2, Number), ("Size", 4, Number)],
        Format::Minix1 => &[
            ("Mode", 2, Mode), ("Owner", 2, Number), ("Size", 4, Number), ("Modified", 4, Seconds), ("Group", 1, Number),
            ("Links", 1, Number),
        ],
        Format::SimpleFs => &[("Valid", 4, Number), ("Size", 4, Number)],
        Format::Cs3600 => &[
            ("Size, or entries", 4, Number), ("Owner", 4, Number), ("Group", 4, Number), ("Mode", 4, Mode),
            ("Accessed", 8, Seconds), ("and nanoseconds", 8, Number), ("Modified", 8, Seconds),
            ("and nanoseconds", 8, Number), ("Created", 8, Seconds), ("and nanoseconds", 8, Number),
        ],
        Format::Gtu => &[
            ("Size", 4, Number), ("", 4, Unused), ("Modified", 8, Seconds), ("Links", 4, Number),
            ("Type (0 file, 1 directory, 2 symlink)", 1, Number), ("", 1, Unused), ("Owner", 2, Number),
            ("Group", 2, Number), ("Permissions", 2, Mode),
        ],
        _ => &[
            ("Mode", 2, Mode), ("Links", 2, Number), ("Owner", 2, Number), ("Group", 2, Number), ("Size", 4, Number),
            ("Accessed", 4, Seconds), ("Modified", 4, Seconds), ("Changed", 4, Seconds),
        ],
    }
}

const LEVELS: [&str; 4] = ["Direct", "Indirect", "Double indirect", "Triple indirect"];

fn device_byte(layout: &Layout, at: u64) -> u64 {
    match layout.locate(at).0 {
        Location::Device(at) => at,
        Location::Maps(_) | Location::Nowhere => 0,
    }
}

/// The byte of the device at which one of the engine's blocks starts.
pub(crate) fn byte_of(layout: &Layout, block: BlockNo) -> u64 {
    device_byte(layout, block.0 << layout.block_bits())
}

impl Classic<'_> {
    fn read(&self, block: BlockNo, skip: usize, len: usize) -> Result<Structure> {
        let structure = Structure::read(self.volume, block, skip, len)?;
        Ok(Structure { at: device_byte(self.layout, structure.at), ..structure })
    }

    /// Marks the pointer at byte `at`, which leads to `block`.
    fn add_pointer(&self, structure: &mut Structure, at: usize, name: String, block: u32) {
        let (bytes, block) = (at..at + self.layout.dialect.pointer.bytes(), BlockNo(block.into()));
        match block {
            BlockNo(0) => structure.add(bytes, name, "none", None),
            _ => {
                structure.add(bytes, name, format!("block {}", self.number(block)), Some(Link::Block(block)))
            }
        }
    }

    fn bitmap(&self, title: &str, map: Map, link: fn(u64) -> Link) -> Result<Bitmap> {
        let layout = self.layout;
        let numbers = map.first..map.first + map.count.min(MOST_BITS);
        let bytes =
            Structure::read(self.volume, map.start, 0, map.bit(numbers.end).div_ceil(8) as usize)?.bytes;
        let mut bits: Vec<_> = numbers
            .map(|n| (n, link(n), bytes[map.bit(n) as usize / 8] & (1 << (map.bit(n) % 8)) != 0))
            .collect();
        if layout.has_block_zero() && map == layout.block_map {
            bits.truncate(map.count.min(MOST_BITS) as usize - 1);
            bits.insert(0, (0, link(map.count), true));
        }
        let (about, stored) = match layout.derives_maps() {
            true => ("This format stores no such map. It was worked out from the inodes.", 0..0),
            false => ("A set bit means in use. Bit 0 is the lowest of its byte.", self.blocks_of(map)),
        };
        Ok(Bitmap { title: title.into(), about, stored, total: map.count, bits })
    }

    fn blocks_of(&self, map: Map) -> Range<u64> {
        map.start.0..map.start.0 + self.layout.blocks_for(map.bit(map.end()).div_ceil(8))
    }

    fn mark_map(&self, structure: &mut Structure, block: BlockNo) {
        for (map, what) in [(self.layout.inode_map, "Inodes"), (self.layout.block_map, "Blocks")] {
            let Some(base) =
                block.0.checked_sub(map.start.0).map(|index| index << (self.layout.block_bits() + 3))
            else {
                continue;
            };
            let bytes = (0..structure.bytes.len()).filter(|&at| structure.bytes[at] != 0);
            let covered =
                bytes.filter(|&at| (map.skip / 8 * 8..map.bit(map.end())).contains(&(base + 8 * at as u64)));
            for at in covered.take(16).collect::<Vec<_>>() {
                let first = (base + 8 * at as u64 + map.first).saturating_sub(map.skip);
                let bits = format!("{:08b}, lowest bit first", structure.bytes[at].reverse_bits());
                structure.add(at..at + 1, format!("{what} {first}-{}", first + 7), bits, Some(Link::Maps));
            }
        }
    }

    fn mark_entries(&self, structure: &mut Structure) {
        let (shape, bytes) = (&self.layout.entries, structure.bytes.clone());
        let ((number_at, name_at), len) = (shape.offsets(), shape.size(1) as usize);
        for (index, slot) in shape.slots(&bytes, 0, shape.per_block() as usize) {
            let at = index * len;
            match slot {
                Slot::Used(ino, name) => {
                    let number = if number_at == 0 { 0..name_at } else { number_at..len };
                    structure.add(
                        at + number.start..at + number.end,
                        format!("Entry {index}"),
                        format!("inode {ino}"),
                        Some(Link::Inode(ino)),
                    );
                    structure.add(
                        at + name_at..at + name_at + shape.name_len(),
                        "its name",
                        format!("\"{}\"", escaped(name)),
                        None,
                    );
                }
                Slot::Blank if shape.is_terminated() => {
                    return structure.add(at..at + len, format!("Entry {index}"), "blank: the end", None)
                }
                _ => {}
            }
        }
    }
}

impl Anatomy for Classic<'_> {
    fn unit(&self) -> &'static str {
        if self.layout.has_block_zero() {
            "bytes"
        } else {
            "blocks"
        }
    }

    fn number(&self, block: BlockNo) -> u64 {
        if self.layout.has_block_zero() && block.0 == self.layout.block_map.count {
            0
        } else {
            block.0
        }
    }

    fn about(&self) -> &'static str {
        match self.layout.dialect.format {
            Format::SimpleFs => "The superblock says how many blocks hold inodes. A file is an inode, known by its number, \
                whose pointers lead to its data. There are no names and no maps.",
            Format::Cs3600 => "The first block points to the root's node and to a list of the free blocks. Each file has a \
                node block, whose pointers lead to its data. A directory's data is entries, each a name and a node.",
            _ => "The superblock says where the other regions are. Each file has an inode, which holds its size, its mode \
                and pointers to its data blocks, but not its name. A directory is a file whose data is entries, each a name \
                and an inode number. A path is followed from the root's inode to its data, to the next inode, and so on.",
        }
    }

    fn regions(&self) -> Result<Vec<Region>> {
        let (layout, usage) = (self.layout, self.volume.usage());
        let inodes = |range| {
            Region::new("Inode table", Role::Inodes, range).used(
                usage.inodes - usage.free_inodes,
                usage.inodes,
                "inodes",
            )
        };
        let data = |name, range| {
            Region::new(name, Role::Data, range).used(
                usage.blocks - usage.free_blocks,
                usage.blocks,
                "blocks",
            )
        };
        let (table, first, end) = (layout.inode_table.0, layout.block_map.first, layout.block_map.end());
        let boot = Region::new("Boot block", Role::Reserved, 0..1);
        let superblock = |name, range| Region::new(name, Role::Superblock, range);
        let data_map = Region::new("Data map", Role::Map, layout.block_map.start.0..table);
        Ok(match layout.dialect.format {
            Format::SimpleFs => {
                vec![superblock("Superblock", 0..1), inodes(table..first), data("Data", first..end)]
            }
            Format::Cs3600 => {
                vec![superblock("Volume control block", 0..1), data("Nodes, data and free list", first..end)]
            }
            Format::Gtu => {
                let (table, first) =
                    (byte_of(layout, layout.inode_table), byte_of(layout, BlockNo(layout.blocks())));
                vec![
                    superblock("Superblock", 0..table),
                    inodes(table..first),
                    data("Data", first..layout.bytes),
                ]
            }
            Format::V1 => vec![
                boot,
                superblock("Superblock and inode map", 1..2),
                data_map,
                inodes(table..first),
                data("Data", first..end),
            ],
            _ => {
                let inode_map =
                    Region::new("Inode map", Role::Map, layout.inode_map.start.0..layout.block_map.start.0);
                let [first_block, second] = match layout.block_size {
                    1024 => [boot, superblock("Superblock", 1..2)],
                    _ => [
                        superblock("Boot area and superblock", 0..1),
                        Region::new("Unused", Role::Reserved, 1..2),
                    ],
                };
                vec![first_block, second, inode_map, data_map, inodes(table..first), data("Data", first..end)]
            }
        })
    }

    fn superblock(&self) -> Result<Structure> {
        let (layout, spec) = (self.layout, superblock_spec(self.layout.dialect.format));
        let len = if layout.tally_at.is_some() { 1024 } else { spec.iter().map(|field| field.1).sum() };
        let mut structure = self.read(BlockNo(0), layout.dialect.superblock_at, len)?;
        structure.add_all(0, "", spec);
        if layout.tally_at.is_some() {
            self.mark_map(&mut structure, Layout::SUPERBLOCK);
        }
        for (at, name) in [(8, "Root node"), (Layout::FREE_LIST_AT, "First free block")]
            .into_iter()
            .filter(|_| layout.has_nodes())
        {
            let block = layout.dialect.pointer.first(&structure.bytes[at..]);
            self.add_pointer(&mut structure, at, name.into(), block);
        }
        Ok(structure)
    }

    fn bitmaps(&self) -> Result<Vec<Bitmap>> {
        let inodes = self.bitmap("Inode map", self.layout.inode_map, |ino| Link::Inode(Ino(ino)))?;
        let blocks = self.bitmap("Data map", self.layout.block_map, |block| Link::Block(BlockNo(block)))?;
        Ok(if self.layout.has_nodes() { vec![blocks] } else { vec![inodes, blocks] })
    }

    fn inode(&self, ino: Ino) -> Result<Option<(Structure, Option<BlockNo>)>> {
        let layout = self.layout;
        if !layout.inode_map.covers(ino.0) {
            return Ok(None);
        }
        let (spec, record) =
            (inode_spec(layout.dialect.format), layout.read_record(self.volume.device(), ino)?);
        let ((block, skip), width) = (layout.inode_place(ino), layout.dialect.pointer.bytes());
        let start: usize = spec.iter().map(|field| field.1).sum();
        let mut structure = self.read(block, skip, start + width * layout.roots().count())?;
        structure.add_all(0, "", spec);
        if layout.kind_of(record.mode).is_some_and(Kind::is_device) {
            structure.add_styled(start..start + width, "Device number", Hex);
        } else {
            for (index, ((height, _), block)) in layout.roots().zip(record.pointers).enumerate() {
                let name = if height == 0 {
                    format!("Pointer {index}")
                } else {
                    format!("{} pointer", LEVELS[height as usize])
                };
                if block != 0 || index < 13 || height > 0 {
                    self.add_pointer(&mut structure, start + index * width, name, block);
                }
            }
        }
        Ok(Some((structure, (!layout.has_block_zero()).then_some(block))))
    }

    fn tree(&self, ino: Ino) -> Result<Vec<Branch>> {
        let layout = self.layout;
        let record = layout
            .inode_map
            .covers(ino.0)
            .then(|| layout.read_record(self.volume.device(), ino))
            .transpose()?
            .unwrap_or_default();
        let Some(kind) =
            layout.kind_of(record.mode).filter(|&kind| record.links > 0 && Layout::has_blocks(kind))
        else {
            return Ok(Vec::new());
        };
        let role = if kind == Kind::Directory { Role::Directory } else { Role::Data };
        let (mut branches, mut run) = (Vec::<Branch>::new(), 0..0);
        layout.follow_pointers(self.volume.device(), &record, &mut |pointer| {
            let (block, start) = (pointer.block.0, pointer.start.0);
            let tallest = layout.roots().find(|(_, span)| start < span.end.0).map_or(0, |(height, _)| height);
            let (depth, has_room) = (tallest - pointer.height, branches.len() < MOST_BRANCHES);
            match branches.last_mut() {
                _ if !has_room => {}
                _ if pointer.height > 0 => {
                    let text =
                        format!("{} table, for file blocks from {start}", LEVELS[pointer.height as usize]);
                    branches.push(Branch { depth, text, role: Role::Index, blocks: block..block + 1 });
                }
                Some(last)
                    if last.role == role
                        && last.blocks.end == block
                        && run.end == start
                        && self.number(pointer.block) == block =>
                {
                    (last.blocks.end, run.end) = (block + 1, start + 1);
                    last.text = format!("File blocks {}", super::range_text(&run));
                }
                _ => {
                    run = start..start + 1;
                    branches.push(Branch {
                        depth,
                        text: format!("File block {start}"),
                        role,
                        blocks: block..block + 1,
                    });
                }
            }
            Ok(has_room)
        })?;
        Ok(branches)
    }

    fn block(&self, block: BlockNo, role: Role) -> Result<Structure> {
        let layout = self.layout;
        let mut structure = self.read(block, 0, layout.block_size as usize)?;
        match role {
            Role::Map | Role::Superblock => self.mark_map(&mut structure, block),
            Role::Directory => self.mark_entries(&mut structure),
            Role::Inodes => {
                let len = layout.dialect.inode_len;
                let first = layout.inode_map.first
                    + ((block.0 - layout.inode_table.0) << layout.block_bits()) / len as u64;
                for (at, ino) in (0..structure.bytes.len()).step_by(len).zip(first..layout.inode_map.end()) {
                    if (layout.dialect.decode)(&structure.bytes[at..]).is_some_and(|record| record.links > 0)
                    {
                        structure.add(
                            at..at + len,
                            "In use",
                            format!("inode {ino}"),
                            Some(Link::Inode(Ino(ino))),
                        );
                    }
                }
            }
            Role::Index => {
                let pointers: Vec<_> =
                    layout.dialect.pointer.numbers(&structure.bytes, 0).enumerate().collect();
                for (index, block) in pointers.into_iter().filter(|&(_, block)| block != 0) {
                    self.add_pointer(
                        &mut structure,
                        index * layout.dialect.pointer.bytes(),
                        format!("Pointer {index}"),
                        block,
                    );
                }
            }
            _ => {}
        }
        Ok(structure)
    }
}
