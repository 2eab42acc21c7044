// SPDX-License-Identifier: GPL-2.0

//! The system calls that neither std nor rustix offers in a safe form.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};

use rustix::fs::{seek, SeekFrom};
use rustix::io::Errno;
use rustix::ioctl::opcode::{none, read_write, write};
use rustix::ioctl::Opcode;
use rustix::mm::{madvise, mmap, munmap, Advice, MapFlags, ProtFlags};

/// `argument` must hold all that the request reads or writes.
fn ioctl(file: &File, request: Opcode, argument: &mut [u64]) -> io::Result<()> {
    // SAFETY: Each caller in this file passes as much as its request takes.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), request.into(), argument.as_mut_ptr()) };
    (result >= 0).then_some(()).ok_or_else(io::Error::last_os_error)
}

/// Has a loop device take the size of its file.
pub(crate) fn resize_loop(device: &File) -> io::Result<()> {
    ioctl(device, none(b'L', 7), &mut [])
}

pub(crate) fn trim(volume: &File) -> io::Result<()> {
    ioctl(volume, read_write::<[u64; 3]>(b'X', 121), &mut [0, u64::MAX, 0])
}

pub(crate) fn set_label(volume: &File) -> io::Result<()> {
    let mut label = [0; 32];
    label[0] = u64::from_le_bytes(*b"label\0\0\0");
    ioctl(volume, write::<[u64; 32]>(0x94, 50), &mut label)
}

/// Asks for the first 16 extents of a file.
pub(crate) fn map_extents(file: &File) -> io::Result<()> {
    let mut request = [0; 4 + 16 * 7];
    (request[1], request[3]) = (u64::MAX, 16);
    ioctl(file, read_write::<[u64; 4]>(b'f', 11), &mut request)
}

/// Opens an inode of generation 0 as the NFS server would.
pub(crate) fn open_by_number(volume: &File, ino: u64) -> io::Result<File> {
    const FILEID_INO64_GEN: u32 = 0x81;
    let handle = [12, FILEID_INO64_GEN, ino as u32, (ino >> 32) as u32, 0];
    // SAFETY: The kernel only reads the handle, and the descriptor that it returns is nobody else's.
    unsafe {
        match libc::syscall(libc::SYS_open_by_handle_at, volume.as_raw_fd(), &handle, libc::O_PATH) {
            ..0 => Err(io::Error::last_os_error()),
            file => Ok(File::from_raw_fd(file as i32)),
        }
    }
}

/// Takes a write fault on the page at `offset`, with an error where a store would get a signal.
pub(crate) fn dirty_page(file: &File, offset: u64) -> io::Result<()> {
    const LEN: usize = 4096;
    let (access, start) = (ProtFlags::READ | ProtFlags::WRITE, offset - offset % LEN as u64);
    // SAFETY: The mapping is new, and nothing but these calls uses it.
    unsafe {
        let page = mmap(std::ptr::null_mut(), LEN, access, MapFlags::SHARED, file, start)?;
        Ok(madvise(page, LEN, Advice::LinuxPopulateWrite).and(munmap(page, LEN))?)
    }
}

/// The runs of a file that are not holes.
pub(crate) fn data_runs(file: &File) -> impl Iterator<Item = io::Result<Range<u64>>> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let run = seek(file, SeekFrom::Data(end)).and_then(|start| {
            end = seek(file, SeekFrom::Hole(start))?;
            Ok(start..end)
        });
        (run != Err(Errno::NXIO)).then(|| Ok(run?))
    })
}
