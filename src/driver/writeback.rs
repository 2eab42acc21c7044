// SPDX-License-Identifier: GPL-2.0

//! Placing dirty data as it goes to the disk, and recording that it has arrived.

use core::{ops::Range, sync::atomic::Ordering};

use kernel::prelude::*;

use super::{node::State, platform::Kernel, store::Transaction, Inode, Mount, Volume};
use crate::{
    disk::{self, namespace::Handle, FileBlock, Funding, Platform, Progress, Span, Work},
    vfs::{AddressSpace, Backing, Extent, FolioHead, FolioSource},
};

impl<E: Volume> Inode<E> {
    /// Finds a place for the delayed data at the start of `ahead`, of which `dirty` is being written.
    fn place(
        &self,
        tx: &Transaction<'_>,
        state: &mut State<E>,
        (dirty, ahead): (Span, Span),
        folio: &FolioSource<'_>,
    ) -> disk::Result<Extent> {
        let (delayed, mut run) = state.delayed.classify(ahead);
        if !delayed || run.start == FileBlock(0) && self.place_inline(state, folio)? {
            return self.describe(state, dirty);
        }
        // The whole run gets its blocks at once, up to where a write has yet to bring its data: without
        // unwritten extents, a reader there would see what the blocks held before.
        if let Some(filling) = state.filling {
            run.end = run.end.min(filling.max(dirty.end));
        }
        self.allocate(tx, state, run, Funding::Reserved)
    }

    /// Puts the file's content in its inode if it is tiny, and says whether it did.
    fn place_inline(&self, state: &mut State<E>, folio: &FolioSource<'_>) -> disk::Result<bool> {
        let size = self.size();
        let tiny = (1..=self.engine().limits().inline_len.into()).contains(&size);
        if !tiny || state.delayed.blocks() != 1 || state.filling.is_some() || folio.may_be_pinned() {
            return Ok(false);
        }
        let mut data = Kernel::zeroed(size as usize)?;
        folio.copy_to(&mut data);
        if !self.engine().write_inline(&mut state.inode, &data) {
            return Ok(false);
        }
        state.inode.attributes.size = state.inode.attributes.size.max(size);
        state.delayed.remove(self.engine(), Span::new(FileBlock(0), 1));
        self.outdate_extents();
        Ok(true)
    }

    /// Makes `range`, which has reached the disk, part of the file there.
    pub(super) fn record_write(&self, range: Range<u64>, unwritten: bool) -> Result {
        if range.is_empty() {
            return Ok(());
        }
        self.in_steps(self.blocks(&range), None, |tx, state, span| {
            let progress = match unwritten {
                true => self.engine().mark_written(tx, &mut state.inode, span)?,
                false => Progress::Done,
            };
            if progress == Progress::Done {
                state.converting.remove(self.engine(), self.blocks(&range));
            }
            // The size moves with each step, so no written block ever lies beyond it.
            let reached = match progress {
                Progress::Done => range.end,
                Progress::More(rest) => range.end.min(rest.start.0.saturating_mul(1 << self.block_bits())),
            };
            state.inode.attributes.size = state.inode.attributes.size.max(reached);
            Ok(progress)
        })
        .map_err(data_loss)
    }
}

/// The error that `fsync` reports for data that could not be written.
fn data_loss(error: Error) -> Error {
    if error == ENOSPC {
        error
    } else {
        EIO
    }
}

impl<E: Volume> AddressSpace for Mount<E> {
    fn may_be_inline(inode: &Inode<E>) -> bool {
        inode.data().is_inline.load(Ordering::Relaxed)
    }

    fn read_inline(inode: &Inode<E>, folio: &mut FolioHead<'_>) -> Result {
        inode.fs().check(false)?;
        inode.view(|file| inode.engine().inline_data(file).map(|data| folio.fill(data)));
        Ok(())
    }

    fn map_for_writeback(inode: &Inode<E>, range: Range<u64>, folio: &FolioSource<'_>) -> Result<Extent> {
        let this = inode.fs();
        let (dirty, ahead) =
            (inode.blocks(&range), inode.blocks(&(range.start..inode.size().max(range.end))));
        let map = || {
            this.check(true)?;
            let extent = this.report(inode.describe(&inode.data().state.lock(), ahead))?;
            if extent.backing != Backing::Delayed {
                return Ok(extent);
            }
            let extent =
                inode.change(Work::Map, None, |tx, state| inode.place(tx, state, (dirty, ahead), folio))?;
            if matches!(extent.backing, Backing::Unwritten(_)) {
                inode.keep_headroom(inode.blocks(&extent.range));
            }
            Ok(extent)
        };
        match map() {
            Err(ENOSPC) => this.commit().and_then(|()| map()),
            result => result,
        }
        .map_err(data_loss)
    }
}
