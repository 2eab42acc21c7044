// SPDX-License-Identifier: GPL-2.0

//! The geometry and superblock of a new Minix volume: those that `mkfs.minix` gives the same device.

use zerocopy::IntoBytes;

use super::{Geometry, Regions, Superblock, Superblock3, INODE_MAP_START, VARIANT3, VARIANTS};
use crate::disk::classic::{Layout, Options, PlanError};
use crate::disk::Format;

const FEWEST_BLOCKS: u64 = 10;
/// The superblock has 16 bits for the first data zone, so the maps and inodes end before this block.
const LAST_FIRST_ZONE: u64 = 0xffff;

/// The geometry for a device of `device_bytes`.
pub(in crate::disk::classic) fn plan(device_bytes: u64, options: &Options) -> Result<Layout, PlanError> {
    let format = options.format;
    let (variant, block_size) = if format == Format::Minix3 {
        options.choose_name_len(&[60])?;
        (VARIANT3, options.choose_block_size(&[1024, 2048, 4096, 8192, 16384, 32768])?)
    } else {
        let name_len = options.choose_name_len(&[30, 14])?;
        let mut variants = VARIANTS.into_iter().filter(|variant| variant.dialect.format == format);
        let variant = variants.find(|variant| u32::from(variant.name_len) == name_len);
        (variant.ok_or(PlanError::NotClassic(format))?, options.choose_block_size(&[1024])?)
    };
    let (most_blocks, max_size) = match format {
        Format::Minix1 => (0xffff, (7 + 512 + 512 * 512) * 1024),
        _ => (u32::MAX.into(), i32::MAX.unsigned_abs()),
    };
    let zones = (device_bytes >> block_size.trailing_zeros()).min(most_blocks);
    let bits = u64::from(block_size).saturating_mul(8);
    let per_block = u64::from(block_size >> variant.dialect.inode_len.trailing_zeros());

    // Whatever the zone map leaves is for the inode table and the inode map, which needs a block for
    // every `bits / per_block` of the table's.
    let room = LAST_FIRST_ZONE.saturating_sub(INODE_MAP_START.plus(zones.div_ceil(bits)).0);
    let most_table = room.saturating_sub(room.saturating_mul(per_block).div_ceil(bits));
    let most_inodes = match most_table.saturating_mul(per_block) {
        0 => return Err(PlanError::TooLarge(format)),
        most if format == Format::Minix3 => most,
        most => most.min(0xffff),
    };
    let usual = match zones {
        0..=0x8_0000 => zones / 3,
        0x8_0001..=0x20_0000 => zones / 8,
        _ => zones / 16,
    };
    let wanted = options.checked_inodes(most_inodes)?.unwrap_or(usual);
    let inodes = wanted.max(1).next_multiple_of(per_block).min(most_inodes);

    let inode_map = inodes.saturating_add(1).div_ceil(bits);
    let fixed = INODE_MAP_START.plus(inode_map).plus(inodes.div_ceil(per_block)).0;
    // Each block of the zone map accounts for its bits and for itself, and bit 0 stands for nothing.
    let zone_map = zones.saturating_add(1).saturating_sub(fixed).div_ceil(bits.saturating_add(1)).max(1);
    let first = fixed.saturating_add(zone_map);
    let least = first.saturating_add(1).max(FEWEST_BLOCKS);
    if zones < least {
        return Err(PlanError::TooSmall(format, least.saturating_mul(block_size.into())));
    }

    let regions = regions(inode_map, zone_map, first).ok_or(PlanError::TooLarge(format))?;
    let state = (format != Format::Minix3).then_some(Layout::CLEAN);
    let geometry = Geometry { variant, block_size, inodes, zones, regions, max_size, state };
    geometry.check().map_err(|_| PlanError::TooLarge(format))
}

fn regions(inode_map_blocks: u64, zone_map_blocks: u64, first_data_zone: u64) -> Option<Regions> {
    Some(Regions {
        inode_map_blocks: inode_map_blocks.try_into().ok()?,
        zone_map_blocks: zone_map_blocks.try_into().ok()?,
        first_data_zone: first_data_zone.try_into().ok()?,
        zone_bits: 0.into(),
    })
}

pub(super) fn write_superblock(layout: &Layout, bytes: &mut [u8]) -> Option<()> {
    let regions = regions(
        layout.block_map.start.0.checked_sub(layout.inode_map.start.0)?,
        layout.inode_table.0.checked_sub(layout.block_map.start.0)?,
        layout.block_map.first,
    )?;
    let (short_zones, zones) = match layout.dialect.format {
        Format::Minix1 => (layout.blocks().try_into().ok()?, 0.into()),
        _ => (0.into(), layout.blocks().try_into().ok()?),
    };
    let (max_size, magic) = (layout.max_size.into(), layout.magic.try_into().ok()?);

    if let Some((state, _)) = layout.state {
        let inodes = layout.recorded_inodes.try_into().ok()?;
        let superblock =
            Superblock { inodes, short_zones, regions, max_size, magic, state: state.into(), zones };
        return superblock.write_to_prefix(bytes).ok();
    }
    let superblock = Superblock3 {
        inodes: layout.recorded_inodes.try_into().ok()?,
        _pad0: 0.into(),
        regions,
        _pad1: 0.into(),
        max_size,
        zones,
        magic,
        _pad2: 0.into(),
        block_size: layout.block_size.try_into().ok()?,
    };
    superblock.write_to_prefix(bytes).ok()
}
