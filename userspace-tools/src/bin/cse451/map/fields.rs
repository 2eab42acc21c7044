// SPDX-License-Identifier: GPL-2.0

//! The fields of a structure, and their values in words.

use std::ops::Range;

use anyhow::Result;
use cse451fs_tools::text::escaped;
use cse451fs_tools::volume::Volume;
use disk::{Attributes, BlockNo, Ino, Kind, Time};

use super::{Link, Structure};
use crate::output;

pub(super) struct Field {
    /// Its bytes within the structure.
    pub(super) bytes: Range<usize>,
    pub(super) name: String,
    pub(super) value: String,
    pub(super) link: Option<Link>,
}

/// How to read a field.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    Number,
    Hex,
    Mode,
    /// Seconds since 1970.
    Seconds,
    Text,
    /// A block's number, or zero for none.
    Block,
    Inode,
    /// Nothing to show.
    Unused,
}

/// Fields that follow one another: the name, length and style of each.
pub(super) type Spec = [(&'static str, usize, Style)];

impl Structure {
    /// `len` bytes from `skip` bytes into `block`, with no fields yet.
    pub(super) fn read(volume: &Volume, block: BlockNo, skip: usize, len: usize) -> Result<Self> {
        let mut bytes = vec![0; len];
        volume.device().read_bytes(block, skip as u64, &mut bytes)?;
        let at = block.0.saturating_mul(volume.limits().block_size.into()).saturating_add(skip as u64);
        Ok(Self { at, bytes, fields: Vec::new() })
    }

    /// The little-endian number in up to eight of `bytes`.
    pub(super) fn number(&self, bytes: Range<usize>) -> u64 {
        let bytes = self.bytes.get(bytes).unwrap_or_default();
        bytes.iter().take(8).rev().fold(0, |number, &byte| (number << 8) | u64::from(byte))
    }

    pub(super) fn add(
        &mut self,
        bytes: Range<usize>,
        name: impl Into<String>,
        value: impl Into<String>,
        link: Option<Link>,
    ) {
        if !bytes.is_empty() && bytes.end <= self.bytes.len() {
            self.fields.push(Field { bytes, name: name.into(), value: value.into(), link });
        }
    }

    pub(super) fn add_styled(&mut self, bytes: Range<usize>, name: impl Into<String>, style: Style) {
        let (number, raw) = (self.number(bytes.clone()), self.bytes.get(bytes.clone()).unwrap_or_default());
        let (value, link) = match style {
            Style::Unused => return,
            Style::Number => (number.to_string(), None),
            Style::Hex if raw.len() > 8 => {
                (raw.iter().fold(String::new(), |text, byte| text + &format!("{byte:02x}")), None)
            }
            Style::Hex => (format!("{number:#x}"), None),
            Style::Mode => {
                let kind = Kind::from_mode(number as u16);
                let attributes =
                    Attributes::new(kind.unwrap_or(Kind::File), number as u16 & 0o7777, Time::default());
                let letters = output::mode(&attributes);
                (format!("0{number:o} ({})", &letters[usize::from(kind.is_none())..]), None)
            }
            Style::Seconds if number == 0 => ("0".into(), None),
            Style::Seconds => {
                let time = Time { seconds: number as i64, nanoseconds: 0 };
                (format!("{} ({})", time.seconds, output::time(time, "%Y-%m-%d %H:%M:%S UTC")), None)
            }
            Style::Text => {
                (format!("\"{}\"", escaped(raw.split(|&byte| byte == 0).next().unwrap_or(raw))), None)
            }
            Style::Block if number == 0 => ("none".into(), None),
            Style::Block => (format!("block {number}"), Some(Link::Block(BlockNo(number)))),
            Style::Inode => (format!("inode {number}"), Some(Link::Inode(Ino(number)))),
        };
        self.add(bytes, name, value, link);
    }

    /// Adds the fields of `spec` from byte `at`, and returns where they end.
    pub(super) fn add_all(&mut self, at: usize, prefix: &str, spec: &Spec) -> usize {
        spec.iter().fold(at, |at, &(name, len, style)| {
            self.add_styled(at..at + len, format!("{prefix}{name}"), style);
            at + len
        })
    }
}
