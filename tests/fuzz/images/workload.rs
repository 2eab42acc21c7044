// SPDX-License-Identifier: GPL-2.0

//! Walking and changing the mounted volume through system calls, whatever errors they give.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{symlink, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use cse451fs_fuzz::{Action, Operation};
use rustix::fs::{self as raw, FallocateFlags, RenameFlags, XattrFlags, CWD};
use tools::files::Rename;

use crate::guest::MOUNT_POINT;
use crate::system;

/// The most entries of a directory and runs of a file that are looked at. A forged one can have millions.
const MOST_ENTRIES: usize = 400;
const MOST_RUNS: usize = 64;
const DAMAGE: [i32; 3] = [libc::EUCLEAN, libc::EBADMSG, libc::EIO];

/// A name that the walk has found.
#[derive(Clone)]
struct Found {
    path: PathBuf,
    is_dir: bool,
    /// Whether an earlier name leads to the same inode.
    is_repeat: bool,
}

impl Found {
    fn home(&self) -> &Path {
        if self.is_dir {
            &self.path
        } else {
            self.path.parent().unwrap()
        }
    }

    fn remove(&self) -> io::Result<()> {
        if self.is_dir {
            fs::remove_dir(&self.path)
        } else {
            fs::remove_file(&self.path)
        }
    }
}

#[derive(Default)]
pub(crate) struct Workload {
    /// The root, and each directory before what it holds.
    found: Vec<Found>,
    pub(crate) met_damage: bool,
}

/// Opens a file for writing. Damage may have made a pipe of it.
fn open(path: &Path, flags: i32) -> io::Result<File> {
    File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK | flags).open(path)
}

fn xattr_names(path: &Path) -> io::Result<Vec<Vec<u8>>> {
    let mut list = [0; 4096];
    let len = raw::llistxattr(path, &mut list)?;
    Ok(list[..len].split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(<[u8]>::to_vec).collect())
}

fn read(path: &Path, size: u64) -> io::Result<()> {
    let (file, mut buffer) = (File::open(path)?, [0; 100]);
    file.read_at(&mut buffer[..50], size.saturating_sub(50))?;
    for run in system::data_runs(&file).take(MOST_RUNS).step_by(8) {
        file.read_at(&mut buffer, run?.start)?;
    }
    system::map_extents(&file)
}

impl Workload {
    pub(crate) fn note<T>(&mut self, result: Result<T, impl Into<io::Error>>) -> Option<T> {
        let is_damage = |error: io::Error| error.raw_os_error().is_some_and(|errno| DAMAGE.contains(&errno));
        result.map_err(|error| self.met_damage |= is_damage(error.into())).ok()
    }

    /// Before a walk, this makes the kernel find each directory's way up to the root.
    pub(crate) fn open_by_numbers(&mut self, inodes: &[u64]) {
        let Some(volume) = self.note(File::open(MOUNT_POINT)) else { return };
        for &ino in inodes.iter().rev() {
            self.note(system::open_by_number(&volume, ino));
        }
    }

    pub(crate) fn walk(&mut self) {
        let (mut seen, mut next) = (BTreeSet::new(), 0);
        self.found.push(Found { path: MOUNT_POINT.into(), is_dir: true, is_repeat: false });
        while let Some(Found { path, .. }) = self.found.get(next).cloned() {
            next += 1;
            let Some(status) = self.note(fs::symlink_metadata(&path)) else { continue };
            let is_repeat = !seen.insert(status.ino());
            self.found[next - 1] = Found { path: path.clone(), is_dir: status.is_dir(), is_repeat };
            if is_repeat {
                continue;
            }
            for name in self.note(xattr_names(&path)).unwrap_or_default() {
                self.note(raw::lgetxattr(&path, name, &mut [0; 16384]));
            }
            if status.is_file() {
                self.note(read(&path, status.len()));
            } else if status.is_symlink() {
                self.note(fs::read_link(&path));
            } else if status.is_dir() {
                for entry in self.note(fs::read_dir(&path)).into_iter().flatten().take(MOST_ENTRIES) {
                    let Some(entry) = self.note(entry) else { break };
                    self.found.push(Found { path: entry.path(), is_dir: false, is_repeat: false });
                }
            }
        }
    }

