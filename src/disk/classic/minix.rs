// SPDX-License-Identifier: GPL-2.0

//! Minix versions 1, 2 and 3, as Linux reads them and as util-linux makes them.

use core::mem::{offset_of, size_of};

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, IntoBytes};

use super::entry::Entries;
use super::inode::Record;
use super::layout::{Dialect, Flaw, Layout, Map, Width, SUPERBLOCK_AT};
use crate::disk::{BlockNo, Format, Refusal, Time};

#[cfg(feature = "tools")]
pub(super) mod plan;

/// The block after the boot block and the superblock, whatever the block size.
const INODE_MAP_START: BlockNo = BlockNo(2);

/// The superblock of versions 1 and 2.
#[derive(zerocopy_derive::FromBytes, zerocopy_derive::IntoBytes, zerocopy_derive::Immutable)]
#[repr(C)]
struct Superblock {
    inodes: U16,
    /// Version 1's number of blocks.
    short_zones: U16,
    regions: Regions,
    max_size: U32,
    magic: U16,
    state: U16,
    /// Version 2's number of blocks.
    zones: U32,
}

#[derive(zerocopy_derive::FromBytes, zerocopy_derive::IntoBytes, zerocopy_derive::Immutable)]
#[repr(C)]
struct Superblock3 {
    inodes: U32,
    _pad0: U16,
    regions: Regions,
    _pad1: U16,
    max_size: U32,
    zones: U32,
    magic: U16,
    _pad2: U16,
    block_size: U16,
}

/// The fields that both superblocks have.
#[derive(zerocopy_derive::FromBytes, zerocopy_derive::IntoBytes, zerocopy_derive::Immutable)]
#[repr(C)]
struct Regions {
    inode_map_blocks: U16,
    zone_map_blocks: U16,
    first_data_zone: U16,
    /// The binary logarithm of the blocks in a zone, the unit of allocation.
    zone_bits: U16,
}

/// The inode of version 1.
#[derive(zerocopy_derive::FromBytes, zerocopy_derive::IntoBytes, zerocopy_derive::Immutable)]
#[repr(C)]
struct ShortInode {
    mode: U16,
    uid: U16,
    size: U32,
    modified: U32,
    gid: u8,
    links: u8,
    zones: [U16; 9],
}

/// The inode of versions 2 and 3.
#[derive(zerocopy_derive::FromBytes, zerocopy_derive::IntoBytes, zerocopy_derive::Immutable)]
#[repr(C)]
struct LongInode {
    mode: U16,
    links: U16,
    uid: U16,
    gid: U16,
    size: U32,
    /// Access, modification and change.
    times: [U32; 3],
    zones: [U32; 10],
}

const _: () = assert!(size_of::<Superblock>() == 24 && size_of::<Superblock3>() == 30);
const _: () = assert!(size_of::<ShortInode>() == 32 && size_of::<LongInode>() == 64);

const MINIX1: Dialect = Dialect {
    format: Format::Minix1,
    inode_len: size_of::<ShortInode>(),
    decode: decode_short,
    encode: encode_short,
    indirect: 2,
    pointer: Width::U16,
    links: 250,
    file_links: 250,
    gid: 0xff,
    ..MINIX2
};

const MINIX2: Dialect = Dialect {
    format: Format::Minix2,
    inode_len: size_of::<LongInode>(),
    decode: decode_long,
    encode: encode_long,
    direct: 7,
    indirect: 3,
    device_number: Width::U16,
    links: 65530,
    file_links: 65530,
    #[cfg(feature = "tools")]
    pads_maps: true,
    #[cfg(feature = "tools")]
    write_superblock: plan::write_superblock,
    ..Dialect::USUAL
};

const MINIX3: Dialect = Dialect { format: Format::Minix3, ..MINIX2 };

/// What a magic stands for.
#[derive(Clone, Copy)]
struct Variant {
    magic: u16,
    dialect: &'static Dialect,
    name_len: u8,
}

const VARIANTS: [Variant; 4] = [
    Variant { magic: 0x137f, dialect: &MINIX1, name_len: 14 },
    Variant { magic: 0x138f, dialect: &MINIX1, name_len: 30 },
    Variant { magic: 0x2468, dialect: &MINIX2, name_len: 14 },
    Variant { magic: 0x2478, dialect: &MINIX2, name_len: 30 },
];
const VARIANT3: Variant = Variant { magic: 0x4d5a, dialect: &MINIX3, name_len: 60 };

fn to_time(seconds: U32) -> Time {
    Time { seconds: seconds.get().into(), nanoseconds: 0 }
}

fn to_seconds(time: Time) -> U32 {
    U32::new(time.seconds.max(0).try_into().unwrap_or(u32::MAX))
}

fn decode_short(bytes: &[u8]) -> Option<Record> {
    let (inode, _) = ShortInode::read_from_prefix(bytes).ok()?;
    Some(Record {
        mode: inode.mode.get(),
        links: inode.links.into(),
        uid: inode.uid.into(),
        gid: inode.gid.into(),
        size: inode.size.get(),
        times: [to_time(inode.modified); 3],
        pointers: Record::pointers_from(inode.zones),
    })
}

