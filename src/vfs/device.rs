// SPDX-License-Identifier: GPL-2.0

//! The block device under a volume.

use core::{fmt, ops::Range};

use kernel::{error::to_result, fs::File, prelude::*, sync::aref::ARef};

use super::c;

/// A device with a fixed block size.
///
/// # Invariants
///
/// `_file` holds `raw` open, and `type_name` is a string that lives as long as the module.
#[derive(Clone)]
pub(crate) struct BlockDevice {
    raw: *mut c::block_device,
    block_bits: u32,
    type_name: *const c_char,
    _file: ARef<File>,
}

// SAFETY: Any thread may use or close a block device.
unsafe impl Send for BlockDevice {}
// SAFETY: The block layer and the buffer cache do their own locking.
unsafe impl Sync for BlockDevice {}

impl BlockDevice {
    /// # Safety
    ///
    /// `sb` is valid, and has its device open and its final block size.
    pub(super) unsafe fn of(sb: *mut c::super_block) -> Self {
        // SAFETY: By the requirements. The file is in no descriptor table, so nothing uses its position.
        unsafe {
            Self {
                raw: (*sb).s_bdev,
                block_bits: (*sb).s_blocksize_bits.into(),
                type_name: (*(*sb).s_type).name,
                _file: File::from_raw_file((*sb).s_bdev_file).into(),
            }
        }
    }

    pub(super) fn raw(&self) -> *mut c::block_device {
        self.raw
    }

    pub(super) fn block_size(&self) -> u32 {
        1 << self.block_bits
    }

    /// Whether the device refuses writes.
    pub(crate) fn is_read_only(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { c::shim_bdev_read_only(self.raw) != 0 }
    }

    /// Writes the dirty buffers and waits for them.
    pub(crate) fn write_buffers(&self) -> Result {
        // SAFETY: The device is open.
        to_result(unsafe { c::sync_blockdev(self.raw) })
    }

    /// Makes the writes that have completed durable.
    pub(crate) fn flush(&self) -> Result {
        // SAFETY: The device is open.
        to_result(unsafe { c::blkdev_issue_flush(self.raw) })
    }

    /// Tells the device that it may drop the content of `blocks`.
    pub(crate) fn discard(&self, blocks: Range<u64>) -> Result {
        let sectors = |blocks: u64| blocks.checked_mul(1 << (self.block_bits - 9)).ok_or(EINVAL);
        let (start, len) = (sectors(blocks.start)?, sectors(blocks.end.saturating_sub(blocks.start))?);
        // SAFETY: The device is open.
        to_result(unsafe { c::blkdev_issue_discard(self.raw, start, len, c::GFP_NOFS) })
    }

    /// Prints a line in the kernel log, after the names of the filesystem type and the device.
    pub(crate) fn log(&self, message: fmt::Arguments<'_>) {
        // SAFETY: By the invariants.
        unsafe { log(self.type_name, self.raw, message) }
    }
}

/// # Safety
///
/// `type_name` is a string, and `device` is open.
pub(super) unsafe fn log(
    type_name: *const c_char,
    device: *mut c::block_device,
    message: fmt::Arguments<'_>,
) {
    // SAFETY: The arguments are what `%s`, `%pg` and `%pA` take. The prefix is `KERN_WARNING`.
    unsafe { c::_printk(c"\x014%s (%pg): %pA\n".as_char_ptr(), type_name, device, &raw const message) };
}
