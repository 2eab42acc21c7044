// SPDX-License-Identifier: GPL-2.0

//! All that a volume shows, read by the tools or through the module.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{ensure, Context, Result};
use crc32c::crc32c;
use disk::Kind;
use tools::files::HostEngine;
use tools::Files;

/// No workload makes a file as long as this.
const SIZE_LIMIT: u64 = 16 << 20;

pub(crate) type Xattrs = BTreeMap<String, Vec<u8>>;

/// What a path leads to.
pub(crate) struct Entry {
    pub(crate) ino: u64,
    links: u64,
    /// The modification and change times.
    times: [(i64, i64); 2],
    pub(crate) mode: u16,
    pub(crate) xattrs: Xattrs,
    /// A file's bytes, or a symlink's target.
    pub(crate) content: Vec<u8>,
}

/// Everything below the root, by path.
pub(crate) struct Tree(pub(crate) BTreeMap<String, Entry>);

impl Tree {
    pub(crate) fn from_tools(files: &Files<impl HostEngine>) -> Result<Self> {
        let (mut entries, mut pending) = (BTreeMap::new(), vec![(String::new(), files.root())]);
        while let Some((prefix, dir)) = pending.pop() {
            for child in files.list(dir)? {
                let (path, ino) = (prefix.clone() + &String::from_utf8(child.name)?, child.entry.ino);
                let status = files.stat(ino)?;
                ensure!(status.size < SIZE_LIMIT, "{path} has {} bytes", status.size);
                let mut content = Vec::new();
                match status.kind {
                    Kind::Directory => pending.push((format!("{path}/"), ino)),
                    Kind::Symlink => content = files.read_link(ino)?,
                    _ => {
                        content.resize(status.size as usize, 0);
                        files.read(ino, 0, &mut content)?;
                    }
                }
                let mut xattrs = Xattrs::new();
                for name in files.list_xattrs(ino)? {
                    xattrs.insert(String::from_utf8(name.clone())?, files.xattr(ino, &name)?);
                }
                let times = [status.modified, status.changed].map(|at| (at.seconds, at.nanoseconds.into()));
                let (links, mode) = (status.links.into(), status.mode());
                entries.insert(path, Entry { ino: ino.0, links, times, mode, xattrs, content });
            }
        }
        Ok(Self(entries))
    }

    pub(crate) fn from_mount(root: &Path) -> Result<Self> {
        let (mut entries, mut pending) = (BTreeMap::new(), vec![root.to_owned()]);
        let mut buffer = vec![0; tools::files::MAX_VALUE_LEN];
        while let Some(dir) = pending.pop() {
            for child in fs::read_dir(dir)? {
                let path = child?.path();
                let entry = read_entry(&path, &mut buffer).with_context(|| format!("reading {path:?}"))?;
                if Kind::from_mode(entry.mode) == Some(Kind::Directory) {
                    pending.push(path.clone());
                }
                entries.insert(path.strip_prefix(root)?.to_string_lossy().into_owned(), entry);
            }
        }
        Ok(Self(entries))
    }

    /// A line for each path, with checksums in place of contents.
    pub(crate) fn manifest(&self) -> String {
        let line = |(path, entry): (&String, &Entry)| {
            let Entry { ino, links, times, mode, xattrs, content } = entry;
            let xattrs: Vec<_> = xattrs.iter().map(|(name, value)| (name, crc32c(value))).collect();
            let (size, sum) = (content.len(), crc32c(content));
            format!(
                "{path} inode {ino} mode {mode:o} links {links} size {size} {sum:x} {times:?} {xattrs:x?}\n"
            )
        };
        self.0.iter().map(line).collect()
    }
}

fn read_entry(path: &Path, buffer: &mut [u8]) -> Result<Entry> {
    let status = fs::symlink_metadata(path)?;
    let content = match status.file_type() {
        kind if kind.is_dir() => Vec::new(),
        kind if kind.is_symlink() => fs::read_link(path)?.into_os_string().into_vec(),
        _ => fs::read(path)?,
    };
    let len = rustix::fs::llistxattr(path, &mut *buffer)?;
    let mut xattrs = Xattrs::new();
    for name in String::from_utf8(buffer[..len].to_vec())?.split_terminator('\0') {
        let len = rustix::fs::lgetxattr(path, name, &mut *buffer)?;
        xattrs.insert(name.to_owned(), buffer[..len].to_vec());
    }
    let times = [(status.mtime(), status.mtime_nsec()), (status.ctime(), status.ctime_nsec())];
    Ok(Entry { ino: status.ino(), links: status.nlink(), times, mode: status.mode() as u16, xattrs, content })
}
