// SPDX-License-Identifier: GPL-2.0

//! An image file or a block device, which a writer has to itself.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::num::NonZeroU64;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::Path;

use rustix::fs::{Advice, FallocateFlags, FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use rustix::process::{Flock, FlockType};

use super::{check_range, write_zeros, Access, Storage};

/// An open image file or block device.
#[derive(Debug)]
pub struct Image {
    file: File,
    /// The byte of the file at which a partition starts.
    start: Option<u64>,
    size: u64,
    sector_size: Option<u32>,
}

fn busy(message: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::ResourceBusy, message.into())
}

impl Image {
    /// Opens `path`. Writing is refused, with [`ErrorKind::ResourceBusy`], while it is mounted, backs a
    /// loop device or is locked by another program. The errors do not repeat the path.
    pub fn open(path: &Path, access: Access) -> io::Result<Self> {
        let metadata = fs::metadata(path)?;
        let is_device = metadata.file_type().is_block_device();
        if !is_device && !metadata.is_file() {
            return Err(io::Error::new(ErrorKind::InvalidInput, "not an image file or a block device"));
        }
        let flags = match access {
            Access::Read => OFlags::RDONLY,
            // The kernel refuses this while the device or a partition of it is mounted, and then refuses mounts.
            Access::Write if is_device => OFlags::RDWR | OFlags::EXCL,
            Access::Write => OFlags::RDWR,
        };
        let mut file = match rustix::fs::open(path, flags | OFlags::CLOEXEC, Mode::empty()) {
            Err(Errno::BUSY) => return Err(busy("it is mounted or otherwise in use; unmount it first")),
            opened => File::from(opened?),
        };
        await_writer(&file);
        if access == Access::Write {
            refuse_loop_backing(Path::new("/sys/block"), &metadata)?;
            if is_device {
                // A write that failed while it was mounted is reported to the next sync, and is not ours.
                let _ = file.sync_data();
                let _ = rustix::fs::flock(&file, FlockOperation::NonBlockingLockExclusive);
            } else {
                lock_file(&file)?;
            }
        }
        let sector_size = is_device.then(|| rustix::fs::ioctl_blksszget(&file)).transpose()?;
        Ok(Self { size: file.seek(SeekFrom::End(0))?, file, start: None, sector_size })
    }

    /// Makes an empty image file, which must not exist, and opens it for writing.
    pub fn create(path: &Path) -> io::Result<Self> {
        let file = File::create_new(path)?;
        lock_file(&file)?;
        Ok(Self { file, start: None, size: 0, sector_size: None })
    }

    /// `size` bytes from `start` as an image of their own, which shares this one's lock.
    pub fn window(&self, start: u64, size: u64) -> io::Result<Self> {
        check_range(self.size, start, size)?;
        Ok(Self {
            file: self.file.try_clone()?,
            start: Some(self.at(start)),
            size,
            sector_size: self.sector_size,
        })
    }

    /// Where a [window](Self::window) starts in its file.
    pub fn start(&self) -> Option<u64> {
        self.start
    }

    fn at(&self, offset: u64) -> u64 {
        self.start.unwrap_or(0) + offset
    }

    /// Lengthens an image file with a hole, if it is shorter than `size`.
    pub fn grow(&mut self, size: u64) -> io::Result<()> {
        if self.start.is_some() {
            return check_range(self.size, 0, size);
        }
        if size > self.size {
            self.file.set_len(size)?;
            self.size = size;
        }
        Ok(())
    }

    /// The logical sector size of a block device. An image file has none.
    pub fn sector_size(&self) -> Option<u32> {
        self.sector_size
    }
}

/// Gives one of our tools a moment to finish writing. A FUSE mount is still doing so when `umount` returns.
fn await_writer(file: &File) {
    for _ in 0..100 {
        if rustix::fs::flock(file, FlockOperation::NonBlockingLockShared) != Err(Errno::WOULDBLOCK) {
            let _ = rustix::fs::flock(file, FlockOperation::Unlock);
            return;
        }
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
}

/// Takes the lock that our tools honour, and honours the record locks that QEMU takes.
fn lock_file(file: &File) -> io::Result<()> {
    let record_locked =
        matches!(rustix::process::fcntl_getlk(file, &Flock::from(FlockType::WriteLock)), Ok(Some(_)));
    // Any other failure means a filesystem without locks, where there is nothing to honour.
    if record_locked
        || rustix::fs::flock(file, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK)
    {
        return Err(busy("another program is using it; unmount it, or wait for that to finish"));
    }
    Ok(())
}

/// Refuses a file behind a loop device, mounted or not: the device has a cache of its own.
fn refuse_loop_backing(block_devices: &Path, image: &Metadata) -> io::Result<()> {
    for device in fs::read_dir(block_devices).into_iter().flatten().flatten() {
        let Ok(line) = fs::read(device.path().join("loop/backing_file")) else { continue };
        let backing = fs::metadata(OsStr::from_bytes(line.strip_suffix(b"\n").unwrap_or(&line)));
        if backing.is_ok_and(|backing| (backing.dev(), backing.ino()) == (image.dev(), image.ino())) {
            let device = Path::new("/dev").join(device.file_name());
            return Err(busy(format!(
                "it is in use by the loop device {0}; unmount that if it is mounted, and detach it with `losetup -d {0}`",
                device.display()
            )));
        }
    }
    Ok(())
}

impl Storage for Image {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        check_range(self.size, offset, bytes.len() as u64)?;
        self.file.read_exact_at(bytes, self.at(offset))
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        check_range(self.size, offset, bytes.len() as u64)?;
        self.file.write_all_at(bytes, self.at(offset))
    }

    fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        check_range(self.size, offset, len)?;
        let how =
            if self.sector_size.is_some() { FallocateFlags::ZERO_RANGE } else { FallocateFlags::PUNCH_HOLE };
        rustix::fs::fallocate(&self.file, how | FallocateFlags::KEEP_SIZE, self.at(offset), len)
            .or_else(|_| write_zeros(self, offset, len))
    }

    fn prefetch(&self, offset: u64, len: u64) {
        if let Some(len) = NonZeroU64::new(len) {
            // A hint that fails costs only time.
            let _ = rustix::fs::fadvise(&self.file, self.at(offset), Some(len), Advice::WillNeed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_behind_a_loop_device_is_refused_under_any_name() {
        let dir = tempfile::tempdir().unwrap();
        let at = |name: &str| dir.path().join(name);
        fs::write(at("an image"), "").unwrap();
        fs::write(at("another"), "").unwrap();
        fs::hard_link(at("an image"), at("alias")).unwrap();
        fs::create_dir_all(at("block/loop7/loop")).unwrap();
        fs::write(at("block/loop7/loop/backing_file"), format!("{}\n", at("an image").display())).unwrap();

        let check = |name| refuse_loop_backing(&at("block"), &fs::metadata(at(name)).unwrap());
        assert!(check("alias").unwrap_err().to_string().contains("losetup -d /dev/loop7"));
        check("another").unwrap();
    }
}
