// SPDX-License-Identifier: GPL-2.0

//! Giving every data block at most one owner, and every pointer a data block.
//!
//! After a power cut, a deleted file's inode may still point to blocks that another file now has, and
//! its indirect blocks may hold that file's data. So pointers are followed in order of trust, and the
//! doubtful ones get what is left.

use disk::classic::{Layout, Record};
use disk::{BlockNo, Buffer, Device, FileBlock, Ino, Kind, Result};

use super::{Checker, Live};

/// The most bytes of shared blocks that are copied. The copies wait in memory, and a few blocks that
/// point to each other would otherwise fill the volume.
const COPY_BYTES: u64 = 128 << 20;

/// A pointer, and where it is.
#[derive(Clone, Copy, Debug, Default)]
struct Pointer {
    ino: Ino,
    /// The indirect block that holds it, or none for the inode.
    table: Option<BlockNo>,
    index: usize,
    block: BlockNo,
    /// The levels of indirect blocks below it.
    height: u32,
    /// The first file block under it.
    start: FileBlock,
    /// The file block at which the inode's size ends.
    end: FileBlock,
    /// Whether an indirect block above it holds pointers that cannot be right.
    is_doubtful: bool,
}

/// The pointers that have to wait for the more trustworthy ones.
#[derive(Default)]
struct Queues {
    /// To indirect blocks that hold impossible pointers.
    doubtful: Vec<Pointer>,
    /// To blocks that have an owner already.
    shared: Vec<Pointer>,
}

/// The blocks of one inode.
#[derive(Default)]
pub(super) struct Owned {
    /// In the order of the file.
    pub(super) data: Vec<(FileBlock, BlockNo)>,
    /// The pointers to its indirect blocks.
    tables: Vec<Pointer>,
}

impl Owned {
    pub(super) fn blocks(&self) -> impl Iterator<Item = BlockNo> {
        self.data.iter().map(|&(_, block)| block).chain(self.tables.iter().map(|table| table.block))
    }
}

impl Checker<'_, '_> {
    /// The second pass.
    pub(super) fn check_blocks(&mut self) -> Result {
        let mut owners: Vec<Live> =
            self.inodes.iter().copied().filter(|live| Layout::has_blocks(live.kind)).collect();
        owners.sort_by_key(|live| live.links == 0 && live.ino != self.layout.root);
        if self.layout.has_nodes() {
            self.inodes.iter().for_each(|live| self.claimed.set(live.ino.0, true));
        }
        let mut queues = Queues::default();
        for (done, &Live { ino, kind, .. }) in owners.iter().enumerate() {
            self.progress(1, done, owners.len());
            let record = self.record(ino)?;
            let mut size = self.possible_size(kind, &record).unwrap_or_else(|| self.layout.capacity());
            if kind == Kind::Directory && self.layout.entries.is_terminated() {
                size += self.layout.entries.size(1);
            }
            let blocks = if kind == Kind::Directory { Layout::directory_blocks } else { Layout::blocks_for };
            let end = FileBlock(blocks(self.layout, size));
            for (index, (height, span)) in self.layout.roots().enumerate() {
                let (block, start) = (BlockNo(record.pointers[index].into()), span.start);
                let pointer =
                    Pointer { ino, table: None, index, block, height, start, end, is_doubtful: false };
                self.follow(pointer, &mut queues)?;
            }
        }

        let (mut budget, mut rotor) = (COPY_BYTES >> self.layout.block_bits(), 0);
        loop {
            if let Some(pointer) = queues.doubtful.pop() {
                if self.claim(pointer.block) {
                    self.descend(pointer, pointer.block, &mut queues)?;
                } else {
                    queues.shared.push(pointer);
                }
            } else if let Some(pointer) = queues.shared.pop() {
                let copy = self.claimed.first_clear(rotor).filter(|_| budget > 0).map(BlockNo);
                rotor = copy.map_or(u64::MAX, u64::from);
                budget = budget.saturating_sub(1);
                self.unshare(pointer, copy, &mut queues)?;
            } else {
                return Ok(());
            }
        }
    }

    /// Takes a data block, unless it has an owner.
    fn claim(&mut self, block: BlockNo) -> bool {
        let is_free = !self.claimed.get(block.0);
        self.claimed.set(block.0, true);
        is_free
    }

