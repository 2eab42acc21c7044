// SPDX-License-Identifier: GPL-2.0

//! Types that prove that the VFS's locks on an inode are held, and what each allows.

use core::ops::{Deref, Range};

use kernel::{
    error::{from_err_ptr, to_result},
    page::PAGE_SHIFT,
    prelude::*,
    types::NotThreadSafe,
};

use super::{c, iomap, to_offset, Extents, FileSystem, Inode};

/// An inode whose `i_rwsem` this thread holds, shared at least.
pub(crate) struct Held<'a, T: FileSystem> {
    inode: &'a Inode<T>,
    /// How to release the lock, unless the VFS took it.
    release: Option<unsafe extern "C" fn(*mut c::rw_semaphore)>,
    _thread: NotThreadSafe,
}

/// An inode whose `i_rwsem` this thread holds exclusively.
pub(crate) struct Locked<'a, T: FileSystem>(Held<'a, T>);

/// A locked file that no page fault, read or direct I/O is touching: its blocks may be taken away.
pub(crate) struct Quiet<'a, T: FileSystem>(&'a Locked<'a, T>);

impl<T: FileSystem> Inode<T> {
    fn semaphore(&self) -> *mut c::rw_semaphore {
        // SAFETY: The inode is valid.
        unsafe { &raw mut (*self.raw()).i_rwsem }
    }

    /// Locks the inode for sharing. Without `wait`, a busy lock is `EAGAIN`.
    pub(crate) fn lock_shared(&self, wait: bool) -> Result<Held<'_, T>> {
        // SAFETY: The semaphore is initialised.
        unsafe {
            if wait {
                c::down_read(self.semaphore());
            } else if c::down_read_trylock(self.semaphore()) == 0 {
                return Err(EAGAIN);
            }
        }
        Ok(Held { inode: self, release: Some(c::up_read), _thread: NotThreadSafe::default() })
    }

    /// Locks the inode exclusively. Without `wait`, a busy lock is `EAGAIN`.
    pub(crate) fn lock(&self, wait: bool) -> Result<Locked<'_, T>> {
        // SAFETY: The semaphore is initialised.
        unsafe {
            if wait {
                c::down_write(self.semaphore());
            } else if c::down_write_trylock(self.semaphore()) == 0 {
                return Err(EAGAIN);
            }
        }
        Ok(Locked(Held { inode: self, release: Some(c::up_write), _thread: NotThreadSafe::default() }))
    }

    /// Makes the next store to the folio at the `old` end of a file fault. The file has just grown over a hole.
    ///
    /// A write fault reserves space up to the end of the file, and then maps all of the folio if the end has
    /// meanwhile moved past it. The kernel's own `pagecache_isize_extended` minds only the last page.
    pub(super) fn protect_old_end(&self, old: u64) {
        let Some(last) = old.checked_sub(1) else { return };
        // SAFETY: The mapping is valid. The folio is held and locked until we let go of it.
        unsafe {
            let found = c::shim_filemap_lock_folio(self.mapping(), (last >> PAGE_SHIFT) as usize);
            let Ok(folio) = from_err_ptr(found) else { return };
            let straddles = c::shim_folio_pos(folio) as u64 + c::shim_folio_size(folio) as u64 > old;
            if straddles && c::shim_folio_mkclean(folio) != 0 {
                c::folio_mark_dirty(folio);
            }
            c::folio_unlock(folio);
            c::shim_folio_put(folio);
        }
    }

    /// Starts writing the file's dirty pages.
    pub(crate) fn start_writeback(&self) {
        // SAFETY: The mapping is valid. Errors stay in it for `fsync` to report.
        unsafe { c::filemap_flush(self.mapping()) };
    }

    /// Writes the dirty pages that touch `range`, and waits for them.
    pub(crate) fn write_and_wait(&self, range: Range<u64>) -> Result {
        if range.is_empty() {
            return Ok(());
        }
        let (first, last) = (to_offset(range.start), to_offset(range.end - 1));
        // SAFETY: The mapping is valid.
        to_result(unsafe { c::filemap_write_and_wait_range(self.mapping(), first, last) })
    }
}

