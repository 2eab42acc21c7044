// SPDX-License-Identifier: GPL-2.0

//! Reading the directory that `-d` names, in an order and with times that do not depend on the host.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use disk::{Attributes, Kind, Time};
use rustix::fs::{Dir, Mode, OFlags, SeekFrom};
use rustix::io::Errno;

/// What a copy of a file should say of itself.
///
/// With an `epoch`, no time is later than that, and only the modification time comes from the file: the
/// others differ between two copies of one tree.
pub(crate) fn attributes(file: &Metadata, epoch: Option<Time>) -> io::Result<Attributes> {
    let kind = Kind::from_mode(file.mode() as u16).ok_or_else(|| io::Error::other("unknown type of file"))?;
    let time = |seconds, nanoseconds| Time { seconds, nanoseconds: nanoseconds as u32 };
    let modified = time(file.mtime(), file.mtime_nsec());
    let mut copy =
        Attributes::new(kind, file.mode() as u16 & 0o7777, epoch.map_or(modified, |at| at.min(modified)));
    (copy.uid, copy.gid) = (file.uid(), file.gid());
    if kind.is_device() {
        copy.device = (rustix::fs::major(file.rdev()), rustix::fs::minor(file.rdev()));
    }
    if epoch.is_none() {
        copy.accessed = time(file.atime(), file.atime_nsec());
        copy.changed = time(file.ctime(), file.ctime_nsec());
        if let Some(born) = file.created().ok().and_then(|born| born.duration_since(UNIX_EPOCH).ok()) {
            copy.born = time(born.as_secs() as i64, born.subsec_nanos().into());
        }
    }
    Ok(copy)
}

/// Opens a file or directory, leaving its access time alone if we may. Should it have been swapped for
/// a symlink or a pipe, that is neither followed nor waited for.
pub(crate) fn open(path: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
    let opened = match rustix::fs::open(path, flags | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => rustix::fs::open(path, flags, Mode::empty()),
        opened => opened,
    };
    Ok(opened?.into())
}

/// The names in a directory, sorted.
pub(crate) fn names(path: &Path) -> io::Result<Vec<OsString>> {
    let mut names = Vec::new();
    for entry in Dir::new(open(path)?)? {
        match entry?.file_name().to_bytes() {
            b"." | b".." => {}
            name => names.push(OsString::from_vec(name.to_vec())),
        }
    }
    names.sort_unstable();
    Ok(names)
}

/// The first run of data in `within`, which reaches to the end of `file`.
pub(crate) fn next_data(file: &File, within: Range<u64>) -> io::Result<Option<Range<u64>>> {
    let run = match rustix::fs::seek(file, SeekFrom::Data(within.start)) {
        Ok(start) => start..rustix::fs::seek(file, SeekFrom::Hole(start))?.min(within.end),
        Err(Errno::NXIO) => return Ok(None),
        // The filesystem cannot tell.
        Err(Errno::INVAL | Errno::OPNOTSUPP) => within,
        Err(errno) => return Err(errno.into()),
    };
    Ok(Some(run).filter(|run| !run.is_empty()))
}

/// The extended attributes of a file, as names and values, sorted. ACLs are among them.
pub(crate) fn xattrs(path: &Path) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let list = match sized(|buffer| rustix::fs::llistxattr(path, buffer)) {
        Err(Errno::OPNOTSUPP) => return Ok(Vec::new()),
        list => list?,
    };
    let mut found = Vec::new();
    for name in list.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
        found.push((name.to_vec(), sized(|buffer| rustix::fs::lgetxattr(path, name, buffer))?));
    }
    found.sort_unstable();
    Ok(found)
}

/// Makes a system call that fills a buffer, with a small one first: the kernel allocates as much as is offered.
fn sized(call: impl Fn(&mut [u8]) -> Result<usize, Errno>) -> Result<Vec<u8>, Errno> {
    let attempt = |room| {
        let mut bytes = vec![0; room];
        let len = call(&mut bytes)?;
        bytes.truncate(len);
        Ok(bytes)
    };
    match attempt(256) {
        Err(Errno::RANGE) => attempt(tools::files::MAX_VALUE_LEN),
        result => result,
    }
}
