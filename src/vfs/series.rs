// SPDX-License-Identifier: GPL-2.0

//! All that differs between the kernel series that we support. Kbuild sets `linux_7_2` for the older one.

use super::{c, directory, Operations};

/// The kernel's prelude, with every error that we use.
pub(crate) mod prelude {
    pub(crate) use kernel::prelude::*;

    #[cfg(linux_7_2)]
    macro_rules! errors {
        ($($name:ident)*) => {$(
            // SAFETY: An `Error` is a negative errno and nothing else. This series has no constant way to make one.
            pub(crate) const $name: Error = unsafe { core::mem::transmute(-(super::c::$name as c_int)) };
        )*};
    }

    #[cfg(linux_7_2)]
    errors!(EBADMSG EDEADLK ENAMETOOLONG ENODATA ENOTEMPTY EOPNOTSUPP ESHUTDOWN ESTALE EUCLEAN);
}

use prelude::*;

/// The `create` of a directory's operations.
pub(super) unsafe extern "C" fn create<T: Operations>(
    map: *mut c::mnt_idmap,
    dir: *mut c::inode,
    dentry: *mut c::dentry,
    mode: u16,
    #[cfg(linux_7_2)] _exclusive: bool,
) -> c_int {
    // SAFETY: By the contract.
    super::to_errno(unsafe { directory::Table::<T>::make(map, dir, dentry, (mode | c::S_IFREG, 0, &[])) })
}

/// Runs an initialiser.
///
/// # Safety
///
/// `slot` is valid and not initialised, and will not move.
pub(super) unsafe fn initialise<T>(slot: *mut T, init: impl PinInit<T>) {
    // SAFETY: By the requirements.
    unsafe {
        #[cfg(linux_7_2)]
        let Ok(()) = init.__pinned_init(slot);
        #[cfg(not(linux_7_2))]
        pin_init::raw_init(slot, init);
    }
}

/// Marks a folio as up to date, and with it each block that iomap keeps track of.
///
/// # Safety
///
/// The folio is locked, is in a file that uses iomap, and has been filled.
pub(super) unsafe fn mark_uptodate(folio: *mut c::folio) -> Result {
    // SAFETY: By the requirements.
    unsafe {
        // iomap's record of the blocks cannot be changed, but it can be dropped unless some are dirty.
        #[cfg(linux_7_2)]
        c::iomap_release_folio(folio, 0).then(|| c::shim_folio_mark_uptodate(folio)).ok_or(EIO)?;
        #[cfg(not(linux_7_2))]
        c::iomap_folio_mark_uptodate(folio);
    }
    Ok(())
}
