// SPDX-License-Identifier: GPL-2.0

//! The checker of format v2.
//!
//! It replays the journal into an overlay and surveys the volume there. A repair mends the overlay until a
//! survey finds nothing, and only then changes the volume.

mod names;
mod reader;
mod repair;
mod runs;
mod slot;
mod space;
mod start;
mod survey;
mod table;
mod walk;

use std::io;
use std::sync::Arc;

use disk::v2::{Flaw, Layout, Volume};
use disk::{Engine, Format};

use self::reader::Reader;
pub use self::start::has_lost_primary;
use self::start::{backup_offset, write_superblocks, Replayed, PRIMARY};
use self::survey::Survey;
use super::findings::Findings;
use super::report::{Report, Risk};
use super::Verdict;
use crate::volume::{self, Mode};
use crate::{journal, with_files, Storage};

/// Why a check or a repair cannot be finished.
#[derive(Debug)]
enum Error {
    /// The storage failed.
    Io(io::Error),
    /// The volume or its journal has features that these tools do not know.
    TooNew(String),
    /// No repair makes the volume clean, for this reason. Nothing has been written.
    BeyondRepair(String),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<journal::Error> for Error {
    fn from(error: journal::Error) -> Self {
        match error {
            journal::Error::Unsupported => Self::TooNew(error.to_string()),
            _ => Self::Io(io::Error::other(error)),
        }
    }
}

/// For a superblock that nothing can stand in for.
impl From<Flaw> for Error {
    fn from(flaw: Flaw) -> Self {
        match flaw {
            Flaw::Features(_) => Self::TooNew(flaw.to_string()),
            Flaw::Truncated { .. } => Self::BeyondRepair(flaw.to_string()),
            _ => Self::BeyondRepair("the superblock and its backup are both damaged".into()),
        }
    }
}

/// Checks the volume on `storage`, and repairs it if `report` allows.
pub(super) fn check(storage: Arc<dyn Storage>, report: &mut Report<'_>) -> io::Result<Verdict> {
    match run(&storage, report) {
        Ok(verdict) => Ok(verdict),
        Err(Error::Io(error)) => Err(error),
        Err(Error::TooNew(reason)) => Err(io::Error::other(reason)),
        Err(Error::BeyondRepair(reason)) => {
            report.problem(reason);
            Ok(Verdict::BeyondRepair)
        }
    }
}

fn run(storage: &Arc<dyn Storage>, report: &mut Report<'_>) -> Result<Verdict, Error> {
    if report.trusts_clean_mark() && recover_unchecked(storage, report)? {
        return Ok(Verdict::Clean);
    }
    let (replayed, survey) = examine(storage, report)?;
    let (layout, is_clean) = (replayed.layout, survey.findings.is_empty());
    let orphans = survey.table.inodes().filter(|(_, record)| record.orphan).count();
    report.problems(&survey.findings);
    if !report.may_write() {
        if replayed.transactions > 0 || orphans > 0 {
            let pending = format!("transactions to replay: {}, orphans: {orphans}", replayed.transactions);
            report.note(format_args!("the next mount has some recovery to do ({pending})"));
        }
        if !is_clean {
            return Ok(Verdict::Unrepaired);
        }
        summarise(replayed.overlay, layout, report)?;
        return Ok(Verdict::Clean);
    }

    if !is_clean {
        let progress = &mut |done, total| report.progress(done, total);
        let (mended, log) = repair::run(&*replayed.overlay, &layout, survey, progress)?;
        let is_routine = log.notes.is_empty() && !replayed.loses_changes;
        if !report.may_repair(if is_routine { Risk::Routine } else { Risk::Serious }) {
            return Ok(Verdict::Unrepaired);
        }
        apply(storage, &replayed, &mended, &log)?;
        log.notes.lines().for_each(|line| report.note(line));
    }
    note_replay(&replayed, report);
    recover(storage, report).map_err(io::Error::other)?;
    Ok(if is_clean { Verdict::Clean } else { Verdict::Repaired })
}

/// Does what mounting would, unless that meets a sign of damage. Says whether it did.
fn recover_unchecked(storage: &Arc<dyn Storage>, report: &mut Report<'_>) -> Result<bool, Error> {
    let Ok(layout) = start::parse(&**storage, PRIMARY)? else { return Ok(false) };
    let mut findings = Findings::default();
    let replayed = Replayed::new(storage, layout, PRIMARY, &mut findings)?;
    // A trial in the overlay, so that a volume that turns out to be damaged is still as it was.
    if !findings.is_empty() || volume::open(replayed.overlay.clone(), Some(Format::V2), Mode::Write).is_err()
    {
        return Ok(false);
    }
    recover(storage, report).map_err(io::Error::other)?;
    note_replay(&replayed, report);
    Ok(true)
}

/// Surveys the volume as its best superblock sees it.
fn examine(storage: &Arc<dyn Storage>, report: &mut Report<'_>) -> Result<(Replayed, Survey), Error> {
    let mut examine_by = |layout, offset| {
        let mut findings = Findings::default();
        let replayed = Replayed::new(storage, layout, offset, &mut findings)?;
        let reader = Reader::new(&*replayed.overlay, replayed.layout);
        let survey = Survey::run(&reader, findings, &mut |done, total| report.progress(done, total))?;
        Ok((replayed, survey))
    };
    let layout = match start::parse(&**storage, PRIMARY)? {
        Ok(layout) => layout,
        Err(flaw @ Flaw::Features(_)) => return Err(flaw.into()),
        Err(flaw) => {
            let backup = start::find_backup(&**storage)?.ok_or(flaw)?;
            return examine_by(backup, backup_offset(&backup));
        }
    };
    let (replayed, survey) = examine_by(layout, PRIMARY)?;
    if !replayed.disputed {
        return Ok((replayed, survey));
    }
    // Where two valid copies disagree, the rest of the volume decides. A backup in another place may be
    // left from an earlier volume, so it is heard only if the primary leads nowhere.
    let mut rival = start::parse(&**storage, backup_offset(&layout))?.ok();
    if rival.is_none() && survey.table.get(layout.root()).is_none() {
        rival = start::find_backup(&**storage)?.filter(|backup| backup.uuid() == layout.uuid());
    }
    match rival.map(|rival| examine_by(rival, backup_offset(&rival))) {
        Some(Ok(second)) if second.1.findings.count() < survey.findings.count() => Ok(second),
        Some(Err(error @ Error::Io(_))) => Err(error),
        _ => Ok((replayed, survey)),
    }
}

/// Brings a repair from the overlay to the volume.
///
/// The volume is marked as damaged throughout, so that nothing writes to it if this is cut short. Replay
/// may bring back an older superblock; until it ends, the journal's errno stands in for the mark.
fn apply(
    storage: &Arc<dyn Storage>,
    replayed: &Replayed,
    mended: &Layout,
    log: &repair::Log,
) -> Result<(), Error> {
    let old = &replayed.layout;
    write_superblocks(&**storage, *old.superblock(), true)?;
    let mut journal = replayed.journal.open(storage, old)?;
    journal.set_errno(Some(-rustix::io::Errno::UCLEAN.raw_os_error()))?;
    journal.replay(&journal.scan()?)?;
    write_superblocks(&**storage, *old.superblock(), true)?;
    log.copy(&Reader::new(&*replayed.overlay, *mended), &**storage)?;
    journal.set_errno(None)?;
    write_superblocks(&**storage, *mended.superblock(), false)?;
    Ok(())
}

fn note_replay(replayed: &Replayed, report: &mut Report<'_>) {
    if replayed.transactions > 0 {
        report.note(format_args!("replayed the journal (transactions: {})", replayed.transactions));
    }
}

/// Mounts and unmounts a sound volume, which replays its journal and finishes with its orphans.
fn recover(storage: &Arc<dyn Storage>, report: &mut Report<'_>) -> Result<(), volume::Error> {
    with_files!(volume::open(storage.clone(), Some(Format::V2), Mode::Write)?, files => {
        report.summary(files.usage());
        files.close().map_err(volume::Error::Files)
    })
}

/// Says how full a sound volume is.
fn summarise(storage: Arc<dyn Storage>, layout: Layout, report: &mut Report<'_>) -> io::Result<()> {
    let device = volume::device(storage, &disk::Layout::V2(layout)).read_only();
    report.summary(Volume::open(device, layout).map_err(io::Error::other)?.usage());
    Ok(())
}
