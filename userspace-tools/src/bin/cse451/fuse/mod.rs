// SPDX-License-Identifier: GPL-2.0

//! The answers to the kernel's FUSE requests.

mod served;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use cse451fs_tools::files::{self, Changes, Rename};
use cse451fs_tools::volume::Volume;
use disk::Error::{Invalid, NoAttribute, Unsupported};
use disk::{Ino, Kind};
use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, LockOwner,
    OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry,
    ReplyLseek, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use rustix::fs::{FallocateFlags, XattrFlags};

use self::served::from_system;
pub(crate) use self::served::Served;

/// Nobody else changes the volume, so the kernel may keep what it has been told.
const TTL: &Duration = &Duration::from_secs(3600);
/// The kernel has forgotten an inode before its number is used again.
const GENERATION: Generation = Generation(0);

pub(crate) struct Server(pub(crate) Arc<Mutex<Served>>);

impl Server {
    fn look<T>(&self, work: impl FnOnce(&mut Served) -> files::Result<T>) -> Result<T, Errno> {
        let mut served = self.0.lock().map_err(|_| Errno::EIO)?;
        work(&mut served).map_err(|error| Errno::from_i32(error.errno().raw_os_error()))
    }

    fn change<T>(&self, work: impl FnOnce(&mut Served) -> files::Result<T>) -> Result<T, Errno> {
        self.look(|served| {
            served.changes += 1;
            work(served)
        })
    }

    /// Changes the inode `node`, or the directory.
    fn change_at<T>(
        &self,
        node: INodeNo,
        work: impl FnOnce(&mut Volume, Ino) -> files::Result<T>,
    ) -> Result<T, Errno> {
        self.change(|served| {
            let ino = served.ino(node);
            work(&mut served.volume, ino)
        })
    }

    fn sync(&self) -> Result<(), Errno> {
        self.look(|served| match served.volume.sync() {
            Err(files::Error::Disk(disk::Error::ReadOnly)) => Ok(()),
            synced => synced,
        })
    }
}

/// Sends an error, or else what the rest makes of the value.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $send:expr) => {
        match $result {
            Ok($value) => $send,
            Err(errno) => $reply.error(errno),
        }
    };
}

fn answer_entry(reply: ReplyEntry, result: Result<FileAttr, Errno>) {
    answer!(reply, result, attributes => reply.entry(TTL, &attributes, GENERATION));
}

fn answer_empty(reply: ReplyEmpty, result: Result<(), Errno>) {
    answer!(reply, result, () => reply.ok());
}

