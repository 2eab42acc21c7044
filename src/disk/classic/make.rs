// SPDX-License-Identifier: GPL-2.0

//! Making a classic volume: what can be chosen, and writing the blocks of an empty one.

use core::fmt;
use core::ops::Range;

use super::bitmap::fill;
use super::dir::FIRST_NAME;
use super::inode::Body;
use super::layout::{index, low_bits, Layout, Map};
use super::{cs3600, gtu, minix, simplefs, v1};
use crate::disk::{Attributes, BlockNo, Device, Error, Format, Kind, Transaction};

/// What the maker of a volume can choose.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The format.
    pub format: Format,
    /// Bytes in a block. By default the fewest that the format and the device allow.
    pub block_size: Option<u32>,
    /// The device's logical sector size, which no block may be smaller than; zero for an image file.
    pub sector_size: u32,
    /// How many inodes to make at least. By default the format's share of the blocks.
    pub inodes: Option<u64>,
    /// The longest name. Minix 1 and 2 can have 14 instead of 30.
    pub name_len: Option<u32>,
}

impl Options {
    /// The defaults of `format`.
    pub fn new(format: Format) -> Self {
        Self { format, block_size: None, sector_size: 0, inodes: None, name_len: None }
    }

    /// The block size among those that the format has, which are in ascending order.
    pub(super) fn choose_block_size(&self, sizes: &'static [u32]) -> Result<u32, PlanError> {
        let mut allowed =
            sizes.iter().copied().filter(|&size| self.block_size.is_none_or(|asked| asked == size));
        let smallest = allowed.clone().next().ok_or(PlanError::BlockSize(self.format, sizes))?;
        let below = PlanError::BelowSector(self.format, smallest, self.sector_size);
        allowed.find(|&size| size >= self.sector_size).ok_or(below)
    }

    /// The name length among those that the format has, the default first.
    pub(super) fn choose_name_len(&self, lengths: &'static [u32]) -> Result<u32, PlanError> {
        let chosen = lengths.iter().copied().find(|&len| self.name_len.is_none_or(|asked| asked == len));
        chosen.ok_or(PlanError::NameLen(self.format, lengths))
    }

    /// The number of inodes that was asked for, if any, given that there can be `most`.
    pub(super) fn checked_inodes(&self, most: u64) -> Result<Option<u64>, PlanError> {
        match self.inodes {
            Some(asked) if !(1..=most).contains(&asked) => Err(PlanError::Inodes(self.format, most)),
            asked => Ok(asked),
        }
    }
}

/// Why no volume of a format can be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlanError {
    /// It is not one of this engine's.
    NotClassic(Format),
    /// It needs this many bytes.
    TooSmall(Format, u64),
    /// Its superblock cannot describe so large a device.
    TooLarge(Format),
    /// It has only these block sizes.
    BlockSize(Format, &'static [u32]),
    /// Blocks of the first size are smaller than sectors of the second.
    BelowSector(Format, u32, u32),
    /// It has only these name lengths.
    NameLen(Format, &'static [u32]),
    /// It can have at most this many inodes here.
    Inodes(Format, u64),
}

impl fmt::Display for PlanError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let choices = |f: &mut fmt::Formatter<'_>, format, what, values: &[u32]| {
            write!(f, "format {format} has no such {what}; choose ")?;
            let mut values = values.iter().enumerate();
            values.try_for_each(|(at, value)| write!(f, "{}{value}", if at == 0 { "" } else { " or " }))
        };
        match *self {
            Self::NotClassic(format) => {
                write!(f, "{format} is not a classic format; choose another")
            }
            Self::TooSmall(format, bytes) => write!(
                f,
                "the device is too small: format {format} needs {} KiB for these inodes and a root \
                 directory; use a larger device or ask for fewer inodes",
                bytes >> 10
            ),
            Self::TooLarge(format) => {
                write!(
                    f,
                    "the device is too large for format {format}; give a smaller size or use --format v2"
                )
            }
            Self::BlockSize(format, sizes) => choices(f, format, "block size", sizes),
            Self::BelowSector(format, size, sector) => write!(
                f,
                "{format} blocks of {size} bytes are smaller than the device's sectors of {sector}; \
                 use --format v2, or minix3 with -b {sector}"
            ),
            Self::NameLen(format, lengths) => choices(f, format, "name length", lengths),
            Self::Inodes(format, most) => {
                write!(
                    f,
                    "format {format} can have 1 to {most} inodes here; ask for that many or use --format v2"
                )
            }
        }
    }
}

