// SPDX-License-Identifier: GPL-2.0

//! A mounted volume: its transactions, and its passage between read-only and writable.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use kernel::seq_file::SeqFile;

use super::{
    health::{Health, State},
    node::Node,
    open::Findings,
    options::{Options, Settings},
    store::{Store, Transaction},
    Cse451fs, Inode,
};
use crate::{
    disk::{self, classic, v2, Credits, Device, Engine, Ino, Transaction as _, Work},
    vfs::{prelude::*, support, FileSystem, Remount, Statistics, SuperBlock},
};

/// An engine that the module mounts.
pub(crate) trait Volume: Engine<Device = Store> + 'static {
    /// Records that the volume needs fsck.
    fn record_damage(&self, _: &Transaction<'_>) -> disk::Result {
        Ok(())
    }
}

impl Volume for classic::Volume<Store> {}

impl Volume for v2::Volume<Store> {
    fn record_damage(&self, tx: &Transaction<'_>) -> disk::Result {
        self.mark_damaged(tx)
    }
}

/// The state of a mounted volume.
pub(crate) struct Mount<E> {
    pub(super) engine: E,
    pub(super) settings: Settings,
    pub(super) health: Health,
    findings: Findings,
    /// Whether the volume is open for writing, or was when it failed.
    in_use: AtomicBool,
    frozen: AtomicBool,
    /// Whether damage has been met that the disk has no record of.
    pub(super) unrecorded_damage: AtomicBool,
}

impl<E: Volume> Mount<E> {
    /// A volume that is read-only so far.
    pub(super) fn new(engine: E, options: &Options, findings: Findings) -> Self {
        let settings = Settings::new(options);
        let mount = Self {
            engine,
            settings,
            health: Health::read_only(),
            findings,
            in_use: AtomicBool::new(false),
            frozen: AtomicBool::new(false),
            unrecorded_damage: AtomicBool::new(false),
        };
        mount.apply_commit_interval();
        if mount.is_suspect() {
            let advice = "the volume was damaged or not unmounted cleanly: run fsck.cse451fs";
            mount.store().device.log(format_args!("{advice}"));
        }
        mount
    }

    pub(super) fn store(&self) -> &Store {
        self.engine.device()
    }

    pub(super) fn is_in_use(&self) -> bool {
        self.in_use.load(Relaxed)
    }

