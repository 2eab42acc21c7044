// SPDX-License-Identifier: GPL-2.0

//! Comparing the bitmaps and the superblock's count with what is in use.

use std::ops::Range;

use disk::classic::{Layout, Map, Width};
use disk::{BlockNo, Buffer, Device, Result};
use rustc_hash::FxHashSet;

use super::names::Released;
use super::Checker;

/// A bitmap in memory, with its bits where they are on disk.
pub(super) struct Bits {
    map: Map,
    bytes: Vec<u8>,
}

impl Bits {
    /// A map with nothing in use.
    pub(super) fn new(map: Map) -> Self {
        Self { map, bytes: vec![0; map.bit(map.end()).div_ceil(8) as usize] }
    }

    fn place(&self, number: u64) -> (usize, u8) {
        let bit = self.map.bit(number);
        ((bit / 8) as usize, 1 << (bit % 8))
    }

    pub(super) fn get(&self, number: u64) -> bool {
        let (at, mask) = self.place(number);
        self.bytes[at] & mask != 0
    }

    pub(super) fn set(&mut self, number: u64, value: bool) {
        let (at, mask) = self.place(number);
        self.bytes[at] = if value { self.bytes[at] | mask } else { self.bytes[at] & !mask };
    }

    /// The first free number that is at least `from`.
    pub(super) fn first_clear(&self, from: u64) -> Option<u64> {
        (from.max(self.map.first)..self.map.end()).find(|&number| !self.get(number))
    }

    /// The runs of numbers that are set here and clear in `other`, but for those in `except`.
    fn beyond(&self, other: &Self, except: &FxHashSet<u64>) -> Vec<Range<u64>> {
        let differing =
            self.bytes.iter().zip(&other.bytes).zip(0..).filter(|((own, other), _)| *own & !*other != 0);
        let bits = differing.flat_map(|(_, at): (_, u64)| at * 8..at * 8 + 8);
        let numbers = bits.filter_map(|bit| Some(bit.checked_sub(self.map.skip)? + self.map.first));
        let mut runs: Vec<Range<u64>> = Vec::new();
        for number in
            numbers.filter(|&n| self.map.covers(n) && self.get(n) && !other.get(n) && !except.contains(&n))
        {
            match runs.last_mut() {
                Some(run) if run.end == number => run.end += 1,
                _ => runs.push(number..number + 1),
            }
        }
        runs
    }
}

impl Checker<'_, '_> {
    pub(super) fn read_map(&self, map: Map) -> Result<Bits> {
        let mut bits = Bits::new(map);
        for (part, at) in bits.bytes.chunks_mut(self.layout.block_size as usize).zip(0..) {
            self.device.read(map.start.plus(at))?.view(|bytes| part.copy_from_slice(&bytes[..part.len()]));
        }
        Ok(bits)
    }

    /// The fourth pass.
    pub(super) fn check_maps(&mut self, released: &Released) -> Result {
        let mut inodes = Bits::new(self.layout.inode_map);
        self.inodes.iter().for_each(|live| inodes.set(live.ino.0, true));
        let blocks = std::mem::replace(&mut self.claimed, Bits::new(self.layout.block_map));
        self.check_map("inode", &inodes, &released.inodes)?;
        self.check_map("block", &blocks, &released.blocks)?;

        let Some(at) = self.layout.tally_at else { return Ok(()) };
        let recorded = self.device.read(Layout::SUPERBLOCK)?.view(|bytes| Width::U32.first(&bytes[at..]));
        let used = self.inodes.len() as u64;
        if u64::from(recorded) != used {
            self.findings.add(format_args!("the superblock counts {recorded} inodes in use, not {used}"));
            self.change_block(Layout::SUPERBLOCK, |bytes| Width::U32.set(&mut bytes[at..], 0, used))?;
        }
        Ok(())
    }

    fn check_map(&mut self, noun: &str, used: &Bits, released: &FxHashSet<u64>) -> Result {
        let map = used.map;
        let marked = self.read_map(map)?;
        let unmarked = used
            .beyond(&marked, &FxHashSet::default())
            .into_iter()
            .map(|run| (run, "in use but marked free"));
        let leaked =
            marked.beyond(used, released).into_iter().map(|run| (run, "marked in use but owned by nothing"));
        // A map that was worked out from the inodes has no faults but theirs.
        let is_stored =
            !self.layout.derives_maps() || self.layout.has_nodes() && map == self.layout.block_map;
        for (Range { start, end }, fault) in unmarked.chain(leaked).filter(|_| is_stored) {
            match end - start {
                1 => self.findings.add(format_args!("{noun} {start}: {fault}")),
                _ => self.findings.add(format_args!("{noun}s {start} to {}: {fault}", end - 1)),
            }
        }

        let block_size = self.layout.block_size as usize;
        for (part, at) in used.bytes.chunks(block_size).zip(0..) {
            self.write_part(noun, map, at, part)?;
        }
        Ok(())
    }

    /// Gives block `at` of a map the bits in `used`, and sets those that stand for nothing if the format
    /// does.
    fn write_part(&mut self, noun: &str, map: Map, at: u64, used: &[u8]) -> Result {
        let block: BlockNo = map.start.plus(at);
        let old = self.device.read(block)?.view(<[u8]>::to_vec);
        let base = at * old.len() as u64 * 8;
        let mut is_padded = true;
        let mut new = old.clone();
        for ((byte, at), bit) in new.iter_mut().zip(0..).zip((base..).step_by(8)) {
            let below = |end: u64| (0xff_u16 >> (8 - end.saturating_sub(bit).min(8))) as u8;
            let padding = !below(map.bit(map.end())) | below(map.skip);
            if self.layout.dialect.pads_maps {
                is_padded &= *byte & padding == padding;
                *byte |= padding;
            }
            *byte = (*byte & padding) | used.get(at).unwrap_or(&0);
        }
        if !is_padded {
            self.findings
                .add(format_args!("block {block}: the {noun} map has clear bits that stand for nothing"));
        }
        if new != old {
            self.change_block(block, |bytes| bytes.copy_from_slice(&new))?;
        }
        Ok(())
    }
}
