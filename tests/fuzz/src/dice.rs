// SPDX-License-Identifier: GPL-2.0

//! Choices that are read from the bytes of an input.

/// The bytes that are left. After them come zeros.
pub(crate) struct Dice<'a>(pub(crate) &'a [u8]);

impl Dice<'_> {
    /// A little-endian number of `len` bytes.
    pub(crate) fn number(&mut self, len: usize) -> u64 {
        let (taken, rest) = self.0.split_at(len.min(self.0.len()));
        self.0 = rest;
        taken.iter().rev().fold(0, |number, &byte| (number << 8) | u64::from(byte))
    }

    pub(crate) fn below(&mut self, end: usize) -> usize {
        self.number(if end > 256 { 2 } else { 1 }) as usize % end
    }

    /// True once in `times`, and not for a zero: a shortened input takes the usual way.
    pub(crate) fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == times - 1
    }

    pub(crate) fn pick<'t, T>(&mut self, choices: &'t [T]) -> &'t T {
        &choices[self.below(choices.len())]
    }
}