    /// Runs `body` in a transaction sized for `work`.
    #[inline]
    pub(super) fn transact<R>(
        &self,
        work: Work,
        body: impl FnOnce(&Transaction<'_>) -> disk::Result<R>,
    ) -> Result<R> {
        self.transact_within(self.engine.credits(work), body)
    }

    /// Runs `body` in a transaction. If a fault cuts it short, nothing of it commits.
    #[inline]
    pub(super) fn transact_within<R>(
        &self,
        credits: Credits,
        body: impl FnOnce(&Transaction<'_>) -> disk::Result<R>,
    ) -> Result<R> {
        self.check(true)?;
        let tx = self.report(self.store().begin(credits))?;
        let value = body(&tx).map_err(|error| self.on_error(error, tx.has_changed()))?;
        self.report(tx.end()).map(|()| value)
    }

    /// Runs `attempt`, and again if it lacked space and some could be freed. No folio may be locked.
    #[inline]
    pub(super) fn with_room<R>(sb: &SuperBlock<Self>, mut attempt: impl FnMut() -> Result<R>) -> Result<R> {
        let mut failures = 0;
        loop {
            match attempt() {
                Err(ENOSPC) if Self::free_held_space(sb, failures) => failures += 1,
                result => return result,
            }
        }
    }

    /// Frees what reservations hold beyond their need, and what waits for a commit. Says whether that
    /// is worth doing after so many earlier tries.
    #[cold]
    pub(super) fn free_held_space(sb: &SuperBlock<Self>, tries: u32) -> bool {
        if tries >= 2 || sb.data().check(true).is_err() {
            return false;
        }
        sb.write_all_files();
        sb.data().commit().is_ok()
    }

    /// Commits the running transaction, if there is a journal, and waits.
    pub(super) fn commit(&self) -> Result {
        self.store().journal.as_ref().map_or(Ok(()), |journal| journal.commit())
    }

    /// Makes the transaction `id`, or every one, durable, and `with_data` what has been written to files.
    pub(super) fn make_durable(&self, id: Option<u32>, with_data: bool) -> Result {
        match self.health.get() {
            State::Writable => {}
            State::ShutDown => return Err(EIO),
            State::Failed if self.is_in_use() => return Err(EROFS),
            State::ReadOnly | State::Failed => return Ok(()),
        }
        let Store { journal, device, .. } = self.store();
        let result = match journal {
            Some(journal) => journal.make_durable(id.unwrap_or_else(|| journal.latest()), with_data),
            None => device.write_buffers().and_then(|()| device.flush()),
        };
        // After a failed write or flush, nobody knows how the disk differs from the cache.
        result.inspect_err(|&error| self.fail(error))
    }

    fn apply_commit_interval(&self) {
        if let Some(journal) = &self.store().journal {
            journal.set_commit_interval(self.settings.commit_seconds());
        }
    }

    /// Whether the volume is known to need fsck.
    pub(super) fn is_suspect(&self) -> bool {
        self.engine.needs_check() || self.last_met_damage()
    }

    fn last_met_damage(&self) -> bool {
        self.findings
            .journal_error
            .is_some_and(|code| code == EUCLEAN.to_errno() || code == EBADMSG.to_errno())
    }

    /// Marks the volume for fsck if it has met damage and carried on.
    fn record_damage(&self) -> Result {
        let writable = self.health.get() == State::Writable && !self.frozen.load(Relaxed);
        if writable && self.unrecorded_damage.swap(false, Relaxed) {
            self.transact(Work::Inode, |tx| self.engine.record_damage(tx))?;
            self.commit()?;
        }
        Ok(())
    }

    /// Makes a read-only volume writable, and finishes what a crash interrupted.
    pub(super) fn start_writing(sb: &SuperBlock<Self>) -> Result {
        let this = sb.data();
        if !this.health.allow_writes() {
            return Err(EROFS);
        }
        this.in_use.store(true, Relaxed);
        let start = || {
            this.set_in_use(true)?;
            if let Some(journal) =
                this.store().journal.as_ref().filter(|_| this.findings.journal_error.is_some())
            {
                this.unrecorded_damage.fetch_or(this.last_met_damage(), Relaxed);
                this.record_damage()?;
                journal.clear_error()?;
            }
            Self::recover_orphans(sb)
        };
        start().inspect_err(|&error| this.fail(error))
    }

    /// Leaves the device clean, and the volume read-only.
    fn stop_writing(&self) -> Result {
        let result = if self.health.get() == State::Writable { self.set_in_use(false) } else { Ok(()) };
        if self.health.degrade(State::ReadOnly) == State::Writable {
            self.in_use.store(false, Relaxed);
        }
        result
    }

    /// Tells the disk whether to expect changes. If not, everything is written to its home.
    fn set_in_use(&self, in_use: bool) -> Result {
        self.record_damage()?;
        match &self.store().journal {
            Some(_) if in_use => Ok(()),
            Some(journal) => journal.checkpoint().inspect_err(|&error| self.fail(error)),
            None => {
                // The mark that says "clean" must not reach the disk before what it vouches for.
                if !in_use {
                    self.make_durable(None, true)?;
                }
                self.transact(Work::Inode, |tx| self.engine.set_in_use(tx, in_use))?;
                self.make_durable(None, true)
            }
        }
    }

    /// Frees the files that were deleted while open, and finishes the truncations that were under way.
    fn recover_orphans(sb: &SuperBlock<Self>) -> Result {
        let this = sb.data();
        let mut from = Ino(0);
        while let Some(ino) = this.report(this.engine.next_orphan(from))? {
            // An inode with no links is freed as this reference to it goes.
            let inode = Self::load_inode(sb, ino, || this.engine.load(ino))?;
            if inode.links() > 0 {
                inode.cut(&inode.lock(true)?.quiet(), None)?;
            }
            from = Ino(ino.0.checked_add(1).ok_or(EUCLEAN)?);
            support::reschedule();
        }
        this.check(true)
    }
}

impl<E: Volume> FileSystem for Mount<E> {
    type Type = Cse451fs;
    type Inode = Node<E>;

    fn statistics(&self) -> Statistics {
        let disk::Usage { blocks, free_blocks, available_blocks, inodes, free_inodes } = self.engine.usage();
        let name_len = self.engine.limits().name_len;
        Statistics { blocks, free_blocks, available_blocks, inodes, free_inodes, name_len }
    }

    fn show_options(&self, file: &SeqFile) {
        self.settings.show(file);
        match self.health.get() {
            State::Failed => file.call_printf(format_args!(",emergency_ro")),
            State::ShutDown => file.call_printf(format_args!(",shutdown")),
            State::Writable | State::ReadOnly => {}
        }
    }

    fn sync(sb: &SuperBlock<Self>, wait: bool) -> Result {
        // The data is still to be written, and its allocation would need a second commit.
        if wait {
            sb.data().record_damage()?;
            sb.data().make_durable(None, true)?;
        }
        Ok(())
    }

    fn remount(sb: &SuperBlock<Self>, options: &Options, request: &Remount) -> Result {
        let this = sb.data();
        if options.format.is_some_and(|format| format != this.engine.limits().format)
            || options.no_recovery && !this.settings.no_recovery()
        {
            return Err(request.refuse(EINVAL, format_args!("a remount cannot change format or norecovery")));
        }
        match (request.read_only, this.health.get()) {
            // A volume that fails here is read-only all the same.
            (true, _) => drop(this.stop_writing()),
            (false, State::Writable) => {}
            (false, State::ReadOnly) => match this.findings.write_ban {
                Some(reason) => {
                    return Err(request.refuse(EROFS, format_args!("{reason}: it stays read-only")))
                }
                None => Self::start_writing(sb)?,
            },
            (false, State::Failed | State::ShutDown) => {
                let why = format_args!("the volume has failed: unmount it and run fsck.cse451fs");
                return Err(request.refuse(EROFS, why));
            }
        }
        this.settings.update(options);
        this.apply_commit_interval();
        Ok(())
    }

    fn freeze(sb: &SuperBlock<Self>) -> Result {
        sb.data().check(true)?;
        sb.data().set_in_use(false).map(|()| sb.data().frozen.store(true, Relaxed))
    }

    fn thaw(sb: &SuperBlock<Self>) -> Result {
        sb.data().frozen.store(false, Relaxed);
        // An error would leave the volume frozen, and a volume that has failed has nothing to record.
        let _ = sb.data().set_in_use(true);
        Ok(())
    }

    fn shut_down(sb: &SuperBlock<Self>) {
        sb.data().stop();
    }

    fn unmount(sb: &SuperBlock<Self>) {
        // A failure has been logged, and the volume stays marked as in use.
        let _ = sb.data().stop_writing();
    }

    fn times_changed(inode: &Inode<E>) {
        inode.store_times();
    }

    fn evict(inode: &Inode<E>) {
        inode.retire();
    }
}