fn encode_short(record: &Record, bytes: &mut [u8]) -> Option<()> {
    let inode = ShortInode {
        mode: record.mode.into(),
        uid: record.uid.try_into().ok()?,
        size: record.size.into(),
        modified: to_seconds(record.times[1]),
        gid: record.gid.try_into().ok()?,
        links: record.links.try_into().ok()?,
        zones: record.pointers_into()?,
    };
    inode.write_to_prefix(bytes).ok()
}

fn decode_long(bytes: &[u8]) -> Option<Record> {
    let (inode, _) = LongInode::read_from_prefix(bytes).ok()?;
    Some(Record {
        mode: inode.mode.get(),
        links: inode.links.into(),
        uid: inode.uid.into(),
        gid: inode.gid.into(),
        size: inode.size.get(),
        times: inode.times.map(to_time),
        pointers: Record::pointers_from(inode.zones),
    })
}

fn encode_long(record: &Record, bytes: &mut [u8]) -> Option<()> {
    let inode = LongInode {
        mode: record.mode.into(),
        links: record.links.try_into().ok()?,
        uid: record.uid.try_into().ok()?,
        gid: record.gid.try_into().ok()?,
        size: record.size.into(),
        times: record.times.map(to_seconds),
        zones: record.pointers_into()?,
    };
    inode.write_to_prefix(bytes).ok()
}

/// A superblock of any version.
struct Geometry {
    variant: Variant,
    block_size: u32,
    inodes: u64,
    zones: u64,
    regions: Regions,
    max_size: u32,
    state: Option<u16>,
}

/// Reads the superblock in `head`, if it has one of the magics.
pub(in crate::disk) fn parse(head: &[u8]) -> Option<Result<Layout, Refusal>> {
    let bytes = head.get(SUPERBLOCK_AT..)?;
    let (old, _) = Superblock::read_from_prefix(bytes).ok()?;
    let (new, _) = Superblock3::read_from_prefix(bytes).ok()?;

    let geometry = match VARIANTS.into_iter().find(|variant| old.magic == variant.magic) {
        Some(variant) => Geometry {
            variant,
            block_size: 1024,
            inodes: old.inodes.into(),
            zones: match variant.dialect.pointer {
                Width::U16 => old.short_zones.into(),
                _ => old.zones.into(),
            },
            regions: old.regions,
            max_size: old.max_size.get(),
            state: Some(old.state.get()),
        },
        None if new.magic == VARIANT3.magic => Geometry {
            variant: VARIANT3,
            block_size: new.block_size.into(),
            inodes: new.inodes.into(),
            zones: new.zones.into(),
            regions: new.regions,
            max_size: new.max_size.get(),
            state: None,
        },
        None => return None,
    };
    Some(geometry.check())
}

impl Geometry {
    fn check(self) -> Result<Layout, Refusal> {
        let Self {
            variant: Variant { magic, dialect, name_len }, block_size, inodes, zones, regions, ..
        } = self;
        let (inode_map, zone_map) = (u64::from(regions.inode_map_blocks), u64::from(regions.zone_map_blocks));
        let first = u64::from(regions.first_data_zone);
        let count = zones.saturating_sub(first);
        let zone_map_start = INODE_MAP_START.plus(inode_map);
        let inode_table = zone_map_start.plus(zone_map);

        dialect.require(
            block_size.is_power_of_two() && block_size >= 1024,
            "block size",
            block_size.into(),
        )?;
        let bits = |blocks: u64| blocks.saturating_mul(block_size.into()).saturating_mul(8);
        let table_bytes = inodes.saturating_mul(dialect.inode_len as u64);
        dialect.require(inodes > 0, "inode count", inodes)?;
        dialect.require(bits(inode_map) >= inodes, "inode map size", inode_map)?;
        dialect.require(bits(zone_map) > count, "zone map size", zone_map)?;
        if (1..8).contains(&regions.zone_bits.get()) {
            return Err(Refusal::Classic(dialect.format, Flaw::Zones));
        }
        dialect.require(regions.zone_bits == 0, "zone size", regions.zone_bits.into())?;
        let room = first.saturating_sub(inode_table.0).saturating_mul(block_size.into());
        dialect.require(room >= table_bytes, "first data zone", first)?;
        dialect.require(count > 0, "zone count", zones)?;
        dialect.require(self.max_size >= block_size, "maximum file size", self.max_size.into())?;

        // Linux accepts an inode map that bit 0 leaves one bit short.
        let usable = inodes.min(bits(inode_map).saturating_sub(1));
        let number = if dialect.format == Format::Minix3 { Width::U32 } else { Width::U16 };
        let inode_map = Map { start: INODE_MAP_START, skip: 1, first: 1, count: usable };
        let block_map = Map { start: zone_map_start, skip: 1, first, count };
        Ok(Layout {
            magic: magic.into(),
            inode_table,
            max_size: self.max_size,
            state: self.state.map(|state| (state, offset_of!(Superblock, state))),
            #[cfg(feature = "tools")]
            recorded_inodes: inodes,
            ..Layout::new(
                dialect,
                block_size,
                Entries::new(number, name_len, block_size),
                inode_map,
                block_map,
            )
        })
    }
}
