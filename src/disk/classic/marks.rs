// SPDX-License-Identifier: GPL-2.0

//! How to recognise the formats that only the tools open. The module needs that much to refuse them by name.

use zerocopy::little_endian::U32;
use zerocopy::FromBytes;

pub(crate) const SIMPLEFS_MAGIC: u32 = 0xf0f0_3410;
pub(crate) const CS3600_MAGIC: u32 = 0x3336_3030;

/// The block size and the number of blocks, if `head` starts with a GTU superblock. That has no magic, but its
/// six fields follow from two.
pub(crate) fn gtu_geometry(head: &[u8]) -> Option<(u32, u32)> {
    let [kibibytes, count, rest @ ..] = <[U32; 6]>::read_from_prefix(head).ok()?.0.map(U32::get);
    let block_size = kibibytes.checked_mul(1024).filter(|&size| size > 0 && count > 0)?;
    (rest == [count, block_size / 34, count.checked_mul(168)?.checked_add(24)?, 24])
        .then_some((block_size, count))
}