impl core::error::Error for PlanError {}

impl Layout {
    /// Chooses the geometry for a device of `device_bytes`. The volume ends early on a device with more
    /// blocks than the format's pointers can name.
    pub fn plan(device_bytes: u64, options: &Options) -> Result<Self, PlanError> {
        match options.format {
            Format::V1 => v1::plan(device_bytes, options),
            Format::Minix1 | Format::Minix2 | Format::Minix3 => minix::plan::plan(device_bytes, options),
            Format::SimpleFs => simplefs::plan(device_bytes, options),
            Format::Cs3600 => cs3600::plan(device_bytes, options),
            Format::Gtu => gtu::plan(device_bytes, options),
            Format::V2 => Err(PlanError::NotClassic(options.format)),
        }
    }

    /// Marks the numbers in `used` in `block`, if it belongs to a `map` that ends before `end`.
    fn start_map(&self, (map, end): (&Map, BlockNo), used: &Range<u64>, block: BlockNo, bytes: &mut [u8]) {
        if !(map.start..end).contains(&block) {
            return;
        }
        let bits = u64::from(self.block_size).saturating_mul(8);
        let base = block.0.saturating_sub(map.start.0).saturating_mul(bits);
        let local = |bit: u64| index(bit.saturating_sub(base).min(bits));
        fill(bytes, local(map.bit(used.start))..local(map.bit(used.end)), true);
        if self.dialect.pads_maps {
            fill(bytes, 0..local(map.skip), true);
            fill(bytes, local(map.bit(map.end()))..index(bits), true);
        }
    }

    /// The inodes and the data blocks that an empty volume uses. The last block holds the root's entries.
    fn used_when_empty(&self) -> (Range<u64>, Range<u64>) {
        let from = |first: u64, count| first..first.saturating_add(count);
        match self.block_map.first {
            first if self.is_numbered() => (0..0, first..first),
            first if self.has_nodes() => (from(self.root.0, 1), from(first, 2)),
            _ if self.has_block_zero() => (from(self.root.0, 1), from(self.block_map.count, 1)),
            first => (from(self.root.0, 1), from(first, 1)),
        }
    }
}

/// Writes an empty volume, whose root directory has the permissions, owner and times of `root`.
pub fn format<D: Device>(device: &D, layout: &Layout, root: &Attributes) -> crate::disk::Result {
    /// Blocks in one transaction, so that the device need not hold the whole inode table.
    const BATCH: u64 = 1024;

    let (inodes, blocks) = layout.used_when_empty();
    let entries = BlockNo(blocks.end.saturating_sub(1));
    let mut body = Body::default();
    body.pointers[0] = entries.0.try_into().map_err(|_| Error::Invalid)?;
    let size = layout.entries.size(FIRST_NAME);
    let mut record = layout.record(&Attributes { kind: Kind::Directory, links: 2, size, ..*root }, &body)?;
    if layout.has_nodes() {
        (record.mode, record.size) = (0o777, 2);
    }
    // An owner that does not fit is refused before anything is written.
    (layout.dialect.encode)(&record, &mut [0; 512]).ok_or(Error::Overflow)?;

    let maps_end =
        if layout.derives_maps() { BlockNo(layout.derived_blocks().end) } else { layout.inode_table };
    for region in [0..layout.block_map.first, layout.block_map.end()..layout.span] {
        for start in region.clone().step_by(index(BATCH)) {
            let tx = device.begin(layout.credits())?;
            for block in (start..start.saturating_add(BATCH).min(region.end)).map(BlockNo) {
                tx.create(block, |bytes| {
                    layout.start_map((&layout.inode_map, layout.block_map.start), &inodes, block, bytes);
                    layout.start_map((&layout.block_map, maps_end), &blocks, block, bytes);
                })?;
            }
            tx.end()?;
        }
    }

    let tx = device.begin(layout.credits())?;
    if !layout.is_numbered() {
        tx.create(entries, |bytes| layout.entries.write_dots(bytes, layout.root, layout.root))?;
        layout.write_record(device, &tx, layout.root, &record)?;
    }
    let at = layout.dialect.superblock_at as u64;
    let within = index(low_bits(at, layout.block_bits()));
    let write = |bytes: &mut [u8]| (layout.dialect.write_superblock)(layout, bytes.get_mut(within..)?);
    tx.edit(&device.read(BlockNo(at >> layout.block_bits()))?, write)?.ok_or(Error::Invalid)?;
    tx.end()
}
