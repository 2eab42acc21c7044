// SPDX-License-Identifier: GPL-2.0

//! The fuzz targets' checks, on seeded inputs. `CSE451FS_SEEDS=FIRST..END` chooses others.

use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::mpsc::{channel, RecvTimeoutError};
use std::time::Duration;

use cse451fs_fuzz::{judge, Case, Family, Fate, Outcome};
use disk::Format;

const USUAL_SEEDS: Range<u64> = 0..3000;
/// What the fuzzer allows an input.
const TIME_LIMIT: Duration = Duration::from_secs(10);

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("CSE451FS_SEEDS") else { return USUAL_SEEDS };
    let (first, end) = text.split_once("..").expect("CSE451FS_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

/// Judges the case of each seed, on a thread that is left behind if it hangs.
fn outcomes(seeds: impl Iterator<Item = u64> + Clone + Send + 'static) -> Vec<(Format, Outcome)> {
    let ((sender, results), mut work) = (channel(), seeds.clone().map(Case::seeded));
    std::thread::spawn(move || {
        work.try_for_each(|case| {
            sender.send(catch_unwind(AssertUnwindSafe(|| (case.sample.layout.format(), judge(&case)))).ok())
        })
    });
    let (mut outcomes, mut failures) = (Vec::new(), Vec::new());
    for seed in seeds {
        match results.recv_timeout(TIME_LIMIT) {
            Ok(Some(outcome)) => outcomes.push(outcome),
            Ok(None) => {
                eprintln!("seed {seed}: {}", Case::seeded(seed));
                failures.push(seed);
            }
            Err(RecvTimeoutError::Timeout) => panic!("seed {seed} hangs: {}", Case::seeded(seed)),
            Err(RecvTimeoutError::Disconnected) => panic!("seed {seed} makes no case"),
        }
    }
    assert_eq!(failures, [0; 0], "these seeds fail");
    outcomes
}

/// Judges the seeds with this remainder, and checks that they have met each of `kinds` of damage.
fn run(remainder: u64, formats: &[Format], kinds: &[&str]) {
    let outcomes = outcomes(seeds().filter(move |seed| seed % 2 == remainder));
    let mut fates = BTreeMap::new();
    for (format, outcome) in &outcomes {
        *fates.entry((format.name(), outcome.fate)).or_insert(0) += 1;
    }
    println!("{fates:?}");
    if seeds().count() < USUAL_SEEDS.count() {
        return;
    }
    for format in formats {
        for fate in [Fate::Clean, Fate::Repaired, Fate::BeyondRepair] {
            assert!(fates.contains_key(&(format.name(), Some(fate))), "no {format} volume was {fate:?}");
        }
        assert!(outcomes.iter().any(|(found, outcome)| found == format && outcome.gave_error));
    }
    for kind in kinds {
        let mut problems = outcomes.iter().flat_map(|(_, outcome)| &outcome.problems);
        assert!(problems.any(|line| line.contains(kind)), "fsck never said {kind:?}");
    }
}

#[test]
fn the_samples_are_clean_with_or_without_a_log() {
    for family in [Family::V2, Family::Classic] {
        for (sample, log) in (0..family.samples().len() as u8).flat_map(|sample| [(sample, 0), (sample, 7)]) {
            // Mounted for writing and checked, with a log that wraps round.
            let outcome = judge(&Case::new(family, &[sample, 2, log, 3, 1]));
            assert_eq!((outcome.gave_error, outcome.fate), (false, Some(Fate::Clean)), "{outcome:?}");
        }
    }
}

#[test]
fn damaged_v2_volumes_give_errors_and_are_repaired_or_left_alone() {
    let kinds = [
        "lies within itself",
        "a directory that has another name",
        "its data, and other data too",
        "metadata, and a file has data there",
        "in use as other metadata",
        "bad inode size",
        "bad item count",
        "restore the device's size",
        "bad target of a logged block",
        "bad length of a revoke list",
    ];
    run(0, &[Format::V2], &kinds);
}

#[test]
fn damaged_classic_volumes_give_errors_and_are_repaired_or_left_alone() {
    let kinds = [
        "lies within itself",
        "a directory that has another name",
        "shares block",
        "which is not a data block",
        "impossible size",
        "links and has",
        "restore the device's size",
    ];
    let formats: Vec<_> = Format::ALL.into_iter().filter(|&format| format != Format::V2).collect();
    run(1, &formats, &kinds);
}