/// With no `room`, the caller wants only the length.
fn answer_bytes(reply: ReplyXattr, room: u32, result: Result<Vec<u8>, Errno>) {
    answer!(reply, result, bytes => match room {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}

impl Filesystem for Server {
    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        answer_entry(
            reply,
            self.look(|served| served.introduce(served.volume.lookup(served.ino(dir), name.as_bytes())?)),
        );
    }

    fn forget(&self, _: &Request, node: INodeNo, times: u64) {
        // There is nobody to tell of a failure, which stops the device.
        let _ = self.look(|served| served.forget(served.ino(node), times));
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.look(|served| served.attributes(served.ino(node))), found => reply.attr(TTL, &found));
    }

    fn setattr(
        &self,
        _: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let (accessed, modified) = (accessed.map(from_system), modified.map(from_system));
        let changes = Changes {
            permissions: mode.map(|mode| mode as u16),
            uid,
            gid,
            accessed,
            modified,
            ..Changes::default()
        };
        let result = self.change(|served| {
            let ino = served.ino(node);
            size.map_or(Ok(()), |size| served.volume.truncate(ino, size))?;
            served.volume.set_attributes(ino, &changes)?;
            served.attributes(ino)
        });
        answer!(reply, result, found => reply.attr(TTL, &found));
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        answer!(reply, self.look(|served| served.volume.read_link(served.ino(node))), target => reply.data(&target));
    }

    fn mknod(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        answer_entry(reply, self.change(|served| served.make((dir, name), mode, owner, device, &[])));
    }

    fn mkdir(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let mode = mode & 0o7777 | u32::from(Kind::Directory.mode_bits());
        answer_entry(reply, self.change(|served| served.make((dir, name), mode, owner, 0, &[])));
    }

    fn symlink(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let (mode, target) = (0o777 | u32::from(Kind::Symlink.mode_bits()), target.as_os_str().as_bytes());
        answer_entry(reply, self.change(|served| served.make((dir, name), mode, owner, 0, target)));
    }

    fn create(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let result = self.change(|served| served.make((dir, name), mode, owner, 0, &[]));
        answer!(reply, result, made => reply.created(TTL, &made, GENERATION, FileHandle(0), FopenFlags::empty()));
    }

    fn link(&self, _: &Request, node: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let link = |served: &mut Served| {
            let (ino, dir) = (served.ino(node), served.ino(dir));
            served.volume.link(ino, dir, name.as_bytes()).and_then(|()| served.introduce(ino))
        };
        answer_entry(reply, self.change(link));
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer_empty(reply, self.change_at(dir, |volume, dir| volume.unlink(dir, name.as_bytes())));
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer_empty(reply, self.change_at(dir, |volume, dir| volume.remove_dir(dir, name.as_bytes())));
    }

    fn rename(
        &self,
        _: &Request,
        from: INodeNo,
        name: &OsStr,
        to: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let result = self.change(|served| {
            let how = match flags {
                _ if flags.is_empty() => Rename::Replace,
                RenameFlags::RENAME_NOREPLACE => Rename::NoReplace,
                RenameFlags::RENAME_EXCHANGE => Rename::Exchange,
                _ => return Err(Invalid.into()),
            };
            let (from, to) = ((served.ino(from), name.as_bytes()), (served.ino(to), new_name.as_bytes()));
            served.volume.rename(from, to, how)
        });
        // A numbered file cannot be renamed, and this makes `mv` copy it.
        answer_empty(
            reply,
            result.map_err(|errno| if errno == Errno::EOPNOTSUPP { Errno::EXDEV } else { errno }),
        );
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut bytes = vec![0; len as usize];
        let result = self.look(|served| served.volume.read(served.ino(node), offset, &mut bytes));
        answer!(reply, result, len => reply.data(&bytes[..len]));
    }

    fn write(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        answer!(reply, self.change_at(node, |volume, ino| volume.write(ino, offset, data)), len => reply.written(len as u32));
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer_empty(reply, self.sync());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer_empty(reply, self.sync());
    }

    fn readdir(&self, _: &Request, dir: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        answer!(reply, self.look(|served| served.list(served.ino(dir), offset, &mut reply)), () => reply.ok());
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        answer!(reply, self.look(|served| Ok((served.volume.usage(), *served.volume.limits()))), (usage, limits) => {
            let disk::Usage { blocks, free_blocks, available_blocks, inodes, free_inodes } = usage;
            let size = limits.block_size;
            reply.statfs(blocks, free_blocks, available_blocks, inodes, free_inodes, size, limits.name_len, size);
        });
    }

    fn setxattr(
        &self,
        _: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (name, flags) = (name.as_bytes(), XattrFlags::from_bits_truncate(flags as u32));
        answer_empty(
            reply,
            self.change_at(node, |volume, ino| match volume.xattr(ino, name) {
                // Nothing here would keep an ACL and the mode in step.
                _ if name.starts_with(b"system.") => Err(Unsupported.into()),
                Ok(_) if flags.contains(XattrFlags::CREATE) => Err(disk::Error::Exists.into()),
                Err(files::Error::Disk(NoAttribute)) if flags.contains(XattrFlags::REPLACE) => {
                    Err(NoAttribute.into())
                }
                _ => volume.set_xattr(ino, name, Some(value)),
            }),
        );
    }

    fn getxattr(&self, _: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        answer_bytes(reply, room, self.look(|served| served.volume.xattr(served.ino(node), name.as_bytes())));
    }

    fn listxattr(&self, _: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let names = self.look(|served| served.volume.list_xattrs(served.ino(node)));
        let joined =
            |names: Vec<Vec<u8>>| names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect();
        answer_bytes(reply, room, names.map(joined));
    }

    fn removexattr(&self, _: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer_empty(reply, self.change_at(node, |volume, ino| volume.set_xattr(ino, name.as_bytes(), None)));
    }

    fn fallocate(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let (bytes, mode) =
            (offset..offset.saturating_add(len), FallocateFlags::from_bits_retain(mode as u32));
        answer_empty(reply, self.change(|served| served.allocate(served.ino(node), bytes, mode)));
    }

    fn lseek(&self, _: &Request, node: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        const SEEK_DATA: i32 = 3;
        let found = self.look(|served| served.seek(served.ino(node), offset as u64, whence == SEEK_DATA));
        answer!(reply, found.and_then(|found| found.ok_or(Errno::ENXIO)), offset => reply.offset(offset as i64));
    }
}
