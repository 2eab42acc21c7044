// SPDX-License-Identifier: GPL-2.0

//! Stopping tidily at Ctrl-C and its kin.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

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
