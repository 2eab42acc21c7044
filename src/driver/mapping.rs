// SPDX-License-Identifier: GPL-2.0

//! Where a file's bytes are, and finding space for those that are about to be written.

use core::{ops::Range, sync::atomic::Ordering};

use kernel::prelude::*;

use super::{node::State, store::Transaction, Inode, Mount, Volume};
use crate::{
    disk::{self, Device, FileBlock, Funding, Mapping, Span, Target, TransactionId, Work},
    vfs::{Backing, Extent, Extents, Purpose},
};

/// The most that one step of a write reserves, in bytes. A write that fails gives the rest back folio
/// by folio.
const RESERVATION_STEP: u64 = 16 << 20;

/// Small appends share a folio of up to this many bytes, and of up to this share of the dirty run before it.
/// The share bounds the memory that lies unused when the appends stop.
const APPEND_FOLIO: u64 = 256 << 10;
const APPEND_SHARE: u64 = 8;

impl<E: Volume> Inode<E> {
    fn extent(&self, span: Span, backing: Backing) -> Extent {
        let bytes = |block: FileBlock| block.0.saturating_mul(1 << self.block_bits());
        Extent {
            range: bytes(span.start)..bytes(span.end),
            backing,
            version: self.data().version.load(Ordering::Relaxed),
            just_reserved: false,
            uncommitted: false,
            folio_size: 0,
        }
    }

    /// The extent for what the engine says lies at `start`. The state is locked.
    pub(super) fn to_extent(&self, start: FileBlock, mapping: Mapping) -> Extent {
        let address = |block: disk::BlockNo| block.0.saturating_mul(1 << self.block_bits());
        let backing = match mapping.target {
            Target::Hole => Backing::Hole,
            Target::Unwritten(block) => Backing::Unwritten(address(block)),
            Target::Written(block) => Backing::Written(address(block)),
            Target::Inline => Backing::Inline,
        };
        self.extent(Span::new(start, mapping.len), backing)
    }

    /// Describes the start of `span`.
    pub(super) fn describe(&self, state: &State<E>, span: Span) -> disk::Result<Extent> {
        let (delayed, span) = state.delayed.classify(span);
        if delayed {
            return Ok(self.extent(span, Backing::Delayed));
        }
        Ok(self.to_extent(span.start, self.engine().map(&state.inode, span)?))
    }

    /// Says that extents that have been handed out may be wrong now. The state is locked.
    pub(super) fn outdate_extents(&self) {
        self.data().version.fetch_add(1, Ordering::Release);
    }

    /// Gives blocks to the start of `span`, which has none, in place of any reservation.
    pub(super) fn allocate(
        &self,
        tx: &Transaction<'_>,
        state: &mut State<E>,
        span: Span,
        funding: Funding,
    ) -> disk::Result<Extent> {
        let mapping = self.engine().allocate(tx, &mut state.inode, span, funding)?;
        state.delayed.remove(self.engine(), Span::new(span.start, mapping.len));
        self.outdate_extents();
        Ok(self.to_extent(span.start, mapping))
    }

    /// Moves inline data to a block. Only a truncation changes a file while it is inline.
    pub(super) fn promote(&self) -> Result {
        self.change(Work::Map, None, |tx, state| self.promote_within(tx, state))
    }

    fn promote_within(&self, tx: &Transaction<'_>, state: &mut State<E>) -> disk::Result {
        if self.engine().inline_data(&state.inode).is_some() {
            self.engine().promote(tx, &mut state.inode)?;
            self.outdate_extents();
        }
        Ok(())
    }

    /// Describes the start of `span`, after giving it blocks if it has none.
    pub(super) fn provide_blocks(&self, span: Span) -> Result<Extent> {
        Mount::with_room(self.sb(), || {
            self.change(Work::Map, None, |tx, state| {
                self.promote_within(tx, state)?;
                let extent = self.describe(state, span)?;
                let funding = match extent.backing {
                    Backing::Hole => Funding::Available,
                    Backing::Delayed => Funding::Reserved,
                    _ => return Ok(extent),
                };
                self.allocate(tx, state, self.blocks(&extent.range), funding)
            })
        })
    }

