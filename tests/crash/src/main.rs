// SPDX-License-Identifier: GPL-2.0

//! The program behind `tests/parts/crash-states`. docs/crash-testing.md gives the method.

mod guest;
mod host;
mod sparse;
mod suite;
mod tree;
mod workload;

use std::env;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{bail, Result};

use crate::suite::Suite;

const USAGE: &str = "\
usage: crash STAGE quick|long SEED DIR

The stages, in order. Each leaves its files in DIR for the next.
  prepare   on the host: makes the volumes
  record    in the guest: runs the workloads, and logs their writes
  check     on the host: checks the crash states, and saves a sample of them
  mount     in the guest: mounts the sample, and logs the writes of its recovery
  compare   on the host: compares the module's view with the tools', and cuts the power during recovery";

/// Runs a stage, and says whether its tests passed.
fn run() -> Result<bool> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [stage, length, seed, dir] = &arguments[..] else { bail!(USAGE) };
    let suite = match length.as_str() {
        "quick" => Suite::quick(seed.parse()?),
        "long" => Suite::long(seed.parse()?),
        _ => bail!(USAGE),
    };
    let dir = Path::new(dir);
    match stage.as_str() {
        "prepare" => host::prepare(&suite, dir).map(|()| true),
        "record" => guest::record(&suite, dir).map(|()| true),
        "check" => host::check(&suite, dir),
        "mount" => guest::mount_samples(&suite, dir).map(|()| true),
        "compare" => host::compare(&suite, dir),
        _ => bail!(USAGE),
    }
}

fn main() -> ExitCode {
    match run() {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("crash: {error:#}");
            ExitCode::from(2)
        }
    }
}
