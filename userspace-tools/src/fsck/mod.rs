// SPDX-License-Identifier: GPL-2.0

//! Checking and repairing volumes: what `fsck.cse451fs` does.
//!
//! A checker makes its repairs in memory and checks the result again. Only if that is clean, and the
//! user agrees, do they reach the storage. So a volume that is beyond repair stays as it was.

mod classic;
mod findings;
mod graph;
mod lost_found;
mod report;
mod v2;

use std::io;
use std::sync::Arc;

use disk::{Format, Layout, Refusal};

pub use self::report::Console;
use self::report::Report;
pub use self::v2::has_lost_primary;
use crate::{volume, Storage};

/// Which repairs to make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repairs {
    /// None: the storage is never written (`-n`).
    Never,
    /// Those that need no human judgement (`-p` and `-a`).
    Safe,
    /// Those that the [`Console`] agrees to.
    Ask,
    /// All (`-y`).
    All,
}

/// How to check.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Which repairs to make.
    pub repairs: Repairs,
    /// Check a volume that is marked clean under [`Repairs::Safe`] too. The others always do.
    pub force: bool,
    /// The format that the volume must have.
    pub format: Option<Format>,
}

/// How a check ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Nothing was wrong.
    Clean,
    /// Nothing is wrong any more.
    Repaired,
    /// The repairs were not allowed.
    Unrepaired,
    /// No repair gives a sound volume.
    BeyondRepair,
}

/// Checks the volume on `storage`. A device that holds none of ours is an error, and is not written.
pub fn run(storage: Arc<dyn Storage>, options: Options, console: &mut dyn Console) -> io::Result<Verdict> {
    let mut report = Report::new(options, console);
    match volume::probe(&*storage, options.format) {
        Ok(Layout::Classic(layout)) => classic::check(storage, &layout, &mut report),
        Ok(Layout::V2(_)) => v2::check(storage, &mut report),
        Err(volume::Error::Refused(refusal)) if is_v2(&*storage, refusal, options.format)? => {
            v2::check(storage, &mut report)
        }
        Err(volume::Error::Refused(refusal)) if refusal.is_damage() => {
            report.problem(refusal);
            Ok(Verdict::BeyondRepair)
        }
        // The usual advice is to run this program.
        Err(volume::Error::Refused(Refusal::Unknown)) => Err(io::Error::other(
            "no cse451fs or Minix superblock found, and no backup of one; check the device's name",
        )),
        Err(error) => Err(io::Error::other(error)),
    }
}

/// Whether a device that the probe refuses is for the checker of v2, which may find a backup superblock.
fn is_v2(storage: &dyn Storage, refusal: Refusal, format: Option<Format>) -> io::Result<bool> {
    match (refusal, format) {
        (Refusal::V2(_), None | Some(Format::V2)) => Ok(true),
        (Refusal::Unknown, None | Some(Format::V2)) => v2::has_lost_primary(storage, format.is_some()),
        _ => Ok(false),
    }
}

/// The problems of the volume on `storage`, which is not written.
pub fn check(storage: Arc<dyn Storage>) -> io::Result<Vec<String>> {
    let mut problems = Vec::new();
    run(storage, Options { repairs: Repairs::Never, force: true, format: None }, &mut problems)?;
    Ok(problems)
}

/// Makes every repair that the volume on `storage` needs.
pub fn repair(storage: Arc<dyn Storage>) -> io::Result<Verdict> {
    run(storage, Options { repairs: Repairs::All, force: true, format: None }, &mut Vec::new())
}
