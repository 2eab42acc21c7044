// SPDX-License-Identifier: GPL-2.0

//! The fuzz target for every classic format.

#![no_main]

use cse451fs_fuzz::{judge, Case, Family};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    judge(&Case::new(Family::Classic, input));
});
