// SPDX-License-Identifier: GPL-2.0

//! Counts that show whether the workloads reached the cases that they are meant to.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use anyhow::{bail, Result};
use disk::Layout;
use tools::volume;

use super::inspect::View;
use super::log::Event;
use super::states::{Cut, Disk};
use crate::workload::from_mark;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Case {
    Wrap,
    Checkpoint,
    Reuse,
    Refusal,
    Torn,
    Inline,
    Deleting,
    Truncating,
}

const CASES: [(Case, &str); 8] = [
    (Case::Wrap, "times the journal wrapped around"),
    (Case::Checkpoint, "blocks of metadata written to their places"),
    (Case::Reuse, "blocks of metadata reused for data"),
    (Case::Refusal, "operations refused for lack of space"),
    (Case::Torn, "states with torn writes"),
    (Case::Inline, "states with an inline file"),
    (Case::Deleting, "states with an orphan to delete"),
    (Case::Truncating, "states with a truncation to finish"),
];

/// Where a v2 volume's journal is.
pub(super) struct Geometry {
    pub(super) block_size: usize,
    /// In bytes.
    pub(super) journal: Range<u64>,
}

impl Geometry {
    pub(super) fn of(disk: &Disk) -> Result<Self> {
        let Layout::V2(layout) = volume::probe(&*disk.storage(), None)? else { bail!("it is not v2") };
        let (block_size, (start, blocks)) = (u64::from(layout.block_size()), layout.journal());
        Ok(Self {
            block_size: block_size as usize,
            journal: start.0 * block_size..(start.0 + blocks) * block_size,
        })
    }
}

/// The address in the header of a block of metadata. The workloads' data never looks like one.
pub(super) fn metadata_address(block: &[u8]) -> Option<u64> {
    (block[4..6] == *b"c4").then(|| u64::from_le_bytes(block[8..16].try_into().unwrap()))
}

#[derive(Default)]
pub(super) struct Coverage(BTreeMap<Case, usize>);

impl Coverage {
    fn count(&mut self, case: Case, happened: bool) {
        *self.0.entry(case).or_default() += usize::from(happened);
    }

    pub(super) fn add_log(&mut self, Geometry { block_size, journal }: &Geometry, events: &[Event]) {
        let (mut logged, size) = (HashSet::new(), *block_size as u64);
        for event in events {
            let writes = match event {
                Event::Durable(writes) => writes,
                Event::Mark(mark) => {
                    self.count(Case::Refusal, from_mark(mark).is_some_and(|mark| mark.1.is_none()));
                    continue;
                }
            };
            let blocks =
                writes.iter().flat_map(|write| (write.offset / size..).zip(write.bytes.chunks(*block_size)));
            for (number, block) in blocks {
                if journal.contains(&(number * size)) {
                    logged.extend(metadata_address(block));
                    self.count(Case::Wrap, (number + 1) * size == journal.end);
                } else if metadata_address(block) == Some(number) {
                    self.count(Case::Checkpoint, true);
                } else {
                    self.count(Case::Reuse, logged.remove(&number));
                }
            }
        }
    }

    pub(super) fn add_state(&mut self, view: &View, cut: Cut) {
        self.count(Case::Torn, matches!(cut, Cut::Torn(_) | Cut::OneTorn(..)));
        self.count(Case::Inline, view.has_inline_file);
        self.count(Case::Deleting, view.is_deleting);
        self.count(Case::Truncating, view.is_truncating);
    }

    /// Each case, and how often it was met.
    pub(super) fn counts(&self) -> impl Iterator<Item = (usize, &'static str)> {
        CASES.into_iter().map(|(case, name)| (self.0.get(&case).copied().unwrap_or(0), name))
    }
}
