// SPDX-License-Identifier: GPL-2.0

//! Small services of the kernel that its crate does not wrap.

use kernel::{alloc::Flags, prelude::*};

use super::c;

/// The largest allocation that may be told not to fail.
const SMALL: usize = 128 << 10;

/// Flags for allocating `bytes` where reclaim must not come back into a filesystem. A small
/// allocation waits for memory and does not fail, because a transaction cannot be rolled back.
pub(crate) fn no_fs(bytes: usize) -> Flags {
    let bits = if bytes <= SMALL { c::GFP_NOFS | c::__GFP_NOFAIL } else { c::GFP_NOFS };
    // SAFETY: `Flags` is a structure of one `u32`, the GFP bits, and `transmute` checks that the sizes
    // agree. The kernel crate has no constructor for these bits.
    unsafe { core::mem::transmute::<u32, Flags>(bits) }
}

/// Continues a CRC-32C, inverting neither input nor result.
pub(crate) fn crc32c(state: u32, bytes: &[u8]) -> u32 {
    // SAFETY: The pointer and length are a slice's.
    unsafe { c::crc32c(state, bytes.as_ptr().cast(), bytes.len()) }
}

/// The CPU that this task was on a moment ago.
pub(crate) fn current_cpu() -> u32 {
    // SAFETY: It has no requirements.
    unsafe { c::shim_current_cpu() }
}

/// Lets other tasks run if they are due.
pub(crate) fn reschedule() {
    // SAFETY: It has no requirements.
    unsafe { c::shim_cond_resched() };
}

/// Fails if this task is being killed.
pub(crate) fn check_killed() -> Result {
    // SAFETY: The current task is alive.
    match unsafe { c::shim_fatal_signal_pending(c::get_current()) } {
        0 => Ok(()),
        _ => Err(EINTR),
    }
}

/// Whether this task is reclaiming memory.
pub(super) fn is_reclaiming() -> bool {
    // SAFETY: The current task is alive, and only it changes its flags.
    unsafe { (*c::get_current()).flags & c::PF_MEMALLOC != 0 }
}

/// Whether a log line that could repeat without end may be printed now.
pub(crate) fn log_allowed() -> bool {
    // SAFETY: It has no requirements.
    unsafe { c::shim_log_allowed() }
}

/// Stops the machine, for an administrator who has asked for that.
pub(crate) fn halt(reason: &CStr) -> ! {
    // SAFETY: The format takes one string.
    unsafe { c::panic(c"%s\n".as_char_ptr(), reason.as_char_ptr()) }
}

/// Whether the current task may administer the system.
pub(super) fn is_administrator() -> bool {
    // SAFETY: It has no requirements.
    unsafe { c::capable(c::CAP_SYS_ADMIN) }
}