    pub(crate) fn operate(&mut self, operations: &[Operation]) {
        let subjects: Vec<_> = self.found.iter().filter(|found| !found.is_repeat).cloned().collect();
        for (index, operation) in operations.iter().enumerate() {
            let [subject, other] =
                [operation.subject, operation.other].map(|pick| &subjects[pick % subjects.len()]);
            let result = self.attempt(operation, subject, other, &format!("new{index}"));
            self.note(result);
        }
        // Every image is changed, and half of them emptied, whatever operations they have drawn.
        self.note(fs::write(Path::new(MOUNT_POINT).join("last"), [b'x'; 5000]));
        if operations.len() % 2 == 0 {
            self.remove_tree(Path::new(MOUNT_POINT));
        }
        self.note(File::open(MOUNT_POINT).and_then(|volume| Ok(raw::syncfs(volume)?)));
    }

    fn remove_tree(&mut self, dir: &Path) {
        for index in (1..self.found.len()).rev() {
            if self.found[index].path.starts_with(dir) {
                self.note(self.found[index].remove());
            }
        }
    }

    fn attempt(
        &mut self,
        operation: &Operation,
        subject: &Found,
        other: &Found,
        name: &str,
    ) -> io::Result<()> {
        let Operation { action, offset, len, .. } = *operation;
        let (path, new, bytes) = (&subject.path, subject.home().join(name), "x".repeat(len as usize));
        let rename = |to: &Path, flags| Ok(raw::renameat_with(CWD, path, CWD, to, flags)?);
        let fallocate = |mode| Ok(raw::fallocate(open(path, 0)?, mode, offset, len)?);
        match action {
            Action::Create => File::create(new)?.write_all_at(bytes.as_bytes(), offset),
            Action::MakeDirectory => fs::create_dir(new),
            Action::Symlink => symlink(bytes, new),
            Action::Link => fs::hard_link(path, other.home().join(name)),
            Action::LinkMany => {
                File::create(&new)?;
                let width = raw::statfs(MOUNT_POINT)?.f_namelen as usize;
                (0..20).try_for_each(|index| {
                    fs::hard_link(&new, new.with_file_name(format!("{index:n>width$}")))
                })
            }
            Action::Remove => subject.remove(),
            Action::RemoveTree => {
                self.remove_tree(subject.home());
                Ok(())
            }
            Action::RemoveOpen => {
                let file = open(path, 0)?;
                subject.remove()?;
                file.write_all_at(bytes.as_bytes(), offset)?;
                file.sync_all()
            }
            Action::Rename(Rename::Exchange) => rename(&other.path, RenameFlags::EXCHANGE),
            Action::Rename(Rename::Whiteout) => rename(&other.path, RenameFlags::WHITEOUT),
            Action::Rename(_) => rename(&other.path, RenameFlags::empty()),
            Action::Move => rename(&other.home().join(name), RenameFlags::NOREPLACE),
            Action::Write => match operation.other % 4 {
                0 => system::dirty_page(&open(path, 0)?, offset),
                1 => {
                    #[repr(align(4096))]
                    struct Aligned([u8; 8192]);
                    open(path, libc::O_DIRECT)?.write_all_at(&Aligned([b'x'; 8192]).0, offset - offset % 4096)
                }
                _ => open(path, 0)?.write_all_at(bytes.as_bytes(), offset),
            },
            Action::Truncate => open(path, 0)?.set_len(offset),
            Action::Preallocate if len % 2 == 0 => fallocate(FallocateFlags::KEEP_SIZE),
            Action::Preallocate => fallocate(FallocateFlags::ZERO_RANGE),
            Action::Punch => fallocate(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE),
            Action::Collapse => fallocate(FallocateFlags::COLLAPSE_RANGE),
            Action::Insert => fallocate(FallocateFlags::INSERT_RANGE),
            Action::SetXattr => Ok(raw::lsetxattr(
                path,
                format!("user.{}", offset % 7),
                bytes.as_bytes(),
                XattrFlags::empty(),
            )?),
            Action::RemoveXattrs => {
                Ok(xattr_names(path)?.into_iter().try_for_each(|name| raw::lremovexattr(path, name))?)
            }
            Action::Administer => {
                fs::set_permissions(path, fs::Permissions::from_mode(0o700))?;
                let volume = File::open(MOUNT_POINT)?;
                system::set_label(&volume).and_then(|()| system::trim(&volume))
            }
            Action::Sync => open(path, 0)?.sync_all(),
        }
    }
}
