// SPDX-License-Identifier: GPL-2.0

//! `map`: a picture of a volume. Each family of formats describes its [`Anatomy`], which is drawn as text or
//! as a page.

mod classic;
mod fields;
mod html;
mod page;
mod v2;

use std::io::Write;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{anyhow, ensure, Result};
use cse451fs_tools::text::{in_units, quoted};
use disk::{BlockNo, Ino, Layout};
use serde_json::json;

pub(crate) use self::classic::byte_of;
use self::fields::Field;
use crate::output::Output;
use crate::session::Session;

#[derive(clap::Args)]
pub(crate) struct Map {
    /// Write one self-contained page, on which to click from the layout down to a block's bytes
    #[arg(long, value_name = "FILE", conflicts_with = "json")]
    html: Option<PathBuf>,
    /// Print the regions as JSON
    #[arg(long)]
    json: bool,
}

/// What a block is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Reserved,
    Superblock,
    Journal,
    Map,
    Inodes,
    /// It leads to other blocks of a file.
    Index,
    Directory,
    Data,
}

/// Another view on the page.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Link {
    Superblock,
    Maps,
    Inodes,
    Inode(Ino),
    Block(BlockNo),
}

/// A part of the volume.
struct Region {
    name: String,
    role: Role,
    /// Its blocks, or its bytes if the anatomy [counts those](Anatomy::unit).
    range: Range<u64>,
    /// How many of how many of what are in use.
    usage: Option<(u64, u64, &'static str)>,
}

/// Bytes, and what they mean.
struct Structure {
    /// Where they are on the device.
    at: u64,
    bytes: Vec<u8>,
    fields: Vec<Field>,
}

/// A line of the tree of an inode's blocks.
struct Branch {
    depth: u32,
    text: String,
    role: Role,
    blocks: Range<u64>,
}

/// The start of a map of what is in use.
struct Bitmap {
    title: String,
    about: &'static str,
    /// The blocks that hold it.
    stored: Range<u64>,
    total: u64,
    /// The number that each bit stands for, the view of that, and whether it is set.
    bits: Vec<(u64, Link, bool)>,
}

/// The most bits of a map, and lines of a tree, that are worked out.
const MOST_BITS: u64 = 8192;
const MOST_BRANCHES: usize = 200;

/// The structures of a volume.
trait Anatomy {
    /// What the ranges of the regions count.
    fn unit(&self) -> &'static str {
        "blocks"
    }
    /// The number by which the format itself knows a block.
    fn number(&self, block: BlockNo) -> u64 {
        block.0
    }
    /// A paragraph on how the format works.
    fn about(&self) -> &'static str;
    fn regions(&self) -> Result<Vec<Region>>;
    fn superblock(&self) -> Result<Structure>;
    fn bitmaps(&self) -> Result<Vec<Bitmap>>;
    /// An inode, and the block that it lies in, unless it is nowhere on the disk or in no block.
    fn inode(&self, ino: Ino) -> Result<Option<(Structure, Option<BlockNo>)>>;
    fn tree(&self, ino: Ino) -> Result<Vec<Branch>>;
    fn block(&self, block: BlockNo, role: Role) -> Result<Structure>;
}

impl Region {
    fn new(name: impl Into<String>, role: Role, range: Range<u64>) -> Self {
        Self { name: name.into(), role, range, usage: None }
    }

    fn used(self, used: u64, total: u64, what: &'static str) -> Self {
        Self { usage: Some((used, total, what)), ..self }
    }

    fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    fn use_text(&self) -> String {
        self.usage.map(|(used, total, what)| format!("{used} of {total} {what} in use")).unwrap_or_default()
    }
}

fn range_text(range: &Range<u64>) -> String {
    match range.end - range.start {
        1 => range.start.to_string(),
        _ => format!("{}-{}", range.start, range.end - 1),
    }
}

fn summary(layout: &Layout) -> String {
    format!(
        "{}, {}, {} blocks of {} bytes",
        layout.format(),
        in_units(layout.bytes()),
        layout.blocks(),
        layout.block_size()
    )
}

fn print(anatomy: &dyn Anatomy, layout: &Layout, out: &mut Output) -> Result<()> {
    const BAR_LEN: u64 = 16;
    let regions = anatomy.regions()?;
    let name_width = regions.iter().map(|region| region.name.len()).fold(6, usize::max);
    let range_width = regions.iter().map(|region| range_text(&region.range).len()).fold(6, usize::max);
    let unit = if anatomy.unit() == "blocks" { "Blocks" } else { "Bytes" };
    writeln!(
        out,
        "{}\n\n{:name_width$}  {unit:range_width$}  {:>9}  Use",
        summary(layout),
        "Region",
        "Count"
    )?;
    for region in regions {
        let bar = region.usage.map_or(String::new(), |(used, total, _)| {
            let filled = (u128::from(used) * u128::from(BAR_LEN))
                .div_ceil(total.max(1).into())
                .min(BAR_LEN.into()) as usize;
            format!("[{:.<width$}] ", "#".repeat(filled), width = BAR_LEN as usize)
        });
        let (name, range) = (&region.name, range_text(&region.range));
        let line = format!(
            "{name:name_width$}  {range:range_width$}  {:>9}  {bar}{}",
            region.len(),
            region.use_text()
        );
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}

impl Map {
    pub(crate) fn run(&self, session: &Session, out: &mut Output) -> Result<()> {
        let (volume, layout) = (session.volume(), session.layout());
        let anatomy: &dyn Anatomy = match layout {
            Layout::Classic(layout) => &classic::Classic { volume, layout },
            Layout::V2(layout) => &v2::V2 { volume, layout },
        };
        if let Some(path) = &self.html {
            let shown = quoted(path.as_os_str().as_bytes());
            ensure!(!session.location.is_at(path), "{shown} is the image itself; name another file");
            let page = page::draw(session, anatomy)?;
            if path.as_os_str() == "-" {
                return Ok(out.write_all(page.as_ref())?);
            }
            return std::fs::write(path, page)
                .map_err(|error| anyhow!("cannot write {shown}: {error}; check that path"));
        }
        if !self.json {
            return print(anatomy, layout, out);
        }
        let to_json = |region: Region| {
            let usage =
                region.usage.map(|(used, total, of)| json!({ "used": used, "total": total, "of": of }));
            json!({ "name": region.name, "first": region.range.start, "count": region.len(), "use": usage })
        };
        let regions: Vec<_> = anatomy.regions()?.into_iter().map(to_json).collect();
        let (format, block_size) = (layout.format().name(), layout.block_size());
        out.json(&json!({ "format": format, "block_size": block_size, "unit": anatomy.unit(), "regions": regions }))
    }
}
