// SPDX-License-Identifier: GPL-2.0

//! A classic volume as its engine wants it, for the formats that keep no bitmaps: with aligned blocks, and
//! with maps, which are worked out on opening and live in memory.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use disk::classic::{Layout, Location, Map, Width};
use disk::{Buffer, Device, Ino, Kind};
use rustc_hash::FxHashSet;

use crate::storage::{check_range, Batch, Storage};
use crate::{lock, HostDevice};

/// The engine's view of a volume whose [maps are derived](Layout::derives_maps).
pub struct Derived {
    base: Arc<dyn Storage>,
    layout: Layout,
    maps: Mutex<Maps>,
}

#[derive(Clone)]
struct Maps {
    layout: Layout,
    bytes: Vec<u8>,
    /// The maps as they were when the free list was last written, in ascending order.
    listed: Option<Vec<u8>>,
    /// The blocks on that list that have been written since, and so have lost their links.
    overwritten: FxHashSet<u64>,
}

impl Maps {
    fn place(&self, map: Map, number: u64) -> (usize, u8) {
        let start = (map.start.0 - self.layout.derived_blocks().start) << self.layout.block_bits();
        ((start + map.bit(number) / 8) as usize, 1 << (map.bit(number) % 8))
    }

    /// Marks a number that `map` covers as in use or not, and says whether that changed it.
    fn mark(&mut self, map: Map, number: u64, used: bool) -> bool {
        let (at, bit) = self.place(map, number);
        let changes = (self.bytes[at] & bit != 0) != used;
        self.bytes[at] ^= if changes { bit } else { 0 };
        changes
    }

    /// The free blocks by the map in `bytes`, in ascending order.
    fn free_in<'a>(&'a self, bytes: &'a [u8]) -> impl Iterator<Item = u64> + 'a {
        let map = self.layout.block_map;
        (map.first..map.end()).filter(move |&block| {
            let (at, bit) = self.place(map, block);
            bytes[at] & bit == 0
        })
    }
}

/// What working out the maps has shown.
#[derive(Clone, Copy, Debug, Default)]
pub struct Flaws {
    /// A pointer is out of range, or a block has two owners, of which one may be the free list.
    pub pointers: bool,
    /// The block whose link in the free list leads out of range or back into the list.
    pub free_list: Option<u64>,
}

impl Derived {
    /// A view in which everything is free, for a volume that is about to be made.
    pub fn blank(base: Arc<dyn Storage>, layout: &Layout) -> Arc<Self> {
        let blocks = layout.derived_blocks();
        let bytes = vec![0; ((blocks.end - blocks.start) << layout.block_bits()) as usize];
        Arc::new(Self {
            base,
            layout: *layout,
            maps: Mutex::new(Maps {
                layout: *layout,
                bytes,
                listed: None,
                overwritten: FxHashSet::default(),
            }),
        })
    }

    /// A view whose maps have in use what the inodes point to, or with `by_free_list` the blocks that are
    /// not on the volume's list of free ones, if it has that.
    pub fn open(
        base: Arc<dyn Storage>,
        layout: &Layout,
        by_free_list: bool,
    ) -> io::Result<(Arc<Self>, Flaws)> {
        let view = Self::blank(base, layout);
        let mut maps = lock(&view.maps).clone();
        let device = HostDevice::new(view.clone(), layout.block_size);
        let sound = scan(&device, &mut maps)
            .map_err(|error| device.take_io_error().unwrap_or(io::Error::other(error)))?;
        let mut flaws = Flaws { pointers: !sound, free_list: None };
        if by_free_list && layout.has_nodes() {
            maps = view.read_free_list(maps, &mut flaws)?;
        }
        *lock(&view.maps) = maps;
        Ok((view, flaws))
    }

    /// The byte at which `block` links to the next free one. The list starts in block 0.
    fn link_at(&self, block: u64) -> u64 {
        if block == 0 {
            Layout::FREE_LIST_AT as u64
        } else {
            block << self.layout.block_bits()
        }
    }

    fn read_link(&self, block: u64) -> io::Result<u64> {
        let mut link = [0; 4];
        self.base.read_at(self.link_at(block), &mut link)?;
        Ok(Width::Flagged.first(&link).into())
    }

    fn read_free_list(&self, mut owned: Maps, flaws: &mut Flaws) -> io::Result<Maps> {
        let (map, mut maps) = (self.layout.block_map, owned.clone());
        (map.first..map.end()).for_each(|block| _ = maps.mark(map, block, true));
        let (mut block, mut ascends) = (0, true);
        while let next @ 1.. = self.read_link(block)? {
            if !map.covers(next) || !maps.mark(map, next, false) {
                flaws.free_list = Some(block);
                break;
            }
            flaws.pointers |= owned.mark(map, next, false);
            (ascends, block) = (ascends && next > block, next);
        }
        maps.listed = (ascends && !flaws.pointers && flaws.free_list.is_none()).then(|| maps.bytes.clone());
        Ok(maps)
    }

