// SPDX-License-Identifier: GPL-2.0

//! The fuzz target for format v2 and its journal.

#![no_main]

use cse451fs_fuzz::{judge, Case, Family};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    judge(&Case::new(Family::V2, input));
});
