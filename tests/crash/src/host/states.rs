// SPDX-License-Identifier: GPL-2.0

//! The disks that a power cut can leave.

use std::collections::BTreeSet;
use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use fastrand::Rng;
use tools::storage::is_zero;
use tools::{Memory, Storage};

use super::log::{Event, Write, SECTOR};
use crate::sparse;

const CHUNK: u64 = 64 << 10;

/// The content of a device. A clone costs little, and shares what it does not change.
pub(super) struct Disk {
    memory: Arc<Memory>,
    /// The chunks that may hold something other than zeros.
    written: BTreeSet<u64>,
    /// A hash of all the content: the sum of the hashes of the sectors that are not zeros.
    pub(super) digest: u64,
}

impl Clone for Disk {
    fn clone(&self) -> Self {
        Self { memory: self.storage(), written: self.written.clone(), digest: self.digest }
    }
}

fn digest(offset: u64, bytes: &[u8]) -> u64 {
    let sectors = (offset / SECTOR as u64..).zip(bytes.chunks(SECTOR));
    let hashes = sectors.filter(|(_, sector)| !is_zero(sector)).map(|numbered| {
        let mut hasher = DefaultHasher::new();
        numbered.hash(&mut hasher);
        hasher.finish()
    });
    hashes.fold(0, u64::wrapping_add)
}

impl Disk {
    pub(super) fn zeroed(size: u64) -> Self {
        Self { memory: Memory::zeroed(size), written: BTreeSet::new(), digest: 0 }
    }

    /// Reads an image, which may lack the zeros at the end of its `size` bytes.
    pub(super) fn load(path: &Path, size: u64) -> Result<Self> {
        let (file, mut disk) = (File::open(path).with_context(|| format!("{path:?}"))?, Self::zeroed(size));
        sparse::for_each_piece(&file, |offset, piece| disk.write(offset, piece))?;
        Ok(disk)
    }

    pub(super) fn save(&self, path: &Path) -> io::Result<()> {
        let (file, mut bytes) = (File::create(path)?, vec![0; CHUNK as usize]);
        for offset in self.written.iter().map(|chunk| chunk * CHUNK) {
            self.memory.read_at(offset, &mut bytes)?;
            file.write_all_at(&bytes, offset)?;
        }
        file.set_len(self.memory.size())
    }

    /// A copy for the tools to work on.
    pub(super) fn storage(&self) -> Arc<Memory> {
        self.memory.snapshot()
    }

    /// Writes whole sectors.
    pub(super) fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut old = vec![0; bytes.len()];
        self.memory.read_at(offset, &mut old)?;
        self.digest = self.digest.wrapping_sub(digest(offset, &old)).wrapping_add(digest(offset, bytes));
        self.written.extend(offset / CHUNK..(offset + bytes.len() as u64).div_ceil(CHUNK));
        self.memory.write_at(offset, bytes)
    }

    pub(super) fn apply(&mut self, event: &Event) -> io::Result<()> {
        let Event::Durable(writes) = event else { return Ok(()) };
        writes.iter().try_for_each(|write| self.write(write.offset, &write.bytes))
    }
}

/// Which of the writes that were under way reach the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cut {
    Nothing,
    Only(usize),
    AllBut(usize),
    /// Each write by the toss of a coin.
    Subset(u64),
    /// A third of the writes arrive, a third are lost, and the others arrive in some of their sectors.
    Torn(u64),
    /// All arrive, but this one in only some of its sectors.
    OneTorn(usize, u64),
}

impl Cut {
    fn choose(writes: &[Write], random: &mut Rng) -> Self {
        let (one, seed) = (random.usize(..writes.len()), random.u64(..));
        match random.u32(..if writes.len() == 1 { 1 } else { 7 }) {
            0 => Self::OneTorn(one, seed),
            1 => Self::Only(one),
            2 => Self::AllBut(one),
            3 | 4 => Self::Subset(seed),
            _ => Self::Torn(seed),
        }
    }

    fn apply(self, writes: &[Write], disk: &mut Disk) -> io::Result<()> {
        let mut random = Rng::with_seed(match self {
            Self::Subset(seed) | Self::Torn(seed) | Self::OneTorn(_, seed) => seed,
            _ => 0,
        });
        for (index, Write { offset, bytes }) in writes.iter().enumerate() {
            let (arrives, is_torn) = match self {
                Self::Nothing => (false, false),
                Self::Only(one) => (index == one, false),
                Self::AllBut(one) => (index != one, false),
                Self::Subset(_) => (random.bool(), false),
                Self::Torn(_) => (random.u32(..3) > 0, random.bool()),
                Self::OneTorn(one, _) => (true, index == one),
            };
            if arrives && is_torn {
                let sectors = (*offset..).step_by(SECTOR).zip(bytes.chunks(SECTOR));
                sectors.filter(|_| random.bool()).try_for_each(|(at, sector)| disk.write(at, sector))?;
            } else if arrives {
                disk.write(*offset, bytes)?;
            }
        }
        Ok(())
    }
}

/// One way in which the power fails.
pub(super) struct Crash<'a> {
    pub(super) disk: &'a Disk,
    /// The marks that had been made by then.
    pub(super) marks: &'a [&'a str],
    pub(super) cut: Cut,
}

/// Cuts the power just before each event completes: once with none of its writes, and `cuts` times with some
/// of them. Ends with the disk that has them all, and returns that.
pub(super) fn explore(
    mut disk: Disk,
    events: &[Event],
    cuts: usize,
    mut visit: impl FnMut(Crash<'_>) -> Result<()>,
) -> Result<Disk> {
    let (mut marks, mut random) = (Vec::new(), Rng::with_seed(events.len() as u64));
    for (index, event) in events.iter().enumerate() {
        match event {
            Event::Mark(mark) => marks.push(mark.as_str()),
            Event::Durable(writes) if !writes.is_empty() => {
                let mut tried = Vec::new();
                // A lone write is a commit block as a rule, which has few ways to tear.
                let count = if writes.len() == 1 { cuts.min(1) } else { cuts };
                for cut in
                    [Cut::Nothing].into_iter().chain((0..count).map(|_| Cut::choose(writes, &mut random)))
                {
                    let mut state = disk.clone();
                    cut.apply(writes, &mut state)?;
                    if !tried.contains(&state.digest) {
                        tried.push(state.digest);
                        visit(Crash { disk: &state, marks: &marks, cut })
                            .with_context(|| format!("event {index}, of {} writes, {cut:?}", writes.len()))?;
                    }
                }
                disk.apply(event)?;
            }
            Event::Durable(_) => {}
        }
    }
    visit(Crash { disk: &disk, marks: &marks, cut: Cut::Nothing }).context("at the log's end")?;
    Ok(disk)
}
