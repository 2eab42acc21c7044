// SPDX-License-Identifier: GPL-2.0

//! SimpleFS: blocks of 4 KiB, inodes with five direct pointers and an indirect one, and no names or maps.

use core::mem::size_of;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, IntoBytes};

use super::entry::Entries;
use super::inode::Record;
use super::layout::{Dialect, Layout, Width};
use super::make::{Options, PlanError};
use super::marks::SIMPLEFS_MAGIC;
use crate::disk::{BlockNo, Format, Ino, Kind, Kinds, Refusal};

const BLOCK_SIZE: u32 = 4096;
const INODES_PER_BLOCK: u64 = 128;

#[derive(zerocopy_derive::FromBytes, zerocopy_derive::IntoBytes, zerocopy_derive::Immutable)]
#[repr(C)]
struct Superblock {
    magic: U32,
    blocks: U32,
    inode_blocks: U32,
    inodes: U32,
}

#[derive(zerocopy_derive::FromBytes, zerocopy_derive::IntoBytes, zerocopy_derive::Immutable)]
#[repr(C)]
struct Inode {
    valid: U32,
    size: U32,
    pointers: [U32; 6],
}

static DIALECT: Dialect = Dialect {
    format: Format::SimpleFs,
    inode_len: size_of::<Inode>(),
    decode,
    encode,
    direct: 5,
    indirect: 1,
    kinds: Kinds::of(&[Kind::File]),
    links: 2,
    file_links: 1,
    uid: 0,
    gid: 0,
    seconds: (0, 0),
    superblock_at: 0,
    write_superblock,
    ..Dialect::USUAL
};

/// An invalid inode keeps stale pointers, which must not be followed.
fn decode(bytes: &[u8]) -> Option<Record> {
    let (inode, _) = Inode::read_from_prefix(bytes).ok()?;
    let (mode, pointers) = (Kind::File.mode_bits() | 0o644, Record::pointers_from(inode.pointers));
    let file = Record { mode, links: 1, size: inode.size.get(), pointers, ..Record::default() };
    Some(if inode.valid == 0 { Record::default() } else { file })
}

fn encode(record: &Record, bytes: &mut [u8]) -> Option<()> {
    let valid = u32::from(record.links > 0).into();
    Inode { valid, size: record.size.into(), pointers: record.pointers_into()? }.write_to_prefix(bytes).ok()
}

pub(in crate::disk) fn parse(head: &[u8]) -> Option<Result<Layout, Refusal>> {
    let (superblock, _) = Superblock::read_from_prefix(head).ok()?;
    (superblock.magic == SIMPLEFS_MAGIC).then(|| {
        let (table_blocks, inodes) = (u64::from(superblock.inode_blocks), u64::from(superblock.inodes));
        DIALECT.require(inodes == table_blocks.saturating_mul(INODES_PER_BLOCK), "inode count", inodes)?;
        layout(superblock.blocks.into(), table_blocks)
    })
}

fn layout(blocks: u64, table_blocks: u64) -> Result<Layout, Refusal> {
    let (first, inodes) = (table_blocks.saturating_add(1), table_blocks.saturating_mul(INODES_PER_BLOCK));
    DIALECT.require((1..1 << 24).contains(&table_blocks), "inode table size", table_blocks)?;
    DIALECT.require(blocks > first, "block count", blocks)?;
    // No block holds entries, so their shape only limits a name: to the digits of a number.
    let entries = Entries::new(Width::U32, 12, BLOCK_SIZE);
    let layout = Layout::with_derived_maps(&DIALECT, entries, BLOCK_SIZE, 0..inodes, first..blocks);
    Ok(Layout { magic: SIMPLEFS_MAGIC, inode_table: BlockNo(1), root: Ino(inodes), ..layout })
}

pub(super) fn plan(device_bytes: u64, options: &Options) -> Result<Layout, PlanError> {
    options.choose_block_size(&[BLOCK_SIZE])?;
    let blocks = device_bytes / 4096;
    let most = blocks.saturating_sub(2).clamp(1, 1 << 23).saturating_mul(INODES_PER_BLOCK);
    let asked = options.checked_inodes(most)?;
    if blocks > 1 << 27 {
        return Err(PlanError::TooLarge(Format::SimpleFs));
    }
    let table_blocks = asked.map_or(blocks.div_ceil(10), |inodes| inodes.div_ceil(INODES_PER_BLOCK));
    layout(blocks, table_blocks).map_err(|_| PlanError::TooSmall(Format::SimpleFs, 3 * 4096))
}

fn write_superblock(layout: &Layout, bytes: &mut [u8]) -> Option<()> {
    let superblock = Superblock {
        magic: SIMPLEFS_MAGIC.into(),
        blocks: layout.block_map.end().try_into().ok()?,
        inode_blocks: (layout.inode_map.count / INODES_PER_BLOCK).try_into().ok()?,
        inodes: layout.inode_map.count.try_into().ok()?,
    };
    superblock.write_to_prefix(bytes).ok()
}
