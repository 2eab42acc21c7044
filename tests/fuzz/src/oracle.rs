// SPDX-License-Identifier: GPL-2.0

//! What must hold for any volume, however damaged. A breach panics; hangs and memory are the caller's to
//! watch.

use std::io;
use std::sync::Arc;

use tools::fsck::{self, Options, Repairs, Verdict};
use tools::volume::{self, Mode};
use tools::with_files;

use crate::exercise::Exercise;
use crate::{Case, Medium, Operation};

/// The reasons for which the docs let fsck give a volume up. Any other is a repair that did not work.
const BEYOND_REPAIR: [&str; 6] = [
    "the superblock and its backup are both damaged",
    "in its superblock, of which there is no copy",
    "restore the device's size",
    "no free block for the repair",
    "the repair needs room",
    "no inode is left to build on",
];

/// What `fsck -y` made of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    /// It found nothing wrong.
    Clean,
    /// It is clean now.
    Repaired,
    /// Declared beyond repair, and not written.
    BeyondRepair,
    /// No magic is left, or it claims a feature that we lack: declared not ours, and not written.
    NotOurs,
}

/// What a case came to.
#[derive(Debug, Default)]
pub struct Outcome {
    /// Whether mounting or using the damaged volume gave an error.
    pub gave_error: bool,
    /// What fsck made of it, if the plan went that far.
    pub fate: Option<Fate>,
    /// What fsck reported.
    pub problems: Vec<String>,
}

/// Takes a case through the stages that its plan chooses. With `CSE451FS_TELL` set, it prints the case first.
pub fn judge(case: &Case) -> Outcome {
    if std::env::var_os("CSE451FS_TELL").is_some() {
        eprintln!("{case}");
    }
    let (medium, mut outcome) = (&case.medium, Outcome::default());
    let chosen = |bit: u8| case.plan & (1 << bit) != 0;
    match case.plan % 4 {
        0 => {}
        1 => {
            outcome.gave_error = exercise(medium, Mode::Read, &case.operations, true).is_some();
            assert_eq!(medium.writes(), 0, "a read-only mount wrote");
        }
        _ => outcome.gave_error = exercise(medium, Mode::Write, &case.operations, chosen(2)).is_some(),
    }
    if case.plan % 4 == 3 {
        return outcome;
    }
    if chosen(3) && chosen(4) {
        preen(medium);
    }
    let (fate, problems) = repair(medium);
    if fate <= Fate::Repaired {
        // What fsck passes, the engine must be able to use, and must leave clean.
        let operations = if chosen(5) { &case.operations[..] } else { &[] };
        let fault = exercise(medium, Mode::Write, operations, true);
        assert_eq!(fault, None, "after fsck, which found {problems:#?}");
        if chosen(5) {
            assert_eq!(
                check(medium).unwrap(),
                [""; 0],
                "after fsck and some use; it had found {problems:#?}"
            );
        }
    }
    Outcome { fate: Some(fate), problems, ..outcome }
}

/// Mounts and uses the volume, and returns the first error that is more than a refusal.
fn exercise(medium: &Arc<Medium>, mode: Mode, operations: &[Operation], unmount: bool) -> Option<String> {
    match volume::open(medium.clone(), None, mode) {
        Ok(volume) => with_files!(volume, files => Exercise::run(files, operations, unmount))
            .map(|fault| fault.to_string()),
        Err(error) => Some(error.to_string()),
    }
}

/// Runs fsck, and checks that it wrote nothing unless it left the volume clean.
fn run(medium: &Arc<Medium>, repairs: Repairs) -> (io::Result<Verdict>, Vec<String>) {
    let (writes, mut problems) = (medium.writes(), Vec::new());
    let verdict = fsck::run(medium.clone(), Options { repairs, force: false, format: None }, &mut problems);
    let may_write = repairs != Repairs::Never && matches!(verdict, Ok(Verdict::Clean | Verdict::Repaired));
    assert!(
        may_write || medium.writes() == writes,
        "fsck wrote under {repairs:?}: {verdict:?}, {problems:#?}"
    );
    (verdict, problems)
}

/// The problems that `fsck -n` finds, which must not write.
pub fn check(medium: &Arc<Medium>) -> io::Result<Vec<String>> {
    let (verdict, problems) = run(medium, Repairs::Never);
    assert_eq!(verdict? == Verdict::Clean, problems.is_empty(), "{problems:#?}");
    Ok(problems)
}

/// `fsck -p` may pass over a volume or give up on it, but what it repairs is clean.
fn preen(medium: &Arc<Medium>) {
    if let (Ok(Verdict::Repaired), problems) = run(medium, Repairs::Safe) {
        assert_eq!(check(medium).unwrap(), [""; 0], "after fsck -p, which found {problems:#?}");
    }
}

/// Runs `fsck -n` and then `fsck -y`, after which the volume must be clean or as it was.
pub fn repair(medium: &Arc<Medium>) -> (Fate, Vec<String>) {
    let seen = check(medium);
    let (verdict, problems) = run(medium, Repairs::All);
    let is_excuse = |line: &String| BEYOND_REPAIR.iter().any(|reason| line.contains(reason));
    let fate = match verdict {
        Ok(Verdict::Clean) => Fate::Clean,
        Ok(Verdict::Repaired) => Fate::Repaired,
        Ok(Verdict::BeyondRepair) if problems.last().is_some_and(is_excuse) => Fate::BeyondRepair,
        Err(ref error) if is_foreign(medium) || error.to_string().contains("unknown features") => {
            Fate::NotOurs
        }
        _ => panic!("fsck -y ended with {verdict:?}: {problems:#?}"),
    };
    assert_eq!(
        seen.is_ok_and(|seen| seen.is_empty()),
        fate == Fate::Clean,
        "-n and -y differ: {problems:#?}"
    );
    if fate <= Fate::Repaired {
        assert_eq!(check(medium).unwrap(), [""; 0], "after fsck -y, which found {problems:#?}");
    }
    (fate, problems)
}

fn is_foreign(medium: &Medium) -> bool {
    matches!(volume::probe(medium, None), Err(volume::Error::Refused(refusal)) if !refusal.is_damage())
}
