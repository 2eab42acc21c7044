// SPDX-License-Identifier: GPL-2.0

//! Showing how far a copy has come.

use std::cell::Cell;

use anyhow::{ensure, Result};
use indicatif::{ProgressBar, ProgressStyle};

use crate::interrupt::{is_interrupted, listen, Listening};

/// A line on standard error, if that is a terminal.
pub(crate) struct Progress {
    bar: ProgressBar,
    entries: Cell<u64>,
    _listening: Listening,
}

impl Progress {
    pub(crate) fn start(is_quiet: bool) -> Self {
        let style = ProgressStyle::with_template("{spinner} {msg} entries, {bytes} at {bytes_per_sec}");
        let bar = if is_quiet { ProgressBar::hidden() } else { ProgressBar::no_length() };
        bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()));
        Self { bar, entries: Cell::new(0), _listening: listen() }
    }

    /// Counts so many bytes, or with none an entry. Fails once the user wants to stop.
    pub(crate) fn advance(&self, bytes: u64) -> Result<()> {
        ensure!(!is_interrupted(), "interrupted");
        if !self.bar.is_hidden() {
            if bytes == 0 {
                self.entries.set(self.entries.get() + 1);
                self.bar.set_message(self.entries.get().to_string());
            }
            self.bar.inc(bytes);
        }
        Ok(())
    }

    /// Takes the line away while `print` runs.
    pub(crate) fn suspend<R>(&self, print: impl FnOnce() -> R) -> R {
        self.bar.suspend(print)
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
