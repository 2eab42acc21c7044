// SPDX-License-Identifier: GPL-2.0

//! A volume as FUSE sees it: its node numbers, its attributes, and the inodes that the kernel knows of.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use cse451fs_tools::files;
use cse451fs_tools::volume::Volume;
use disk::Error::{Invalid, NotFound, Unsupported};
use disk::{Attributes, Ino, Kind, Time};
use fuser::{FileAttr, FileType, INodeNo, Owner, ReplyDirectory, TimeOrNow};
use rustix::fs::FallocateFlags;

/// A volume that is mounted.
pub(crate) struct Served {
    pub(crate) volume: Volume,
    /// The requests since the last commit that may have changed it.
    pub(crate) changes: u64,
    /// How often the kernel has been told of each inode. Those are held, so that they outlive their names.
    told: HashMap<Ino, u64>,
}

fn to_system(time: Time) -> SystemTime {
    let whole = Duration::from_secs(time.seconds.unsigned_abs());
    let second = if time.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
    second.and_then(|second| second.checked_add(Duration::new(0, time.nanoseconds))).unwrap_or(UNIX_EPOCH)
}

pub(super) fn from_system(time: TimeOrNow) -> Time {
    let TimeOrNow::SpecificTime(time) = time else { return files::now() };
    let nanoseconds = time
        .duration_since(UNIX_EPOCH)
        .map_or_else(|before| -(before.duration().as_nanos() as i128), |after| after.as_nanos() as i128);
    Time {
        seconds: nanoseconds.div_euclid(1_000_000_000) as i64,
        nanoseconds: nanoseconds.rem_euclid(1_000_000_000) as u32,
    }
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
    }
}

impl Served {
    pub(crate) fn new(volume: Volume) -> Self {
        Self { volume, changes: 0, told: HashMap::new() }
    }

    /// The kernel wants 1 for the root and has no use for 0, so those trade numbers with others.
    fn node(&self, ino: Ino) -> INodeNo {
        INodeNo(match ino {
            _ if ino == self.volume.root() => 1,
            Ino(0 | 1) => u64::from(u32::MAX) - ino.0,
            _ => ino.0,
        })
    }

    pub(super) fn ino(&self, node: INodeNo) -> Ino {
        // On v2 the largest numbers are in use, and the smallest are not.
        let mut traded = [self.volume.root(), Ino(0), Ino(1)]
            .into_iter()
            .take(if self.volume.is_journaled() { 1 } else { 3 });
        traded.find(|&ino| self.node(ino) == node).unwrap_or(Ino(node.0))
    }

    pub(super) fn attributes(&self, ino: Ino) -> files::Result<FileAttr> {
        let (found, blksize) = (self.volume.stat(ino)?, self.volume.limits().block_size);
        Ok(FileAttr {
            ino: self.node(ino),
            size: found.size,
            // Archivers take a file with no blocks to be all holes.
            blocks: (found.blocks * u64::from(blksize / 512))
                .max((found.size > 0 && self.volume.is_journaled()).into()),
            atime: to_system(found.accessed),
            mtime: to_system(found.modified),
            ctime: to_system(found.changed),
            crtime: to_system(found.born),
            kind: file_type(found.kind),
            perm: found.permissions,
            nlink: found.links,
            uid: found.uid,
            gid: found.gid,
            rdev: rustix::fs::makedev(found.device.0, found.device.1) as u32,
            blksize: blksize.max(4096),
            flags: 0,
        })
    }

    /// The attributes for a reply that tells the kernel of an inode.
    pub(super) fn introduce(&mut self, ino: Ino) -> files::Result<FileAttr> {
        // GTU's own formatter gives the root a second name, which the kernel cannot take.
        if ino == self.volume.root() {
            return Err(NotFound.into());
        }
        let attributes = self.attributes(ino)?;
        if !self.told.contains_key(&ino) {
            self.volume.hold(ino)?;
        }
        *self.told.entry(ino).or_default() += 1;
        Ok(attributes)
    }

