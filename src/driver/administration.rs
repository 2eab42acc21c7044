// SPDX-License-Identifier: GPL-2.0

//! What reaches a volume other than by a path: file handles, its label, and trimming.

use super::{health::State, Inode, Mount, Volume};
use crate::{
    disk::{self, namespace::Handle, BlockNo, Ino, Work},
    vfs::{prelude::*, support, Administration, Export, InodeRef, SuperBlock, Trim},
};

impl<E: Volume> Mount<E> {
    /// Fails unless what the maps show as free is free on the disk, and will stay so after a replay.
    fn check_maps(&self) -> Result {
        self.check(false)?;
        let aborted = self.store().journal.as_ref().is_some_and(|journal| journal.is_aborted());
        if aborted || self.health.get() == State::Failed || self.settings.no_recovery() {
            return Err(EROFS);
        }
        (!self.is_suspect()).then_some(()).ok_or(EUCLEAN)
    }

    /// The inode with a number that may be out of date, if it has links and passes `wanted`.
    fn find_untrusted(
        sb: &SuperBlock<Self>,
        ino: Ino,
        wanted: impl Fn(u32) -> bool,
    ) -> Result<InodeRef<'_, Self>> {
        sb.data().check(false)?;
        // An inode that is not wanted must stay out of memory: it may be one that is just being made.
        let inode = Self::load_inode(sb, ino, || {
            let inode = sb.data().engine.load_untrusted(ino)?;
            let usable = inode.attributes.links > 0 && wanted(inode.attributes.generation);
            usable.then_some(inode).ok_or(disk::Error::Stale)
        })?;
        wanted(inode.generation()).then_some(inode).ok_or(ESTALE)
    }
}

impl<E: Volume> Export for Mount<E> {
    fn find(sb: &SuperBlock<Self>, ino: u64, generation: u32) -> Result<InodeRef<'_, Self>> {
        Self::find_untrusted(sb, Ino(ino), |found| found == generation)
    }

    fn parent(dir: &Inode<E>) -> Result<InodeRef<'_, Self>> {
        // The lock keeps the directory in its parent, whose number can then not pass to a new inode.
        let _held = dir.lock_shared(true)?;
        // A directory that has been removed may outlive its parent.
        if dir.links() == 0 {
            return Err(ESTALE);
        }
        let parent = dir.fs().report(dir.view(|inode| dir.engine().parent(inode)))?;
        let parent = Self::find_untrusted(dir.sb(), parent, |_| true)?;
        parent.is_dir().then_some(parent).ok_or(ESTALE)
    }
}

impl<E: Volume> Administration for Mount<E> {
    fn label(sb: &SuperBlock<Self>, label: &mut [u8]) -> Result {
        sb.data().report(sb.data().engine.label(label)).map(drop)
    }

    fn set_label(sb: &SuperBlock<Self>, label: &[u8]) -> Result {
        let this = sb.data();
        this.transact(Work::Inode, |tx| this.engine.set_label(tx, label))?;
        // Programs that look for a label read the superblock itself, not the journal.
        this.store().journal.as_ref().map_or(Ok(()), |journal| journal.checkpoint())
    }

    fn trim(sb: &SuperBlock<Self>, request: &Trim) -> Result<u64> {
        let this = sb.data();
        this.check_maps()?;
        if !E::JOURNALED || this.store().device.is_read_only() {
            return Err(if E::JOURNALED { EROFS } else { EOPNOTSUPP });
        }
        let size = u64::from(this.engine.limits().block_size).max(1);
        let shortest = request.shortest.div_ceil(size).max(1);
        let (mut from, to) =
            (request.range.start.div_ceil(size), (request.range.end / size).min(this.store().blocks));
        if request.range.start / size >= this.store().blocks
            || request.range.end - request.range.start < size
            || shortest > this.store().blocks
        {
            return Err(EINVAL);
        }
        // What was freed a moment ago is free only once that has been committed.
        this.commit()?;
        let mut total = 0u64;
        while from < to {
            support::check_killed()?;
            this.check_maps()?;
            let (trimmed, next) = this.report(this.engine.trim(BlockNo(from), BlockNo(to), shortest))?;
            total = total.saturating_add(trimmed.saturating_mul(size));
            from = next.0.max(from + 1);
        }
        Ok(total)
    }
}
