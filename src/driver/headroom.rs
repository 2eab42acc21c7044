// SPDX-License-Identifier: GPL-2.0

//! Unwritten blocks past the end of a file that is synced piece by piece, as a log is.
//!
//! An append into them changes only the inode, so its commit leaves the group's header and bitmap out. They
//! are freed when the file is closed. After a crash they stay until it is truncated.

use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::{Inode, Volume};
use crate::{
    disk::{Funding, Span, Work},
    vfs::Backing,
};

/// So many small appends make a file a log.
const APPENDS: u8 = 8;
/// The count of a file that has been given headroom.
const GRANTED: u8 = APPENDS + 1;
const SMALL_BYTES: u64 = 32 << 10;
const MOST_BYTES: u64 = 256 << 10;

/// Counts a file's small appends.
#[derive(Default)]
pub(super) struct Headroom(AtomicU8);

impl<E: Volume> Inode<E> {
    /// Hears that writeback has given blocks to `placed`.
    pub(super) fn keep_headroom(&self, placed: Span) {
        let (count, beyond) = (&self.data().headroom.0, self.beyond(self.size()));
        if !E::JOURNALED || placed.end != beyond.start || placed.len() > SMALL_BYTES >> self.block_bits() {
            return;
        }
        let one_more = |count| (count < APPENDS).then(|| count + 1);
        if count.fetch_update(Relaxed, Relaxed, one_more).is_ok() || !self.is_open_for_writing() {
            return;
        }
        let possible = Span { end: self.beyond(self.engine().limits().file_size).start, ..beyond };
        let len = placed.end.0.min(MOST_BYTES >> self.block_bits()).min(possible.len());
        // The file does as well without, and a fault has been reported.
        let _ = self.change(Work::Map, None, |tx, state| {
            // Blocks that `fallocate` has put there must not be taken for ours.
            let is_bare = len > 0 && count.load(Relaxed) >= APPENDS && {
                let found = self.describe(state, possible)?;
                found.backing == Backing::Hole && self.blocks(&found.range).end >= possible.end
            };
            if is_bare {
                self.allocate(tx, state, Span::new(beyond.start, len), Funding::Available)?;
                count.store(GRANTED, Relaxed);
            }
            Ok(())
        });
    }

    /// Whether there may be headroom to give back.
    pub(super) fn has_headroom(&self) -> bool {
        self.data().headroom.0.load(Relaxed) == GRANTED
    }

    /// Frees the headroom, and starts the count again. The file is locked.
    pub(super) fn drop_headroom(&self) -> kernel::error::Result {
        // The state's lock orders this with a grant.
        let state = self.data().state.lock();
        let was_granted = self.data().headroom.0.swap(0, Relaxed) == GRANTED;
        drop(state);
        if was_granted {
            self.unmap(self.beyond(self.size()))?;
        }
        Ok(())
    }
}