    /// Notes that the kernel has forgotten so many of the times that it was told of `ino`.
    pub(super) fn forget(&mut self, ino: Ino, times: u64) -> files::Result {
        match self.told.get_mut(&ino) {
            Some(told) if *told > times => *told -= times,
            Some(_) => {
                self.told.remove(&ino);
                self.changes += u64::from(self.volume.stat(ino)?.links == 0);
                self.volume.release(ino)?;
            }
            None => {}
        }
        Ok(())
    }

    /// Makes an inode. `mode` has its type bits.
    pub(super) fn make(
        &mut self,
        (dir, name): (INodeNo, &OsStr),
        mode: u32,
        owner: Owner,
        device: u32,
        target: &[u8],
    ) -> files::Result<FileAttr> {
        let (dir, kind) = (self.ino(dir), Kind::from_mode(mode as u16).ok_or(Invalid)?);
        let (parent, limits) = (self.volume.stat(dir)?, self.volume.limits());
        let inherits = parent.permissions & 0o2000 != 0;
        let permissions = mode as u16 | if inherits && kind == Kind::Directory { 0o2000 } else { 0 };
        // Otherwise a user whom the format cannot record could make nothing.
        let fit = |id, most| if id <= most { id } else { 0 };
        let (uid, gid) =
            (fit(owner.uid, limits.uid), if inherits { parent.gid } else { fit(owner.gid, limits.gid) });
        let permissions = if (uid, gid) == (owner.uid, owner.gid) || kind != Kind::File {
            permissions
        } else {
            permissions & !0o6000
        };
        let device = (rustix::fs::major(device.into()), rustix::fs::minor(device.into()));
        let attributes = Attributes { uid, gid, device, ..Attributes::new(kind, permissions, files::now()) };
        let ino = match kind {
            Kind::Symlink => self.volume.symlink(dir, name.as_bytes(), &attributes, target)?,
            _ => self.volume.create(dir, name.as_bytes(), &attributes)?,
        };
        self.introduce(ino)
    }

    pub(super) fn list(&self, dir: Ino, offset: u64, reply: &mut ReplyDirectory) -> files::Result {
        for (position, name) in [(0, "."), (1, "..")].into_iter().filter(|&(position, _)| position >= offset)
        {
            let ino = self.volume.lookup(dir, name.as_bytes()).unwrap_or(dir);
            if reply.add(self.node(ino), position + 1, FileType::Directory, name) {
                return Ok(());
            }
        }
        let entries = self.volume.read_dir(dir, offset, 256)?.0;
        for found in entries.into_iter().filter(|found| found.entry.ino != self.volume.root()) {
            // A damaged inode still has a name, and gives its error to whoever looks closer.
            let kind = found.entry.kind.or_else(|| Some(self.volume.stat(found.entry.ino).ok()?.kind));
            let kind = file_type(kind.unwrap_or(Kind::File));
            if reply.add(self.node(found.entry.ino), found.position + 1, kind, OsStr::from_bytes(&found.name))
            {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn allocate(
        &mut self,
        ino: Ino,
        bytes: std::ops::Range<u64>,
        mode: FallocateFlags,
    ) -> files::Result {
        let (keep_size, how) = (mode.contains(FallocateFlags::KEEP_SIZE), mode - FallocateFlags::KEEP_SIZE);
        if ![FallocateFlags::empty(), FallocateFlags::PUNCH_HOLE, FallocateFlags::ZERO_RANGE].contains(&how) {
            return Err(Unsupported.into());
        }
        if !how.is_empty() {
            self.volume.punch(ino, bytes.clone())?;
        }
        if how != FallocateFlags::PUNCH_HOLE {
            self.volume.preallocate(ino, bytes, keep_size)?;
        }
        Ok(())
    }

    /// Where the next data starts, or else the next hole. There is neither from the end of the file on.
    pub(super) fn seek(&self, ino: Ino, mut offset: u64, wants_data: bool) -> files::Result<Option<u64>> {
        if wants_data || offset >= self.volume.stat(ino)?.size {
            return Ok(self.volume.next_data(ino, offset)?.map(|run| run.start));
        }
        while let Some(run) = self.volume.next_data(ino, offset)?.filter(|run| run.start == offset) {
            offset = run.end;
        }
        Ok(Some(offset))
    }
}
