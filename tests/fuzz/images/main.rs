// SPDX-License-Identifier: GPL-2.0

//! Both halves of `tests/parts/damaged-images`.
//!
//! - `damaged-images mount FIRST END LOOP_DEVICE FILE`, in the guest, has the module mount and use the
//!   case of each seed. It writes a [`Trial`] for each to standard output.
//! - `damaged-images check FIRST END`, on the host, reads those and gives the images to fsck.
//! - `damaged-images write SEED FILE` makes one image, and says what was done to it.

mod device;
mod guest;
mod system;
mod trial;
mod workload;

use std::collections::BTreeMap;
use std::io::{stdin, BufReader};
use std::ops::Range;

use cse451fs_fuzz::{check, repair, Case};

use crate::trial::Trial;

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let number = |text: &str| text.parse::<u64>().expect("a seed");
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["mount", first, end, device, file] => guest::run(number(first)..number(end), device, file),
        ["check", first, end] => check_all(number(first)..number(end)),
        ["write", seed, file] => {
            let case = Case::mountable(number(seed));
            device::write_image(&std::fs::File::create(file).unwrap(), &case.medium);
            print!("{case}");
        }
        _ => panic!(
            "usage: damaged-images mount FIRST END LOOP_DEVICE FILE | check FIRST END | write SEED FILE"
        ),
    }
}

fn check_all(seeds: Range<u64>) {
    let mut input = BufReader::new(stdin());
    let mut counts = BTreeMap::<String, u64>::new();
    for seed in seeds {
        eprintln!("seed {seed}");
        let (case, trial) = (Case::mountable(seed), Trial::read(&mut input));
        assert_eq!(trial.checksum, trial::checksum(&case.medium), "the guest had another image");
        let was_clean = check(&case.medium).is_ok_and(|problems| problems.is_empty());
        trial.pages.iter().for_each(|(offset, bytes)| case.medium.put(*offset, bytes));
        let (fate, problems) = repair(&case.medium);
        if was_clean {
            assert!(trial.mounted && !trial.met_damage, "the module disagrees with fsck about {case}");
            assert_eq!(problems, [""; 0], "the module has damaged {case}");
        }

        let answer = match (trial.mounted, trial.met_damage) {
            (false, _) => "refused the mount",
            (true, true) => "gave errors",
            (true, false) => "met no damage",
        };
        let format = case.sample.layout.format();
        for key in [format!("format {format}"), format!("the module {answer}"), format!("fsck -y: {fate:?}")]
        {
            *counts.entry(key).or_default() += 1;
        }
    }
    counts.iter().for_each(|(key, count)| println!("{key}: {count}"));
}
