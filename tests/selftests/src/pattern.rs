// SPDX-License-Identifier: GPL-2.0

//! File contents that can be checked without being stored.

/// Bytes that depend on `seed` and on their position, and are never zero, so that a hole, a misplaced
/// block and another file's data all show.
pub fn pattern_at(seed: u64, offset: u64, len: usize) -> Vec<u8> {
    let skip = (offset % 8) as usize;
    let mut bytes = vec![0; (skip + len).next_multiple_of(8)];
    for (index, word) in (offset / 8..).zip(bytes.chunks_exact_mut(8)) {
        let mixed = (index ^ seed.rotate_left(40)).wrapping_add(seed).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        word.copy_from_slice(&((mixed ^ (mixed >> 29)) | 0x0101_0101_0101_0101).to_le_bytes());
    }
    bytes.drain(..skip);
    bytes.truncate(len);
    bytes
}

/// The first `len` bytes of [`pattern_at`].
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    pattern_at(seed, 0, len)
}

/// Panics with the first difference, rather than with both contents.
#[track_caller]
pub fn assert_same(what: &str, found: &[u8], expected: &[u8]) {
    if found == expected {
        return;
    }
    if let Some(at) = found.iter().zip(expected).position(|(found, expected)| found != expected) {
        panic!("{what}: byte {at} is {:#04x}, not {:#04x}", found[at], expected[at]);
    }
    panic!("{what}: {} bytes, not {}", found.len(), expected.len());
}
