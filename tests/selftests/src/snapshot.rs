// SPDX-License-Identifier: GPL-2.0

//! Everything that a directory tree shows, in a form that can be compared and printed.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hasher};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Longer files are sparse or have a test of their own, so only their start is read.
const HASHED_BYTES: u64 = 16 << 20;
const PIECE_BYTES: u64 = 1 << 20;

/// Which times a format stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Times {
    /// None.
    None,
    /// The modification time, in seconds.
    Modification,
    /// All three, in seconds.
    Seconds,
    /// All three and the birth time, in nanoseconds.
    Nanoseconds,
}

/// One file. Its access time is left out, because looking changes it.
#[derive(Debug, PartialEq, Eq)]
pub struct Record {
    ino: u64,
    mode: u32,
    links: u64,
    owner: (u32, u32),
    size: u64,
    device: u64,
    modified: Option<(i64, i64)>,
    changed: Option<(i64, i64)>,
    content: u64,
}

/// Every file of a tree, by its path from the tree's root.
#[derive(Debug, PartialEq, Eq)]
pub struct Snapshot(pub BTreeMap<PathBuf, Record>);

impl Snapshot {
    /// Reads the tree at `root`.
    pub fn take(root: impl AsRef<Path>, times: Times) -> Self {
        let mut records = BTreeMap::new();
        let mut pending = vec![PathBuf::from(".")];
        while let Some(name) = pending.pop() {
            let path = root.as_ref().join(&name);
            let record = record(&path, times, |child| pending.push(name.join(child)));
            let record = record.unwrap_or_else(|error| panic!("reading {path:?}: {error}"));
            assert!(records.insert(name, record).is_none(), "{path:?} is listed twice");
        }
        Self(records)
    }

    /// Panics with the first file that `later` shows otherwise.
    #[track_caller]
    pub fn assert_kept_in(&self, later: &Self) {
        for path in self.0.keys().chain(later.0.keys()) {
            assert_eq!(self.0.get(path), later.0.get(path), "{path:?} changed from left to right");
        }
    }
}

fn record(path: &Path, times: Times, mut child: impl FnMut(&Path)) -> std::io::Result<Record> {
    let status = fs::symlink_metadata(path)?;
    let mut hasher = DefaultHasher::new();
    if status.is_dir() {
        for entry in fs::read_dir(path)? {
            child(entry?.file_name().as_ref());
        }
    } else if status.is_symlink() {
        hasher.write(fs::read_link(path)?.as_os_str().as_bytes());
    } else if status.is_file() && status.len() > 0 {
        // In pieces, for the guest that is short of memory.
        let mut file = File::open(path)?.take(HASHED_BYTES);
        let mut piece = Vec::with_capacity(status.len().min(PIECE_BYTES) as usize);
        while file.by_ref().take(PIECE_BYTES).read_to_end(&mut piece)? > 0 {
            hasher.write(&piece);
            piece.clear();
        }
    }
    Ok(Record {
        ino: status.ino(),
        mode: status.mode(),
        links: status.nlink(),
        owner: (status.uid(), status.gid()),
        size: status.len(),
        device: status.rdev(),
        modified: (times >= Times::Modification).then(|| (status.mtime(), status.mtime_nsec())),
        changed: (times >= Times::Seconds).then(|| (status.ctime(), status.ctime_nsec())),
        content: hasher.finish(),
    })
}
