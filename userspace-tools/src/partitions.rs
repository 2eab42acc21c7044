// SPDX-License-Identifier: GPL-2.0

//! The partitions of an image with an MBR or a GPT, numbered as Linux numbers them.

use std::fmt::Write;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use disk::Refusal;

use crate::text::in_units;
use crate::{volume, Access, Image, Storage};

/// A GPT with more entries is taken for damage. The usual number is 128.
const MOST_GPT_ENTRIES: u32 = 1 << 16;

/// A part of an image.
#[derive(Clone, Copy, Debug)]
pub struct Partition {
    /// Its number. In an MBR, logical partitions count from 5.
    pub number: u32,
    /// Its first byte.
    pub start: u64,
    /// Its bytes.
    pub len: u64,
    /// Whether it only holds logical partitions.
    pub is_extended: bool,
}

/// An image as the crates for partition tables read it.
struct Cursor<'a>(&'a Image, u64);

impl Read for Cursor<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(self.1, bytes)?;
        self.1 += bytes.len() as u64;
        Ok(bytes.len())
    }
}

impl Seek for Cursor<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(distance) => self.1.checked_add_signed(distance),
            SeekFrom::End(distance) => self.0.size().checked_add_signed(distance),
        };
        self.1 = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.1)
    }
}

fn read_gpt(image: &Image, sector: u64) -> Option<Vec<Partition>> {
    // The crate would allocate for as many entries as either header claims.
    for at in [sector, (image.size() / sector).checked_sub(1)? * sector] {
        let header = gptman::GPTHeader::read_from(&mut Cursor(image, at));
        if header.is_ok_and(|header| header.number_of_partition_entries > MOST_GPT_ENTRIES) {
            return None;
        }
    }
    let table = gptman::GPT::read_from(&mut Cursor(image, 0), sector).ok()?;
    let partitions = table.iter().filter(|(_, entry)| entry.is_used()).map(|(number, entry)| {
        let sectors = entry.ending_lba.saturating_add(1).saturating_sub(entry.starting_lba);
        let (start, len) = (entry.starting_lba.saturating_mul(sector), sectors.saturating_mul(sector));
        Partition { number, start, len, is_extended: false }
    });
    Some(partitions.collect())
}

fn read_mbr(image: &Image, sector: u32) -> Option<Vec<Partition>> {
    /// The type of the entry that keeps old programs away from a GPT.
    const PROTECTIVE: u8 = 0xee;
    let table = mbrman::MBR::read_from(&mut Cursor(image, 0), sector).ok()?;
    let used =
        table.iter().filter(|(_, entry)| entry.is_used() && entry.sys != PROTECTIVE && entry.sectors > 0);
    let partitions = used.map(|(number, entry)| Partition {
        number: number as u32,
        start: u64::from(entry.starting_lba) * u64::from(sector),
        len: u64::from(entry.sectors) * u64::from(sector),
        is_extended: entry.is_extended(),
    });
    Some(partitions.collect())
}

/// The partitions of an image, or none if it has no table that can be read.
pub fn list(image: &Image) -> Vec<Partition> {
    let gpt = [512, 4096].into_iter().find_map(|sector| read_gpt(image, sector));
    gpt.or_else(|| read_mbr(image, image.sector_size().unwrap_or(512))).unwrap_or_default()
}

/// Lines that say what each partition holds, each after a line break.
pub fn describe(image: &Image) -> String {
    list(image).iter().fold(String::new(), |mut text, partition| {
        let found = image.window(partition.start, partition.len).map(|part| volume::probe(&part, None));
        let content = match found {
            _ if partition.is_extended => "the logical partitions",
            Err(_) => "more than the image has",
            Ok(Ok(layout)) => layout.format().name(),
            Ok(Err(volume::Error::Refused(Refusal::Foreign(what)))) => what,
            Ok(Err(volume::Error::Refused(refusal))) if refusal.is_damage() => "a damaged volume",
            Ok(Err(_)) => "nothing recognisable",
        };
        let Partition { number, start, len, .. } = *partition;
        let _ =
            write!(text, "\n  partition {number}: {} from byte {start}, holding {content}", in_units(len));
        text
    })
}

/// The partition of `image` that has `number`.
pub fn select(image: &Image, number: u32) -> io::Result<Image> {
    let partitions = list(image);
    let why = match partitions.iter().find(|partition| partition.number == number) {
        _ if partitions.is_empty() => {
            "it has no partition table that can be read; leave out --partition".into()
        }
        None => format!("it has no partition {number}; choose one of these:"),
        Some(found) if found.is_extended => {
            format!("partition {number} only holds others; choose one of those:")
        }
        Some(found) if found.start == 0 => {
            format!("partition {number} overlaps the table; mend that with fdisk")
        }
        Some(found) => match image.window(found.start, found.len) {
            Ok(part) => return Ok(part),
            Err(_) => format!("partition {number} reaches past the end; restore the image's size"),
        },
    };
    Err(io::Error::other(why + &describe(image)))
}

/// Opens the image at `path`, or one of its partitions. An image that has those and no volume is refused.
pub fn open(path: &Path, access: Access, partition: Option<u32>) -> io::Result<Image> {
    let image = Image::open(path, access)?;
    if let Some(number) = partition {
        return select(&image, number);
    }
    match volume::probe(&image, None) {
        Err(volume::Error::Refused(Refusal::Partitioned | Refusal::Unknown | Refusal::Classic(..)))
            if !list(&image).is_empty() =>
        {
            let advice = "it holds a partition table, not a volume; choose a partition with --partition N:";
            Err(io::Error::other(format!("{advice}{}", describe(&image))))
        }
        _ => Ok(image),
    }
}
