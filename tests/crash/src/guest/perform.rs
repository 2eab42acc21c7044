// SPDX-License-Identifier: GPL-2.0

//! The system calls behind each operation.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind, Result};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{symlink, DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};

use cse451fs_selftests::memory::{Mapping, PAGE};
use disk::Kind;
use rustix::fs::{self as sys, AtFlags, FallocateFlags, RenameFlags, XattrFlags, CWD};
use rustix::io::Errno;

use crate::workload::{link_target, parent, Data, Fallocate, Op, Outcome, Route, Step};

/// Performs `step` in the working directory. `held` is the deleted file that the worker keeps open.
pub(super) fn perform(step: &Step, held: &mut Option<File>) -> Result<Outcome> {
    let Step { path, op } = step;
    let result = match op {
        Op::Write { offsets, data, route, durable } => write(path, offsets, *data, *route, *durable),
        Op::Publish { mode, data } => publish(path, *mode, *data),
        _ => change(path, op, held).map(|()| 0),
    };
    match result {
        Err(error) if error.kind() == ErrorKind::StorageFull && may_lack_space(op) => Ok(None),
        result => result.map(Some),
    }
}

fn may_lack_space(op: &Op) -> bool {
    !matches!(op, Op::Remove { .. } | Op::Chmod { .. } | Op::WriteBack | Op::Sync { .. } | Op::SyncAll)
}

fn open(path: &str, flags: i32) -> Result<File> {
    File::options().read(true).write(true).custom_flags(flags).open(path)
}

fn change(path: &str, op: &Op, held: &mut Option<File>) -> Result<()> {
    match op {
        Op::Make { mode, target } => match Kind::from_mode(*mode) {
            Some(Kind::Directory) => DirBuilder::new().mode((*mode).into()).create(path),
            Some(Kind::Symlink) => symlink(OsStr::from_bytes(&link_target(*target)), path),
            _ => File::options().write(true).create_new(true).mode((*mode).into()).open(path).map(drop),
        },
        Op::Link { to } => fs::hard_link(path, to),
        Op::Rename { to, exchange } => {
            let flags = if *exchange { RenameFlags::EXCHANGE } else { RenameFlags::empty() };
            Ok(sys::renameat_with(CWD, path, CWD, to, flags)?)
        }
        Op::Remove { hold } => {
            if *hold {
                *held = Some(File::open(path)?);
            }
            match fs::remove_file(path) {
                Err(error) if error.kind() == ErrorKind::IsADirectory => fs::remove_dir(path),
                result => result,
            }
        }
        Op::Chmod { permissions } => fs::set_permissions(path, Permissions::from_mode((*permissions).into())),
        Op::Xattr { name, value: Some(data) } => {
            Ok(sys::setxattr(path, name, &data.at(0), XattrFlags::empty())?)
        }
        Op::Xattr { name, value: None } => match sys::removexattr(path, name) {
            Err(Errno::NODATA) => Ok(()),
            result => Ok(result?),
        },
        Op::Truncate { size } => open(path, 0)?.set_len(*size as u64),
        Op::Fallocate { how, range } => {
            Ok(sys::fallocate(open(path, 0)?, flags(*how), range.start as u64, range.len() as u64)?)
        }
        Op::WriteBack => write_back(&File::open(path)?),
        Op::Sync { data_only: true } => File::open(path)?.sync_data(),
        Op::Sync { data_only: false } => File::open(path)?.sync_all(),
        Op::SyncAll => Ok(sys::syncfs(File::open(path)?)?),
        Op::Write { .. } | Op::Publish { .. } => unreachable!("these have a count"),
    }
}

fn flags(how: Fallocate) -> FallocateFlags {
    let size = |keep| if keep { FallocateFlags::KEEP_SIZE } else { FallocateFlags::empty() };
    match how {
        Fallocate::Allocate { keep_size } => size(keep_size),
        Fallocate::Zero { keep_size } => FallocateFlags::ZERO_RANGE | size(keep_size),
        Fallocate::Punch => FallocateFlags::PUNCH_HOLE | size(true),
        Fallocate::Collapse => FallocateFlags::COLLAPSE_RANGE,
        Fallocate::Insert => FallocateFlags::INSERT_RANGE,
    }
}

fn write_back(file: &File) -> Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WRITE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: The call takes no memory.
    match unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn publish(path: &str, mode: u16, data: Data) -> Result<usize> {
    let file =
        File::options().write(true).custom_flags(libc::O_TMPFILE).mode(mode.into()).open(parent(path))?;
    let written = file.write_at(&data.at(0), 0)?;
    sys::linkat(&file, "", CWD, path, AtFlags::EMPTY_PATH)?;
    Ok(written)
}

fn write(path: &str, offsets: &[usize], data: Data, route: Route, durable: bool) -> Result<usize> {
    let flag = |wanted, flag| if wanted { flag } else { 0 };
    let file = open(path, flag(route == Route::Direct, libc::O_DIRECT) | flag(durable, libc::O_DSYNC))?;
    let mut buffer = vec![0; data.len + PAGE];
    let start = buffer.as_ptr().align_offset(PAGE);
    let aligned = &mut buffer[start..][..data.len];
    let mut total = 0;
    for &offset in offsets {
        aligned.copy_from_slice(&data.at(offset));
        let result = match route {
            Route::Mapped => store(&file, offset, aligned, durable),
            _ => file.write_at(aligned, offset as u64),
        };
        let written = match result {
            Err(error) if total > 0 && error.kind() == ErrorKind::StorageFull => 0,
            result => result?,
        };
        total += written;
        if written < data.len {
            break;
        }
    }
    Ok(total)
}

/// Writes through a mapping, within the file's size.
fn store(file: &File, offset: usize, bytes: &[u8], durable: bool) -> Result<usize> {
    let map = Mapping::try_shared(file, offset + bytes.len())?;
    map.store(offset, bytes);
    if durable {
        map.try_sync()?;
    }
    Ok(bytes.len())
}