    /// Claims what lies under `pointer`, or drops it, or leaves it for later.
    fn follow(&mut self, pointer: Pointer, queues: &mut Queues) -> Result {
        let Pointer { ino, block, .. } = pointer;
        if block == BlockNo(0) {
            return Ok(());
        }
        if !self.layout.block_map.covers(block.0) {
            let what = format!("points to block {block}, which is not a data block");
            // An inode is written whole, while an indirect block may never have been written.
            match pointer.table {
                None => self.damage(ino, what),
                Some(_) => self.problem(ino, what),
            }
        } else if pointer.start >= pointer.end {
            self.problem(ino, format_args!("has block {block} past its end"));
        } else if self.claimed.get(block.0) && pointer.is_doubtful {
            self.problem(ino, format_args!("claims block {block} through a damaged indirect block"));
        } else if self.claimed.get(block.0) {
            queues.shared.push(pointer);
            return Ok(());
        } else if pointer.height > 0 && self.is_doubtful(block)? {
            queues.doubtful.push(pointer);
            return Ok(());
        } else {
            self.claim(block);
            return self.descend(pointer, block, queues);
        }
        self.repoint(pointer, BlockNo(0))
    }

    fn is_doubtful(&self, table: BlockNo) -> Result<bool> {
        let is_bad = |pointer: u32| pointer != 0 && !self.layout.block_map.covers(pointer.into());
        Ok(self.original.read(table)?.view(|bytes| self.layout.dialect.pointer.numbers(bytes, 0).any(is_bad)))
    }

    /// Follows the pointers in the block that `parent` points to, which the inode now owns at `table`.
    /// The recursion is as deep as the height.
    fn descend(&mut self, parent: Pointer, table: BlockNo, queues: &mut Queues) -> Result {
        let Some(height) = parent.height.checked_sub(1) else { return Ok(()) };
        let is_doubtful = parent.is_doubtful || self.is_doubtful(parent.block)?;
        for (index, block) in self.pointers(&self.original, parent.block)?.into_iter().enumerate() {
            let (block, start) =
                (BlockNo(block.into()), parent.start.plus((index as u64) << self.layout.reach_bits(height)));
            self.follow(
                Pointer { table: Some(table), index, block, height, start, is_doubtful, ..parent },
                queues,
            )?;
        }
        Ok(())
    }

    /// Gives `pointer` its own `copy` of a block, or drops it if there is no room for one.
    fn unshare(&mut self, pointer: Pointer, copy: Option<BlockNo>, queues: &mut Queues) -> Result {
        let Pointer { ino, block, .. } = pointer;
        let Some(copy) = copy else {
            self.damage(ino, format_args!("shares block {block}, and there is no room for a copy"));
            return self.repoint(pointer, BlockNo(0));
        };
        self.problem(ino, format_args!("shares block {block}"));
        self.claim(copy);
        let content = self.original.read(block)?.view(<[u8]>::to_vec);
        self.change_block(copy, |bytes| bytes.copy_from_slice(&content))?;
        self.repoint(pointer, copy)?;
        self.descend(pointer, copy, queues)
    }

    fn repoint(&self, pointer: Pointer, block: BlockNo) -> Result {
        match pointer.table {
            Some(table) => self
                .change_block(table, |bytes| self.layout.dialect.pointer.set(bytes, pointer.index, block.0)),
            None => self.change_record(pointer.ino, |record| record.pointers[pointer.index] = block.0 as u32),
        }
    }

    /// The blocks of an inode whose pointers are sound.
    pub(super) fn owned(&self, record: &Record) -> Result<Owned> {
        let mut owned = Owned::default();
        for (index, (height, span)) in self.layout.roots().enumerate() {
            let (block, start) = (BlockNo(record.pointers[index].into()), span.start);
            self.collect(&mut owned, Pointer { index, block, height, start, ..Pointer::default() })?;
        }
        Ok(owned)
    }

    fn collect(&self, owned: &mut Owned, pointer: Pointer) -> Result {
        match pointer.height.checked_sub(1) {
            _ if pointer.block == BlockNo(0) => {}
            None => owned.data.push((pointer.start, pointer.block)),
            Some(height) => {
                owned.tables.push(pointer);
                let table = Some(pointer.block);
                for (index, block) in self.pointers(&self.device, pointer.block)?.into_iter().enumerate() {
                    let start = pointer.start.plus((index as u64) << self.layout.reach_bits(height));
                    let block = BlockNo(block.into());
                    self.collect(owned, Pointer { table, index, block, height, start, ..pointer })?;
                }
            }
        }
        Ok(())
    }

    /// Frees the indirect blocks of `ino` that lie wholly past its data, and returns where that ends.
    pub(super) fn drop_idle_tables(&mut self, ino: Ino, owned: &Owned) -> Result<FileBlock> {
        let end = owned.data.last().map_or(FileBlock(0), |(at, _)| at.plus(1));
        for &table in owned.tables.iter().filter(|table| table.start >= end) {
            self.claimed.set(table.block.0, false);
            self.repoint(Pointer { ino, ..table }, BlockNo(0))?;
        }
        Ok(end)
    }
}
