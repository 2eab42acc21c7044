// SPDX-License-Identifier: GPL-2.0

//! The guest's half of the power-cut test.

mod promise;
mod worker;

use std::process::ExitCode;
use std::{env, io};

use cse451fs_selftests::snapshot::{Snapshot, Times};

const USAGE: &str = "\
usage: workload run DIR SEED    changes files in parallel without end, and prints what each fsync promises
       workload verify DIR      checks the promises on standard input, and that no file has foreign bytes
       workload manifest DIR    prints everything that the tree shows";

fn main() -> ExitCode {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let enter = |dir: &str| env::set_current_dir(dir).unwrap_or_else(|error| panic!("{dir}: {error}"));
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["run", dir, seed] => {
            enter(dir);
            worker::run_all(seed.parse().expect("SEED is a number"));
        }
        ["verify", dir] => {
            enter(dir);
            promise::verify(io::stdin().lines().map(Result::unwrap));
        }
        ["manifest", dir] => {
            for (path, record) in Snapshot::take(dir, Times::Nanoseconds).0 {
                println!("{path:?} {record:?}");
            }
        }
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}
