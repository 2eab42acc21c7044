// SPDX-License-Identifier: GPL-2.0

//! Metadata blocks in the buffer cache.
//!
//! A buffer has two locks of ours, both bits of its state. `LENT` spins and guards the bytes. It is
//! innermost, so that jbd2 can take it under its own spinning locks to seal a block. `CLAIMED` sleeps
//! and keeps a change to a block apart from its being forgotten, which would pull the journal's records
//! from under the change. The kernel's own buffer lock lies between the two.

use core::{marker::PhantomData, ptr::NonNull, slice};

use kernel::{error::to_result, types::ScopeGuard};

use super::{c, prelude::*, BlockDevice};

const LENT: c_int = c::BH_JBDPrivateStart;
const CLAIMED: c_int = LENT + 1;

/// A reference to a block in the cache.
///
/// # Invariants
///
/// We own a count of the buffer head, which keeps its `b_size` bytes at `b_data` in place. Outside this
/// module they have been initialised.
pub(crate) struct Buffer<'a>(NonNull<c::buffer_head>, PhantomData<&'a BlockDevice>);

impl BlockDevice {
    /// The buffer of a block, whatever it holds.
    fn get(&self, block: u64) -> Result<Buffer<'_>> {
        let flags = c::GFP_NOFS | c::__GFP_MOVABLE | c::__GFP_NOFAIL;
        // SAFETY: The device is open, and the size is the one that it was set to.
        let raw = unsafe { c::bdev_getblk(self.raw(), block, self.block_size(), flags) };
        // There is none for a block beyond the end of the device.
        Ok(Buffer(NonNull::new(raw).ok_or(EIO)?, PhantomData))
    }

    /// The buffer of a block if the cache has one, whatever it holds.
    pub(super) fn find(&self, block: u64) -> Option<Buffer<'_>> {
        // SAFETY: The device is open, and the size is the one that it was set to.
        let raw = unsafe { c::__find_get_block_nonatomic(self.raw(), block, self.block_size()) };
        Some(Buffer(NonNull::new(raw)?, PhantomData))
    }

    /// Reads a block through the cache.
    #[inline]
    pub(crate) fn read(&self, block: u64) -> Result<Buffer<'_>> {
        let buffer = self.get(block)?;
        if !buffer.has(c::BH_Uptodate) {
            buffer.fetch()?;
        }
        Ok(buffer)
    }

    /// Starts reading `blocks` into the cache.
    pub(crate) fn read_ahead(&self, blocks: core::ops::Range<u64>) {
        let mut plug = c::blk_plug::default();
        // SAFETY: The device is open, and the plug is finished by the same thread before it moves.
        unsafe {
            c::blk_start_plug(&mut plug);
            for block in blocks {
                c::__breadahead(self.raw(), block, self.block_size());
            }
            c::blk_finish_plug(&mut plug);
        }
    }

    /// The buffer of a block whose content does not matter, and whether it holds zeros.
    pub(crate) fn blank(&self, block: u64) -> Result<(Buffer<'_>, bool)> {
        let buffer = self.get(block)?;
        let zeroed = buffer.with_io_stopped(|| {
            let empty = !buffer.has(c::BH_Uptodate);
            if empty {
                buffer.lend_mut(|bytes| bytes.fill(0));
                buffer.set_uptodate();
            }
            empty
        });
        Ok((buffer, zeroed))
    }

    /// Writes one block and waits, leaving no valid copy in the cache.
    pub(crate) fn write_through(&self, block: u64, data: &[u8]) -> Result {
        if data.len() != self.block_size() as usize {
            return Err(EINVAL);
        }
        let buffer = self.get(block)?;
        let _claim = buffer.claim();
        // Only a damaged map offers a block that is live as metadata.
        if buffer.is_verified() {
            return Err(EUCLEAN);
        }
        // SAFETY: The buffer is valid. `bh_submit` takes it locked, and `bh_end_write` unlocks it.
        unsafe {
            c::shim_lock_buffer(buffer.raw());
            buffer.lend_mut(|bytes| bytes.copy_from_slice(data));
            c::bh_submit(buffer.raw(), c::REQ_OP_WRITE | c::REQ_SYNC, Some(c::bh_end_write));
            c::shim_wait_on_buffer(buffer.raw());
        }
        let written = buffer.has(c::BH_Uptodate);
        buffer.clear(c::BH_Uptodate);
        written.then_some(()).ok_or(EIO)
    }

    /// Drops the changes to a block that have not been written, on a volume with no journal.
    pub(crate) fn forget(&self, block: u64) {
        if let Some(buffer) = self.find(block) {
            buffer.with_io_stopped(|| buffer.clear(c::BH_Dirty));
            buffer.set_verified(false);
        }
    }
}

