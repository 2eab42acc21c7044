// SPDX-License-Identifier: GPL-2.0

//! Changing a file's size and the blocks behind it: truncation and `fallocate`.

use core::{ops::Range, sync::atomic::Ordering};

use kernel::prelude::*;

use super::{node::State, platform::Kernel, store::Transaction, Inode, Mount, Volume};
use crate::{
    disk::{self, namespace::Touch, FileBlock, Platform, Progress, Span, Target, Work},
    vfs::{support, Extents, Quiet},
};

impl<E: Volume> Inode<E> {
    fn block_size(&self) -> u64 {
        1 << self.block_bits()
    }

    /// The blocks that lie wholly at or beyond `size`.
    pub(super) fn beyond(&self, size: u64) -> Span {
        Span::onwards(self.blocks(&(0..size)).end)
    }

    /// Changes the map of `span` by as many bounded transactions as that takes.
    pub(super) fn in_steps(
        &self,
        mut span: Span,
        touch: Option<Touch>,
        step: impl Fn(&Transaction<'_>, &mut State<E>, Span) -> disk::Result<Progress>,
    ) -> Result {
        let mut waited = false;
        loop {
            let progress = self.change(Work::Map, touch, |tx, state| {
                // The page cache, or an earlier step, has gone ahead already.
                tx.note_change();
                self.outdate_extents();
                step(tx, state, span)
            });
            match progress {
                Ok(Progress::Done) => return Ok(()),
                Ok(Progress::More(rest)) => (span, waited) = (rest, false),
                // Blocks that earlier steps freed become usable with a commit.
                Err(ENOSPC) if !waited => waited = self.fs().commit().map(|()| true)?,
                Err(error) => return Err(error),
            }
            support::reschedule();
        }
    }

    /// Whether growing the file could uncover old bytes.
    pub(super) fn may_have_stale_tail(&self) -> bool {
        !E::JOURNALED || self.size() % self.block_size() != 0
    }

    /// Zeroes what lies beyond the end of the file, and says whether that dirtied its last block.
    pub(super) fn clear_tail(&self, quiet: &Quiet<'_, Mount<E>>) -> Result<bool> {
        let size = self.size();
        if !E::JOURNALED {
            // After a crash, a file with no journal can own blocks that its size never came to cover.
            let beyond = self.beyond(size);
            let found = self.fs().report(self.engine().map(&self.data().state.lock().inode, beyond))?;
            if found.target != Target::Hole || found.len < beyond.len().min(self.room_beyond(size)) {
                self.unmap(beyond)?;
            }
        }
        quiet.zero(size..size.next_multiple_of(self.block_size()))
    }

    /// How many more blocks than `size` needs the format allows.
    pub(super) fn room_beyond(&self, size: u64) -> u64 {
        Span { start: self.beyond(size).start, end: self.beyond(self.engine().limits().file_size).start }
            .len()
    }

    pub(super) fn unmap(&self, span: Span) -> Result {
        self.in_steps(span, None, |tx, state, span| {
            state.unreserve(self.engine(), span);
            self.engine().unmap(tx, &mut state.inode, span)
        })
    }

    /// Sets the size, as `truncate` does.
    pub(super) fn resize(&self, quiet: &Quiet<'_, Mount<E>>, size: u64) -> Result {
        self.fs().check(true)?;
        let old = self.size();
        let zeroed = match size.cmp(&old) {
            core::cmp::Ordering::Greater => self.clear_tail(quiet)?,
            core::cmp::Ordering::Less => quiet.zero(size..size.next_multiple_of(self.block_size()))?,
            core::cmp::Ordering::Equal => false,
        };
        // Writeback raises the size on the disk as far as this one allows. So a file grows only afterwards,
        // or a crash could leave it with neither size.
        let kept = size.min(old);
        if size <= old {
            quiet.set_size(size);
        }

        // The size on the disk must not run ahead of the data, or of the zeros after it.
        let mut flushed = Ok(());
        if zeroed || Mount::exceeds_stored_size(self, kept) {
            let stored = self.data().stored_size.load(Ordering::Relaxed);
            flushed = self.write_and_wait(stored.min(kept.saturating_sub(1))..kept);
        }
        let touch = (size != old).then_some(Touch::Content);
        if size > old {
            quiet.set_size(size);
            self.store_size(size, touch)?;
        } else {
            self.cut(quiet, touch)?;
        }
        if size == 0 && old > 0 {
            self.data().being_replaced.store(true, Ordering::Relaxed);
        }
        flushed
    }

    fn store_size(&self, size: u64, touch: Option<Touch>) -> Result {
        self.change(Work::Inode, touch, |_, state| {
            state.inode.attributes.size = size;
            Ok(())
        })
    }

    /// Stores the size and frees all that lies beyond it. If one transaction is not enough, an orphan
    /// record has the next mount finish the work.
    pub(super) fn cut(&self, _: &Quiet<'_, Mount<E>>, touch: Option<Touch>) -> Result {
        let (engine, size) = (self.engine(), self.size());
        self.in_steps(self.beyond(size), touch, |tx, state, span| {
            state.unreserve(engine, span);
            self.data().headroom.reset();
            let inode = &mut state.inode;
            inode.attributes.size = size;
            let progress = match engine.inline_data(inode) {
                _ if !self.is_file() => Progress::Done,
                None => engine.unmap(tx, inode, span)?,
                Some(data) => {
                    let mut kept = Kernel::zeroed(data.len().min(size.try_into().unwrap_or(usize::MAX)))?;
                    kept.iter_mut().zip(data).for_each(|(to, from)| *to = *from);
                    engine.write_inline(inode, &kept);
                    Progress::Done
                }
            };
            let orphan = progress != Progress::Done || inode.attributes.links == 0;
            engine.set_orphan(tx, inode, orphan).map(|()| progress)
        })
    }

    /// Gives unwritten blocks to the holes in `range`.
    pub(super) fn preallocate(
        &self,
        quiet: &Quiet<'_, Mount<E>>,
        range: Range<u64>,
        keep_size: bool,
    ) -> Result {
        let mut span = self.blocks(&range);
        while !span.is_empty() {
            support::check_killed()?;
            span.start = self.blocks(&self.provide_blocks(span)?.range).end;
            support::reschedule();
        }
        if !keep_size && range.end > self.size() {
            self.resize(quiet, range.end)?;
        }
        Ok(())
    }

    /// Gets the data in `range` onto blocks and out of the cache, so that the blocks can be changed.
    fn settle(&self, quiet: &Quiet<'_, Mount<E>>, range: Range<u64>) -> Result {
        // Writing a tiny file back would make it inline, and the first folio is not always in the range.
        if self.size() <= self.engine().limits().inline_len.into() {
            self.write_and_wait(0..1)?;
        }
        quiet.evacuate(range)?;
        if self.data().is_inline.load(Ordering::Relaxed) {
            Mount::with_room(self.sb(), || self.promote())?;
        }
        Ok(())
    }

    /// Makes `range` read as zeros, and frees the blocks that lie wholly in it.
    pub(super) fn punch(&self, quiet: &Quiet<'_, Mount<E>>, range: Range<u64>) -> Result {
        self.settle(quiet, range.clone())?;
        let block = self.block_size();
        let (first, last) = (range.start.next_multiple_of(block), range.end - range.end % block);
        if first < last {
            self.unmap(self.blocks(&(first..last)))?;
        }
        let head = range.start..first.min(range.end);
        for edge in [head.clone(), last.max(head.end)..range.end] {
            quiet.zero(edge.start..edge.end.min(self.size()))?;
        }
        Ok(())
    }

    /// The blocks of `range`, if it is whole blocks, and their number as a distance.
    fn whole_blocks(&self, range: &Range<u64>) -> Result<(Span, i64)> {
        if (range.start | range.end) % self.block_size() != 0 {
            return Err(EINVAL);
        }
        let span = self.blocks(range);
        Ok((span, span.len().try_into()?))
    }

    fn shift(&self, from: FileBlock, distance: i64) -> Result {
        self.in_steps(Span::onwards(from), None, |tx, state, span| {
            self.engine().shift(tx, &mut state.inode, span, distance)
        })
    }

    /// Cuts `range` out of the file.
    pub(super) fn collapse(&self, quiet: &Quiet<'_, Mount<E>>, range: Range<u64>) -> Result {
        let (span, distance) = self.whole_blocks(&range)?;
        if range.end >= self.size() {
            return Err(EINVAL);
        }
        let size = self.size() - (range.end - range.start);
        self.settle(quiet, range.start..u64::MAX)?;
        self.unmap(span)?;
        self.shift(span.end, -distance)?;
        quiet.set_size(size);
        self.store_size(size, None)
    }

    /// Opens a hole at `range`.
    pub(super) fn insert_hole(&self, quiet: &Quiet<'_, Mount<E>>, range: Range<u64>) -> Result {
        let (span, distance) = self.whole_blocks(&range)?;
        let (old, limit) = (self.size(), self.engine().limits().file_size);
        let size = old.checked_add(range.end - range.start).filter(|&size| size <= limit).ok_or(EFBIG)?;
        if range.start >= old {
            return Err(EINVAL);
        }
        self.settle(quiet, range.start..u64::MAX)?;
        // Blocks that were allocated beyond the end would be pushed past the largest file.
        self.unmap(self.beyond(old.max(limit - (size - old))))?;
        self.store_size(size, None)?;
        quiet.set_size(size);
        quiet.evacuate(range.start..u64::MAX)?;
        self.shift(span.start, distance)
    }
}
