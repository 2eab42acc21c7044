// SPDX-License-Identifier: GPL-2.0

//! Running a line of shell.

use std::process::Command;

use anyhow::{ensure, Result};

/// A shell that will run `line`, and stop at its first error.
pub(crate) fn command(line: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-ec", line]).env("LC_ALL", "C");
    command
}

/// Runs `line`, which must succeed, and returns its standard output.
pub(crate) fn run(line: &str) -> Result<String> {
    let output = command(line).output()?;
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    ensure!(output.status.success(), "`{line}` failed:\n{text}{}", String::from_utf8_lossy(&output.stderr));
    Ok(text)
}