    /// Chains the free blocks in ascending order, writing only the links that are not yet so.
    fn write_free_list(&self) -> io::Result<()> {
        let mut maps = lock(&self.maps);
        if maps.listed.as_ref() != Some(&maps.bytes) || !maps.overwritten.is_empty() {
            let mut old = maps.listed.iter().flat_map(|listed| maps.free_in(listed)).peekable();
            let (mut free, mut batch) = (maps.free_in(&maps.bytes).peekable(), Batch::new(&*self.base));
            let mut content = vec![0; self.layout.block_size as usize];
            while let Some(block) = free.next() {
                while old.next_if(|&earlier| earlier < block).is_some() {}
                let next = free.peek().copied().unwrap_or(0);
                let was_listed = old.next_if_eq(&block).is_some() && !maps.overwritten.contains(&block);
                if !was_listed || old.peek().copied().unwrap_or(0) != next {
                    Width::Flagged.set(&mut content, 0, next);
                    batch.write(self.link_at(block), &content)?;
                }
            }
            batch.send()?;
            drop((old, free));
            maps.listed = Some(maps.bytes.clone());
            maps.overwritten.clear();
        }
        let first = maps.free_in(&maps.bytes).next().unwrap_or(0);
        if self.read_link(0)? != first {
            let mut link = [0; 4];
            Width::Flagged.set(&mut link, 0, first);
            self.base.write_at(self.link_at(0), &link)?;
        }
        Ok(())
    }

    fn note_write(&self, bytes: Range<u64>) {
        let (map, bits, mut maps) = (self.layout.block_map, self.layout.block_bits(), lock(&self.maps));
        for block in (bytes.start >> bits..=(bytes.end - 1) >> bits).filter(|&block| map.covers(block)) {
            let (at, bit) = maps.place(map, block);
            if maps.listed.as_ref().is_some_and(|listed| listed[at] & bit == 0) {
                maps.overwritten.insert(block);
            }
        }
    }

    /// Splits `len` bytes at `offset` by where they are kept.
    fn pieces(
        &self,
        offset: u64,
        len: usize,
    ) -> io::Result<impl Iterator<Item = (Location, Range<usize>)> + '_> {
        check_range(self.size(), offset, len as u64)?;
        let mut done = 0;
        Ok(std::iter::from_fn(move || {
            let (location, room) = (done < len).then(|| self.layout.locate(offset + done as u64))?;
            let start = done;
            done += room.min((len - done) as u64) as usize;
            Some((location, start..done))
        }))
    }
}

/// Marks the inodes in use and their blocks. Returns whether each block has one owner and each pointer a block.
fn scan(device: &HostDevice, maps: &mut Maps) -> disk::Result<bool> {
    let layout = maps.layout;
    let (inodes, blocks) = (layout.inode_map, layout.block_map);
    // Nodes are found only through the entries that name them.
    let mut table =
        if layout.has_nodes() { layout.root.0..layout.root.0 + 1 } else { inodes.first..inodes.end() };
    let (mut named, mut sound) = (Vec::new(), true);
    while let Some(ino) = named.pop().or_else(|| table.next().map(Ino)) {
        let record = layout.read_record(device, ino)?;
        if record.links == 0 && ino != layout.root || !maps.mark(inodes, ino.0, true) {
            continue;
        }
        if layout.has_nodes() {
            sound &= maps.mark(blocks, ino.0, true);
        }
        let has_nodes = layout.has_nodes() && layout.kind_of(record.mode) == Some(Kind::Directory);
        let in_range = layout.follow_pointers(device, &record, &mut |pointer| {
            let is_first_owner = maps.mark(blocks, pointer.block.0, true);
            sound &= is_first_owner;
            if is_first_owner && has_nodes && pointer.height == 0 {
                device.read(pointer.block)?.view(|bytes| {
                    let children =
                        layout.entries.used(bytes).filter(|&(at, _)| pointer.start.0 > 0 || at > 1);
                    named.extend(children.map(|(_, ino)| ino).filter(|ino| inodes.covers(ino.0)));
                });
            }
            Ok(is_first_owner)
        })?;
        sound &= in_range;
    }
    Ok(sound)
}

impl Storage for Derived {
    fn size(&self) -> u64 {
        self.layout.span << self.layout.block_bits()
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        for (location, part) in self.pieces(offset, bytes.len())? {
            let (len, part) = (part.len(), &mut bytes[part]);
            match location {
                Location::Device(at) => self.base.read_at(at, part)?,
                Location::Maps(at) => part.copy_from_slice(&lock(&self.maps).bytes[at as usize..][..len]),
                Location::Nowhere => part.fill(0),
            }
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        for (location, part) in self.pieces(offset, bytes.len())? {
            let part = &bytes[part];
            match location {
                Location::Device(at) => {
                    self.note_write(at..at + part.len() as u64);
                    self.base.write_at(at, part)?;
                }
                Location::Maps(at) => {
                    lock(&self.maps).bytes[at as usize..][..part.len()].copy_from_slice(part)
                }
                Location::Nowhere => {}
            }
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        if self.layout.has_nodes() {
            self.write_free_list()?;
        }
        self.base.flush()
    }
}
