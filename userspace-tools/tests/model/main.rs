// SPDX-License-Identifier: GPL-2.0

//! Seeded random operations on every format, held against a simple model in memory.
//!
//! `MODEL_SEEDS=N` runs each test with N seeds, not one, and `MODEL_SEED=N` sets the first.

mod checks;
mod compare;
mod content;
mod faults;
mod generate;
mod model;
mod run;

use std::sync::Arc;

use cse451fs_tools::volume::Mode;
use cse451fs_tools::{fsck, with_files, Memory};
use disk::Format;

use crate::faults::{failures, power_cuts};
use crate::run::{open, Case, Run};

/// Checks that fsck finds nothing.
fn check_clean(storage: &Arc<Memory>) {
    assert_eq!(fsck::check(storage.clone()).unwrap(), [""; 0]);
}

/// Mounts the volume again and again, works on it, and in the end empties it.
fn operations(case: Case, seed: u64) {
    let mut run = Run::new(case, seed);
    for round in 0..8 {
        with_files!(open(run.storage.clone(), Mode::Write), mut files => {
            run.unsettle(&files);
            run.check_all(&files);
            for _ in 0..1000 {
                if round % 3 == 1 {
                    run.starved_step(&mut files);
                } else {
                    run.step(&mut files);
                }
            }
            run.check_all(&files);
            files.close().unwrap();
        });
        run.resume_from(run.model.clone());
        check_clean(&run.storage);
    }
    println!("{case:?}: accepted, refused, out of space: {:?}", run.outcomes);
    let total = |outcome: usize| run.outcomes.values().map(|counts| counts[outcome]).sum::<u64>();
    assert!((0..3).all(|outcome| total(outcome) >= 20), "too few operations have had one of the outcomes");
    for _ in 0..2 {
        with_files!(open(run.storage.clone(), Mode::Write), mut files => {
            run.check_emptying(&mut files);
            files.close().unwrap();
        });
    }
    check_clean(&run.storage);
}

fn for_each_seed(test: fn(Case, u64), case: Case) {
    let setting = |name| std::env::var(name).map_or(1, |text| text.parse::<u64>().expect(name));
    let first = setting("MODEL_SEED");
    for seed in first..first + setting("MODEL_SEEDS") {
        test(case, seed);
    }
}

macro_rules! cases {
    ($($name:ident: $test:ident($format:ident, $block_size:expr, $kib:expr);)*) => {$(
        #[test]
        fn $name() {
            for_each_seed($test, Case { format: Format::$format, block_size: $block_size, kib: $kib });
        }
    )*};
}

cases! {
    v1_tiny: operations(V1, 1024, 100);
    v1_roomy: operations(V1, 1024, 16 << 10);
    minix1_tiny: operations(Minix1, 1024, 360);
    minix1_roomy: operations(Minix1, 1024, 60 << 10);
    minix2_tiny: operations(Minix2, 1024, 200);
    minix2_roomy: operations(Minix2, 1024, 100 << 10);
    minix3_tiny: operations(Minix3, 1024, 700);
    minix3_4k_roomy: operations(Minix3, 4096, 200 << 10);
    simplefs_tiny: operations(SimpleFs, 4096, 800);
    simplefs_roomy: operations(SimpleFs, 4096, 10 << 10);
    cs3600_tiny: operations(Cs3600, 512, 300);
    cs3600_roomy: operations(Cs3600, 512, 8 << 10);
    gtu_tiny: operations(Gtu, 1024, 400);
    gtu_roomy: operations(Gtu, 4096, 16 << 10);
    v2_1k_tiny: operations(V2, 1024, 4 << 10);
    v2_1k_roomy: operations(V2, 1024, 2 << 20);
    v2_2k_tiny: operations(V2, 2048, 4 << 10);
    v2_4k_tiny: operations(V2, 4096, 5400);
    v2_4k_roomy: operations(V2, 4096, 4 << 20);
    v2_64k_tiny: operations(V2, 65536, 82 << 10);

    power_cuts_v1: power_cuts(V1, 1024, 1 << 10);
    power_cuts_minix3: power_cuts(Minix3, 1024, 2 << 10);
    power_cuts_v2_1k: power_cuts(V2, 1024, 4 << 10);
    power_cuts_v2_4k: power_cuts(V2, 4096, 8 << 10);

    failures_v1: failures(V1, 1024, 1 << 10);
    failures_minix3: failures(Minix3, 1024, 2 << 10);
    failures_v2: failures(V2, 1024, 4 << 10);
}