impl<'a, T: FileSystem> Held<'a, T> {
    /// # Safety
    ///
    /// `inode` is a ready inode of `T` whose `i_rwsem` this thread holds throughout `'a`.
    pub(super) unsafe fn assume(inode: *mut c::inode) -> Self {
        // SAFETY: By the requirements.
        Self { inode: unsafe { Inode::from_raw(inode) }, release: None, _thread: NotThreadSafe::default() }
    }
}

impl<T: FileSystem> Drop for Held<'_, T> {
    fn drop(&mut self) {
        if let Some(release) = self.release {
            // SAFETY: This thread took the lock in the way that `release` undoes.
            unsafe { release(self.inode.semaphore()) }
        }
    }
}

impl<T: FileSystem> Locked<'_, T> {
    /// # Safety
    ///
    /// As for [`Held::assume`], and the lock is held exclusively.
    pub(super) unsafe fn assume(inode: *mut c::inode) -> Self {
        // SAFETY: By the requirements.
        Self(unsafe { Held::assume(inode) })
    }

    /// Waits for the direct I/O that is in flight. No more can start.
    pub(crate) fn drain_direct_io(&self) {
        // SAFETY: The inode is valid.
        unsafe { c::inode_dio_wait(self.raw()) }
    }

    /// Shuts out everything that could bring pages in or reach the file's blocks.
    pub(crate) fn quiet(&self) -> Quiet<'_, T> {
        self.drain_direct_io();
        // SAFETY: The semaphore is initialised.
        unsafe { c::down_write(&raw mut (*self.mapping()).invalidate_lock) };
        Quiet(self)
    }
}

impl<T: Extents> Quiet<'_, T> {
    /// Sets the size that programs see, and drops the pages beyond it.
    pub(crate) fn set_size(&self, size: u64) {
        let old = self.size();
        // SAFETY: We hold the locks that truncation needs.
        unsafe { c::truncate_setsize(self.raw(), to_offset(size)) };
        if size > old {
            self.protect_old_end(old);
        }
    }

    /// Writes zeros through the page cache over what is not a hole in `range`, and says whether there
    /// was any. The range starts within the file.
    pub(crate) fn zero(&self, range: Range<u64>) -> Result<bool> {
        if range.is_empty() || !self.is_file() {
            return Ok(false);
        }
        let (start, len) = (to_offset(range.start), to_offset(range.end - range.start));
        let (mapping, writing) = (iomap::Table::<T>::MAPPING, iomap::Table::<T>::WRITING);
        let mut zeroed = false;
        // SAFETY: It is a regular file of `T`, and we hold the locks that zeroing needs.
        to_result(unsafe {
            c::iomap_zero_range(self.raw(), start, len, &mut zeroed, mapping, writing, core::ptr::null_mut())
        })?;
        Ok(zeroed)
    }

    /// Writes back every folio that touches `range`, and drops it from the cache.
    pub(crate) fn evacuate(&self, range: Range<u64>) -> Result {
        if range.is_empty() {
            return Ok(());
        }
        self.write_and_wait(range.clone())?;
        let page = |position: u64| (to_offset(position) >> PAGE_SHIFT) as usize;
        // SAFETY: The mapping is valid.
        to_result(unsafe {
            c::invalidate_inode_pages2_range(self.mapping(), page(range.start), page(range.end - 1))
        })
    }
}

impl<T: FileSystem> Drop for Quiet<'_, T> {
    fn drop(&mut self) {
        // SAFETY: This thread took the lock in `quiet`.
        unsafe { c::up_write(&raw mut (*self.mapping()).invalidate_lock) }
    }
}

impl<T: FileSystem> Deref for Held<'_, T> {
    type Target = Inode<T>;

    fn deref(&self) -> &Inode<T> {
        self.inode
    }
}

impl<'a, T: FileSystem> Deref for Locked<'a, T> {
    type Target = Held<'a, T>;

    fn deref(&self) -> &Held<'a, T> {
        &self.0
    }
}

impl<'a, T: FileSystem> Deref for Quiet<'a, T> {
    type Target = Locked<'a, T>;

    fn deref(&self) -> &Locked<'a, T> {
        self.0
    }
}
