// SPDX-License-Identifier: GPL-2.0

//! Runs the selftests on the guest's first disk and reports in KTAP.

use std::process::ExitCode;

fn main() -> ExitCode {
    cse451fs_selftests::runner::main()
}
