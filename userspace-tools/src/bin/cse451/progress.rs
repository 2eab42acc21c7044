// SPDX-License-Identifier: GPL-2.0

//! Showing how far a copy has come, and stopping it tidily at Ctrl-C.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use anyhow::{ensure, Result};
use indicatif::{ProgressBar, ProgressStyle};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag;

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Whether a signal should end the program at once. That is so except while someone [`listen`]s.
static IS_FATAL: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| {
    let is_fatal = Arc::new(AtomicBool::new(true));
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        // If these fail, the signal keeps its usual effect. A second one is fatal in any case.
        let _ = flag::register_conditional_default(signal, is_fatal.clone());
        let _ = flag::register(signal, is_fatal.clone());
        let _ = flag::register(signal, INTERRUPTED.clone());
    }
    is_fatal
});

/// While this lives, a signal only makes [`is_interrupted`] true.
pub(crate) struct Listening(());

pub(crate) fn listen() -> Listening {
    IS_FATAL.store(is_interrupted(), Ordering::Relaxed);
    Listening(())
}

impl Drop for Listening {
    fn drop(&mut self) {
        IS_FATAL.store(true, Ordering::Relaxed);
    }
}

pub(crate) fn is_interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

/// Says whether there has been a signal, and forgets it.
pub(crate) fn take_interruption() -> bool {
    INTERRUPTED.swap(false, Ordering::Relaxed)
}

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