impl Buffer<'_> {
    pub(super) fn raw(&self) -> *mut c::buffer_head {
        self.0.as_ptr()
    }

    fn state(&self) -> *mut c_ulong {
        // SAFETY: The buffer is valid.
        unsafe { &raw mut (*self.raw()).b_state }
    }

    fn has(&self, bit: c_int) -> bool {
        // SAFETY: The buffer is valid.
        unsafe { c::shim_test_bit_acquire(bit, self.state()) }
    }

    fn clear(&self, bit: c_int) {
        // SAFETY: The buffer is valid, and this module clears no bit that is a lock.
        unsafe { c::shim_clear_bit(bit, self.state()) }
    }

    fn set_uptodate(&self) {
        // SAFETY: The buffer is valid.
        unsafe { c::shim_set_buffer_uptodate(self.raw()) }
    }

    /// Runs `work` while no read or write of the buffer is in flight.
    pub(super) fn with_io_stopped<R>(&self, work: impl FnOnce() -> R) -> R {
        // SAFETY: The buffer is valid.
        unsafe { c::shim_lock_buffer(self.raw()) };
        let result = work();
        // SAFETY: We locked it.
        unsafe { c::unlock_buffer(self.raw()) };
        result
    }

    #[cold]
    fn fetch(&self) -> Result {
        // SAFETY: The buffer is valid. `__bh_read` takes it locked, unlocks it and waits.
        unsafe {
            c::shim_lock_buffer(self.raw());
            // After a failed write the cache holds the only good copy, which a read would destroy.
            if self.has(c::BH_Uptodate) || self.has(c::BH_Write_EIO) {
                self.set_uptodate();
                c::unlock_buffer(self.raw());
                return Ok(());
            }
            self.set_verified(false);
            to_result(c::shim___bh_read(self.raw(), c::REQ_META | c::REQ_PRIO, true))
        }
    }

    /// Takes the `CLAIMED` lock until the result is dropped.
    pub(super) fn claim(&self) -> impl Sized + '_ {
        // SAFETY: The buffer is valid, and an uninterruptible wait returns with the bit taken.
        unsafe { c::shim_wait_on_bit_lock(self.state(), CLAIMED, c::TASK_UNINTERRUPTIBLE) };
        // SAFETY: We took the bit, and the borrow keeps the buffer.
        ScopeGuard::new(|| unsafe { c::shim_clear_and_wake_up_bit(CLAIMED, self.state()) })
    }

    /// Lends the bytes for changing, and does nothing to get them written.
    #[inline]
    pub(super) fn lend_mut<R>(&self, change: impl FnOnce(&mut [u8]) -> R) -> R {
        // SAFETY: The buffer is valid, and `b_data` is its own bytes.
        unsafe { lend(self.raw(), (*self.raw()).b_data, change) }
    }

    /// Which block this is.
    pub(crate) fn number(&self) -> u64 {
        // SAFETY: The buffer is valid, and its number is fixed while it has references.
        unsafe { (*self.raw()).b_blocknr }
    }

    /// Lends the bytes to `look`, which must not sleep or reach another buffer.
    #[inline]
    pub(crate) fn view<R>(&self, look: impl FnOnce(&[u8]) -> R) -> R {
        self.lend_mut(|bytes| look(bytes))
    }

    /// Lends the bytes to `change` as [`Self::view`] does, and has them written in due course, on a
    /// volume with no journal.
    pub(crate) fn edit<R>(&self, change: impl FnOnce(&mut [u8]) -> R) -> R {
        self.with_io_stopped(|| {
            let result = self.lend_mut(change);
            // A write that failed has cleared this.
            self.set_uptodate();
            // SAFETY: The buffer is valid and up to date.
            unsafe { c::mark_buffer_dirty(self.raw()) };
            result
        })
    }

    /// Whether the filesystem has checked the bytes since they were read.
    pub(crate) fn is_verified(&self) -> bool {
        self.has(c::BH_Verified)
    }

    /// Records whether the filesystem has checked the bytes.
    pub(crate) fn set_verified(&self, verified: bool) {
        if verified {
            // SAFETY: The buffer is valid, and the bit is the filesystem's.
            unsafe { c::shim_set_bit(c::BH_Verified, self.state()) }
        } else {
            self.clear(c::BH_Verified);
        }
    }
}

impl Drop for Buffer<'_> {
    fn drop(&mut self) {
        // SAFETY: We own a count.
        unsafe { c::__brelse(self.raw()) }
    }
}

/// Lends a buffer's bytes under its `LENT` lock.
///
/// # Safety
///
/// `buffer` is valid, and `data` is an address of its bytes.
#[inline]
pub(super) unsafe fn lend<R>(
    buffer: *mut c::buffer_head,
    data: *mut u8,
    borrower: impl FnOnce(&mut [u8]) -> R,
) -> R {
    // SAFETY: Every reference to the bytes is made here, under the lock. The block layer writes to them
    // only when they are not up to date, and so before anybody is lent them.
    unsafe {
        let state = &raw mut (*buffer).b_state;
        c::shim_bit_spin_lock(LENT, state);
        let result = borrower(slice::from_raw_parts_mut(data, (*buffer).b_size));
        c::shim_bit_spin_unlock(LENT, state);
        result
    }
}