    /// Describes the start of `span`, after reserving what writing there will take.
    fn reserve(&self, span: Span, purpose: Purpose) -> Result<Extent> {
        let mut state = self.data().state.lock();
        while self.engine().inline_data(&state.inode).is_some() {
            drop(state);
            self.promote()?;
            state = self.data().state.lock();
        }
        let extent = self.fs().report(self.describe(&state, span))?;
        let (engine, span) = (self.engine(), self.blocks(&extent.range));
        let (reserved, backing) = match extent.backing {
            Backing::Hole => (self.fit(span, |part| state.delayed.insert(engine, part))?, Backing::Delayed),
            Backing::Unwritten(_) => match state.converting.classify(span) {
                (true, covered) => return Ok(self.extent(covered, extent.backing)),
                (false, bare) => {
                    (self.fit(bare, |part| state.converting.insert(engine, part))?, extent.backing)
                }
            },
            _ => return Ok(extent),
        };
        let mut extent = Extent { just_reserved: true, ..self.extent(reserved, backing) };
        if purpose == Purpose::Write && backing == Backing::Delayed {
            state.filling = Some(span.start);
            if extent.range.start >= self.size() {
                let streak = state.delayed.reach_back(span.start).saturating_mul(1 << self.block_bits());
                extent.folio_size = (streak / APPEND_SHARE).min(APPEND_FOLIO) as usize;
            }
        }
        self.publish(&state);
        Ok(extent)
    }

    /// Reserves the start of `span`. As space runs out, a write takes what there is.
    fn fit(&self, span: Span, mut reserve: impl FnMut(Span) -> disk::Result) -> Result<Span> {
        let mut part = Span::new(span.start, span.len().min(RESERVATION_STEP >> self.block_bits()));
        loop {
            match reserve(part) {
                Err(disk::Error::NoSpace) if part.len() > 1 => part = Span::new(part.start, part.len() / 2),
                result => return self.fs().report(result).map(|()| part),
            }
        }
    }

    fn look_up(&self, span: Span, wait: bool) -> Result<Extent> {
        let state =
            if wait { self.data().state.lock() } else { self.data().state.try_lock().ok_or(EAGAIN)? };
        self.fs().report(self.describe(&state, span))
    }

    fn map_direct_write(&self, span: Span, wait: bool) -> Result<Extent> {
        let mut extent = self.look_up(span, wait)?;
        if !matches!(extent.backing, Backing::Written(_) | Backing::Unwritten(_)) {
            // Without unwritten extents, a reader would see a new block's old content.
            if !E::JOURNALED {
                return Err(ENOTBLK);
            }
            extent = if wait { self.provide_blocks(span)? } else { return Err(EAGAIN) };
        }
        let last_change = TransactionId(self.data().data_commit.load(Ordering::Relaxed));
        extent.uncommitted = !E::JOURNALED
            || !self.fs().store().is_committed(last_change)
            || Mount::exceeds_stored_size(self, extent.range.end);
        Ok(extent)
    }
}

impl<E: Volume> Extents for Mount<E> {
    fn map(inode: &Inode<E>, range: Range<u64>, purpose: Purpose, wait: bool) -> Result<Extent> {
        inode.fs().check(!matches!(purpose, Purpose::Read | Purpose::Report | Purpose::DirectRead))?;
        let span = inode.blocks(&range);
        match purpose {
            Purpose::Read | Purpose::Report | Purpose::Zero => inode.look_up(span, wait),
            Purpose::Write => Self::with_room(inode.sb(), || inode.reserve(span, purpose)),
            Purpose::Fault => inode.reserve(span, purpose),
            Purpose::DirectWrite => inode.map_direct_write(span, wait),
            Purpose::DirectRead => inode.look_up(span, wait).and_then(|extent| match extent.backing {
                Backing::Inline | Backing::Delayed => Err(ENOTBLK),
                _ => Ok(extent),
            }),
        }
    }

    fn is_current(inode: &Inode<E>, version: u32) -> bool {
        inode.data().version.load(Ordering::Acquire) == version && inode.fs().check(true).is_ok()
    }

    fn end_filling(inode: &Inode<E>) {
        inode.data().state.lock().filling = None;
    }

    fn unreserve(inode: &Inode<E>, range: Range<u64>) {
        let mut state = inode.data().state.lock();
        state.unreserve(inode.engine(), inode.blocks(&range));
        inode.outdate_extents();
        inode.publish(&state);
    }

    fn exceeds_stored_size(inode: &Inode<E>, size: u64) -> bool {
        size > inode.data().stored_size.load(Ordering::Relaxed)
    }

    fn finish_write(inode: &Inode<E>, range: Range<u64>, unwritten: bool) -> Result {
        inode.record_write(range, unwritten)
    }
}
