// SPDX-License-Identifier: GPL-2.0

//! The entries in one block of a directory: an inode number and a name of fixed length each.
//!
//! A removed entry has inode 0 and keeps its name. Only a slot that was never used is blank, which is
//! how a block of zeros is told from one whose files were deleted.

use core::num::{NonZeroU64, NonZeroUsize};

use super::layout::{index, put, Width};
use crate::disk::{FileBlock, Ino};

/// The longest name in any classic format.
pub(super) const LONGEST_NAME: usize = 60;

/// The shape of a volume's directory entries.
#[derive(Clone, Copy, Debug)]
pub struct Entries {
    number: Width,
    len: NonZeroUsize,
    per_block: NonZeroU64,
    terminated: bool,
}

/// What a place for an entry holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Slot<'a> {
    /// Neither an inode nor a name.
    Blank,
    /// An entry that was removed.
    Removed,
    /// An inode and its name, neither of which has been checked.
    Used(Ino, &'a [u8]),
}

impl Entries {
    pub(super) fn new(number: Width, name_len: u8, block_size: u32) -> Self {
        let len = NonZeroUsize::new((number as usize).saturating_add(name_len.into()));
        let len = len.unwrap_or(NonZeroUsize::MIN);
        let per_block = NonZeroU64::new((block_size as usize / len) as u64).unwrap_or(NonZeroU64::MIN);
        Self { number, len, per_block, terminated: false }
    }

    /// The same shape, where a blank slot ends the directory.
    pub(super) fn terminated(self) -> Self {
        Self { terminated: true, ..self }
    }

    /// Whether a blank slot follows the last entry, if that leaves room in the directory's blocks.
    pub fn is_terminated(&self) -> bool {
        self.terminated
    }

    /// The longest name.
    pub fn name_len(&self) -> usize {
        self.len.get().saturating_sub(self.number as usize)
    }

    /// Slots in a block.
    pub fn per_block(&self) -> u64 {
        self.per_block.get()
    }

    /// The whole slots in a directory of `size`.
    pub fn count(&self, size: u64) -> u64 {
        (index(size) / self.len) as u64
    }

    /// The size of a directory with `count` slots.
    pub fn size(&self, count: u64) -> u64 {
        count.saturating_mul(self.len.get() as u64)
    }

    /// The block of a directory that holds the slot at `position`, and its index there.
    pub fn place(&self, position: u64) -> (FileBlock, usize) {
        (FileBlock(position / self.per_block), index(position % self.per_block))
    }

    /// The bytes of each of the first `count` slots of a block.
    #[inline]
    fn raw<'a>(&self, block: &'a [u8], count: usize) -> core::slice::ChunksExact<'a, u8> {
        block.get(..count.saturating_mul(self.len.get())).unwrap_or(block).chunks_exact(self.len.get())
    }

    #[inline]
    fn parse<'a>(&self, raw: &'a [u8]) -> Slot<'a> {
        let name = raw.get(self.number as usize..).unwrap_or_default();
        match (self.number.first(raw), name) {
            (0, [0, ..]) => Slot::Blank,
            (0, _) => Slot::Removed,
            (ino, _) => Slot::Used(Ino(ino.into()), name.split(|&byte| byte == 0).next().unwrap_or(name)),
        }
    }

    /// The slots of a block from index `from` up to `to`, with their indexes.
    #[inline]
    pub fn slots<'a>(
        &self,
        block: &'a [u8],
        from: usize,
        to: usize,
    ) -> impl Iterator<Item = (usize, Slot<'a>)> {
        let shape = *self;
        let rest = block.get(from.saturating_mul(self.len.get())..).unwrap_or_default();
        (from..to).zip(rest.chunks_exact(self.len.get())).map(move |(at, raw)| (at, shape.parse(raw)))
    }

    /// The inode number in the first slot of a block.
    #[inline]
    pub(super) fn first_number(&self, block: &[u8]) -> Ino {
        Ino(self.number.first(block).into())
    }

    /// The first slot from index `from` up to `to` that names no inode.
    pub(super) fn first_free(&self, block: &[u8], from: usize, to: usize) -> Option<usize> {
        let at = self.raw(block, to).skip(from).position(|raw| self.number.first(raw) == 0)?;
        Some(from.saturating_add(at))
    }

    /// Fills a slot. With inode 0 and no name it becomes blank.
    pub fn write(&self, block: &mut [u8], at: usize, ino: Ino, name: &[u8]) {
        if let Some(raw) = block.chunks_exact_mut(self.len.get()).nth(at) {
            raw.fill(0);
            self.number.set(raw, 0, ino.0);
            put(raw, self.number as usize, name);
        }
    }

    /// Points a slot at another inode, or with inode 0 removes it.
    pub fn repoint(&self, block: &mut [u8], at: usize, ino: Ino) {
        self.number.set(block.get_mut(at.saturating_mul(self.len.get())..).unwrap_or_default(), 0, ino.0);
    }

    /// Writes `.` and `..` to the first block of a directory.
    pub fn write_dots(&self, block: &mut [u8], own: Ino, parent: Ino) {
        self.write(block, 0, own, b".");
        self.write(block, 1, parent, b"..");
    }

    /// Prepares to look for `name`, which fits.
    pub(super) fn key<'a>(&self, name: &'a [u8]) -> Key<'a> {
        // Names in one directory tend to start alike, so the word ends with the NUL after the name.
        let start = name.len().saturating_add(1).min(self.name_len()).saturating_sub(8);
        let tail = name.get(start..).unwrap_or_default();
        let word = tail.iter().rev().fold(0, |word, &byte| (word << 8) | u64::from(byte));
        // Other programs leave old bytes after the NUL.
        let mask = u64::MAX >> 7usize.saturating_sub(tail.len()).saturating_mul(8);
        Key { name, at: start.saturating_add(self.number as usize), word, mask }
    }

    /// Looks for a name among the first `count` slots of a block.
    #[inline]
    pub(super) fn find(&self, block: &[u8], count: usize, key: &Key<'_>) -> Option<(usize, Ino)> {
        self.raw(block, count).enumerate().find_map(|(at, raw)| {
            let word = u64::from_le_bytes(*raw.get(key.at..)?.first_chunk()?);
            match (word & key.mask == key.word).then(|| self.parse(raw))? {
                Slot::Used(ino, name) if name == key.name => Some((at, ino)),
                _ => None,
            }
        })
    }

    /// Whether `name` can be that of an entry after `.` and `..`.
    pub fn is_name(name: &[u8]) -> bool {
        !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/')
    }
}

/// A name, and one word of it that rules out nearly every other entry in a single comparison.
pub(super) struct Key<'a> {
    name: &'a [u8],
    /// Where the word lies in an entry.
    at: usize,
    word: u64,
    mask: u64,
}
