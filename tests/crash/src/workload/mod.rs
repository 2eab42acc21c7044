// SPDX-License-Identifier: GPL-2.0

//! Seeded sequences of operations.
//!
//! The guest performs each and marks its [`Outcome`] in the log. The host gets the same sequence from the
//! seed and those marks.

mod generate;
mod names;

use std::ops::Range;

use cse451fs_selftests::pattern::pattern_at;

pub(crate) use self::generate::Workload;
pub(crate) use self::names::{is_within, parent, Id, Names};

/// How many bytes an operation wrote, or `None` if it was refused for lack of space.
pub(crate) type Outcome = Option<usize>;

/// The mark that says that a worker's next operation has returned.
pub(crate) fn to_mark(worker: usize, outcome: Outcome) -> String {
    outcome.map_or(format!("{worker}:full"), |written| format!("{worker}:{written}"))
}

pub(crate) fn from_mark(mark: &str) -> Option<(usize, Outcome)> {
    let (worker, outcome) = mark.split_once(':')?;
    Some((worker.parse().ok()?, outcome.parse().ok()))
}

/// The directory that holds all of a worker's files.
pub(crate) fn home(worker: usize) -> String {
    format!("w{worker}")
}

/// Bytes that no other operation writes. All are odd, unlike zeros and the volume's prefill.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Data {
    pub(crate) seed: u64,
    pub(crate) len: usize,
}

impl Data {
    pub(crate) fn at(self, offset: usize) -> Vec<u8> {
        pattern_at(self.seed, offset as u64, self.len)
    }
}

/// The way that a write takes to the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Route {
    Cached,
    Direct,
    Mapped,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fallocate {
    Allocate { keep_size: bool },
    Zero { keep_size: bool },
    Punch,
    Collapse,
    Insert,
}

#[derive(Clone, Debug)]
pub(crate) enum Op {
    /// Makes an empty file or directory, or a symlink to `target`.
    Make {
        mode: u16,
        target: Data,
    },
    /// Writes an `O_TMPFILE`, and then names it.
    Publish {
        mode: u16,
        data: Data,
    },
    Link {
        to: String,
    },
    Rename {
        to: String,
        exchange: bool,
    },
    /// Removes a name. If `hold`, the file stays open in place of the one that was held before.
    Remove {
        hold: bool,
    },
    Chmod {
        permissions: u16,
    },
    Xattr {
        name: String,
        value: Option<Data>,
    },
    /// Writes `data.len` bytes at each offset, until one write is short. If `durable`, with `O_DSYNC`.
    Write {
        offsets: Vec<usize>,
        data: Data,
        route: Route,
        durable: bool,
    },
    Truncate {
        size: usize,
    },
    Fallocate {
        how: Fallocate,
        range: Range<usize>,
    },
    /// Writes the dirty data, with no commit or flush.
    WriteBack,
    Sync {
        data_only: bool,
    },
    SyncAll,
}

/// An operation on a path from the volume's root.
#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub(crate) path: String,
    pub(crate) op: Op,
}

impl Op {
    pub(crate) fn may_take_several_transactions(&self) -> bool {
        match self {
            Self::Write { route, .. } => *route == Route::Direct,
            Self::Publish { .. } | Self::Remove { .. } | Self::Truncate { .. } | Self::Fallocate { .. } => {
                true
            }
            _ => false,
        }
    }

    /// The size of a file of `size` bytes after this.
    pub(crate) fn resize(&self, size: usize, written: usize) -> usize {
        match self {
            Self::Publish { .. } => written,
            Self::Write { offsets, data, .. } if written > 0 => {
                let piece = (written - 1) / data.len;
                size.max(offsets[piece] + written - piece * data.len)
            }
            Self::Truncate { size } => *size,
            Self::Fallocate { how, range } => match how {
                Fallocate::Allocate { keep_size: false } | Fallocate::Zero { keep_size: false } => {
                    size.max(range.end)
                }
                Fallocate::Collapse => size - range.len(),
                Fallocate::Insert => size + range.len(),
                _ => size,
            },
            _ => size,
        }
    }
}

/// A symlink's target, made of `data`.
pub(crate) fn link_target(data: Data) -> Vec<u8> {
    data.at(0).iter().map(|byte| b'a' + byte % 26).collect()
}
