// SPDX-License-Identifier: GPL-2.0

//! How many blocks are free, and who may have them.
//!
//! A block is claimed here before a group is searched for it, so a search is for something that
//! exists. A free block is unclaimed, claimed (reserved, or about to be allocated) or held until
//! the transaction that freed it commits. The last unclaimed blocks are the *pool*: a claim's
//! [`Funding`] lets it dig into that not at all, half way, or without limit.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicI64, AtomicU64};

use super::bytes::parts;
use super::items::Extent;
use super::volume::Volume;
use crate::disk::{Device, Error, Funding, Result, Span, Usage};

/// The counts of a volume's free blocks.
pub(super) struct Space {
    /// Below zero while blocks that were reserved are allocated and the reservation is not yet back.
    unclaimed: AtomicI64,
    held: AtomicU64,
    pool: u64,
    total: u64,
}

fn signed(blocks: u64) -> i64 {
    blocks.try_into().unwrap_or(i64::MAX)
}

impl Space {
    /// Counts for `total` blocks, none of them free yet.
    pub(super) fn new(total: u64) -> Self {
        Self {
            unclaimed: AtomicI64::new(0),
            held: AtomicU64::new(0),
            pool: (total / 64).clamp(16, 4096),
            total,
        }
    }

    fn try_claim(&self, least: u64, most: u64, funding: Funding) -> Option<u64> {
        let floor = match funding {
            Funding::Available => self.pool,
            Funding::Spare => self.pool / 2,
            Funding::Reserved => {
                self.unclaimed.fetch_sub(signed(most), Relaxed);
                return Some(most);
            }
        };
        let mut claimed = 0;
        let result = self.unclaimed.fetch_update(Relaxed, Relaxed, |unclaimed| {
            claimed = u64::try_from(unclaimed).unwrap_or(0).saturating_sub(floor).min(most);
            (claimed >= least).then(|| unclaimed.saturating_sub_unsigned(claimed))
        });
        result.ok().map(|_| claimed)
    }

    /// Adds to the unclaimed blocks.
    pub(super) fn give(&self, blocks: u64) {
        self.unclaimed.fetch_add(signed(blocks), Relaxed);
    }

    /// Counts blocks that have just been freed.
    pub(super) fn hold(&self, blocks: u64) {
        self.held.fetch_add(blocks, Relaxed);
    }

    /// Counts held blocks whose transaction has committed.
    pub(super) fn release(&self, blocks: u64) {
        self.give(blocks);
        self.held.fetch_sub(blocks, Relaxed);
    }
}

impl<D: Device> Volume<D> {
    /// Claims between `least` and `most` blocks, and says how many.
    pub(super) fn claim(&self, least: u64, most: u64, funding: Funding) -> Result<u64> {
        if let Some(claimed) = self.space.try_claim(least, most, funding) {
            return Ok(claimed);
        }
        if self.space.held.load(Relaxed) > 0 {
            self.release_committed();
        }
        self.space.try_claim(least, most, funding).ok_or(Error::NoSpace)
    }

    /// The blocks of `span`, and the half-full leaves that they take if no two are neighbours. The pool
    /// covers the levels above.
    pub(super) fn worst_footprint(&self, span: Span) -> u64 {
        let per_leaf = self.layout.payload_len() / const { 2 * Extent::SIZE };
        span.len().saturating_add(parts(span.len(), per_leaf as u64))
    }

    pub(super) fn count_usage(&self) -> Usage {
        let Space { unclaimed, held, pool, total } = &self.space;
        let free = unclaimed.load(Relaxed).saturating_add_unsigned(held.load(Relaxed));
        let free_blocks = u64::try_from(free).unwrap_or(0).min(*total);
        let available_blocks = free_blocks.saturating_sub(*pool);

        let inode_blocks = self.inode_blocks.load(Relaxed).saturating_add(available_blocks);
        let inodes = inode_blocks.saturating_mul(self.layout.inodes_per_block().into());
        let free_inodes = inodes.saturating_sub(self.inodes.load(Relaxed));
        Usage { blocks: *total, free_blocks, available_blocks, inodes, free_inodes }
    }
}
