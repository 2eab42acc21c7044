// SPDX-License-Identifier: GPL-2.0

//! The page. Each view is a section that shows while it is the URL's target, so there is no script.
//!
//! It has the inodes nearest the root and their first blocks, which keeps it small whatever the volume.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;

use anyhow::Result;
use cse451fs_tools::text::escaped;
use disk::{BlockNo, Ino};

use super::html::{Text, Views};
use super::{range_text, summary, Anatomy, Bitmap, Branch, Link, Region, Role, MOST_BRANCHES};
use crate::output;
use crate::paths::Found;
use crate::session::Session;

const MOST_INODES: usize = 300;
const MOST_ENTRIES: usize = 100;
const MOST_BLOCKS_OF_A_RUN: u64 = 16;
/// The most bytes of blocks that are shown. Each takes about five of the page.
const MOST_BLOCK_BYTES: u64 = 768 << 10;

/// An inode on the page.
struct Shown {
    found: Found,
    entries: Vec<(Vec<u8>, Ino)>,
    tree: Vec<Branch>,
}

struct Page<'a> {
    session: &'a Session,
    anatomy: &'a dyn Anatomy,
    inodes: Vec<Shown>,
    /// What each block on the page is for, and the index of the inode that owns it.
    blocks: BTreeMap<u64, (Role, Option<usize>)>,
    views: Views,
    out: String,
}

/// A role's class in the style sheet, and what a block with it holds.
fn describe(role: Role) -> (&'static str, &'static str) {
    match role {
        Role::Reserved => ("reserved", "nothing that the filesystem uses"),
        Role::Superblock => ("super", "the superblock"),
        Role::Journal => ("journal", "the journal"),
        Role::Map => ("map", "a record of what is in use"),
        Role::Inodes => ("inodes", "inodes"),
        Role::Index => ("index", "a table or node"),
        Role::Directory => ("directory", "directory entries"),
        Role::Data => ("data", "data"),
    }
}

/// The inodes nearest the root. What cannot be read is left out, so that a damaged volume can be looked at.
fn nearest(session: &Session, anatomy: &dyn Anatomy) -> Result<Vec<Shown>> {
    let mut waiting = vec![session.find(b"/", true)?];
    let (mut seen, mut shown) = (HashSet::from([waiting[0].ino]), Vec::new());
    while let Some(found) = waiting.get(shown.len()).cloned() {
        let listed = session.volume().read_dir(found.ino, 0, MOST_ENTRIES + 1).unwrap_or_default().0;
        let entries: Vec<_> = listed.into_iter().map(|listed| (listed.name, listed.entry.ino)).collect();
        for (name, ino) in entries.iter().take(MOST_ENTRIES) {
            if waiting.len() < MOST_INODES && seen.insert(*ino) {
                waiting.extend(session.child(&found, name, *ino));
            }
        }
        shown.push(Shown { tree: anatomy.tree(found.ino).unwrap_or_default(), found, entries });
    }
    Ok(shown)
}

impl Page<'_> {
    /// Chooses the blocks: the fixed ones, then those that say where things are, then data.
    fn choose_blocks(&mut self, regions: &[Region], bitmaps: &[Bitmap]) {
        let has_blocks = |region: &&Region| {
            self.anatomy.unit() == "blocks" && matches!(region.role, Role::Map | Role::Inodes)
        };
        let mut wanted: Vec<_> =
            regions.iter().filter(has_blocks).map(|region| (region.range.start, region.role, None)).collect();
        wanted.extend(
            bitmaps
                .iter()
                .flat_map(|bitmap| bitmap.stored.clone().take(2))
                .map(|block| (block, Role::Map, None)),
        );
        for (index, shown) in self.inodes.iter().enumerate() {
            let home = self.anatomy.inode(shown.found.ino).ok().flatten().and_then(|(_, block)| block);
            wanted.extend(home.map(|block| (block.0, Role::Inodes, None)));
            for Branch { blocks, role, .. } in &shown.tree {
                wanted.extend(
                    blocks
                        .clone()
                        .take(MOST_BLOCKS_OF_A_RUN as usize)
                        .map(|block| (block, *role, Some(index))),
                );
            }
        }
        // Every file gets a first block of data before any gets a second.
        let mut counts = vec![0; self.inodes.len()];
        wanted.sort_by_cached_key(|&(_, role, owner)| {
            let rank = owner.map_or(0, |owner| (counts[owner], counts[owner] += 1).0);
            rank + usize::from(role == Role::Data)
        });
        let most = MOST_BLOCK_BYTES / u64::from(self.session.layout().block_size().clamp(1024, 4096));
        for (block, role, owner) in wanted {
            if (self.blocks.len() as u64) < most && block <= self.session.layout().blocks() {
                self.blocks.entry(block).or_insert((role, owner));
            }
        }
    }

    fn open(&mut self, id: impl std::fmt::Display, title: &str) -> Result<()> {
        Ok(write!(self.out, "</section>\n<section id='{id}'><h2>{}</h2>", Text(title))?)
    }

    fn block_link(&self, block: u64) -> String {
        self.views.link(Some(Link::Block(BlockNo(block))), self.anatomy.number(BlockNo(block)).to_string())
    }

    fn inode_link(&self, index: usize) -> String {
        let found = &self.inodes[index].found;
        self.views
            .link(Some(Link::Inode(found.ino)), format!("inode {} ({})", found.ino, escaped(found.shown())))
    }

    fn layout(&mut self, regions: &[Region]) -> Result<()> {
        let target = |region: &Region| match region.role {
            Role::Superblock => Some(Link::Superblock),
            Role::Map | Role::Data => Some(Link::Maps),
            Role::Inodes => Some(Link::Inodes),
            _ => None,
        };
        self.open("layout", "Layout")?;
        write!(self.out, "<p>{}<div class=strip>", self.anatomy.about())?;
        for region in regions {
            // The cube root keeps one block visible beside a million.
            let (share, class) = ((region.len() as f64).cbrt().max(2.5), describe(region.role).0);
            let href = target(region).map(|link| format!(" href='#{link}'")).unwrap_or_default();
            let (name, range) = (Text(&region.name), range_text(&region.range));
            write!(self.out, "<a{href} class={class} style='flex-grow:{share:.1}' title='{name}'>{name}<small>{range}</small></a>")?;
        }
        write!(
            self.out,
            "</div><p><small>Not to scale.</small><table><tr><th>Region<th>{}<th>Count<th>Use",
            self.anatomy.unit()
        )?;
        for region in regions {
            let (name, range) = (self.views.link(target(region), &region.name), range_text(&region.range));
            write!(
                self.out,
                "<tr><td><b class='key {}'></b>{name}<td>{range}<td>{}<td>",
                describe(region.role).0,
                region.len()
            )?;
            if let Some((used, total, _)) = region.usage {
                write!(self.out, "<meter value={used} max={total}></meter> {}", region.use_text())?;
            }
        }
        self.out.push_str("</table><h3>Files</h3>");
        self.files(12)
    }

    fn files(&mut self, most: usize) -> Result<()> {
        self.out.push_str("<table><tr><th>Inode<th>Path<th>Mode<th>Links<th>Size<th>Blocks");
        for Shown { found, tree, .. } in self.inodes.iter().take(most) {
            let link = |text: String| self.views.link(Some(Link::Inode(found.ino)), text);
            let run = |blocks: &std::ops::Range<u64>| match blocks.end - blocks.start {
                1 => self.block_link(blocks.start),
                _ => format!("{}-{}", self.block_link(blocks.start), self.block_link(blocks.end - 1)),
            };
            let runs: Vec<_> = tree
                .iter()
                .take(4)
                .map(|branch| run(&branch.blocks))
                .chain((tree.len() > 4).then(|| "…".into()))
                .collect();
            let (number, path) = (link(found.ino.to_string()), link(escaped(found.shown())));
            let (mode, links, size) =
                (output::mode(&found.attributes), found.attributes.links, found.attributes.size);
            write!(
                self.out,
                "<tr><td>{number}<td>{path}<td><code>{mode}</code><td>{links}<td>{size}<td>{}",
                runs.join(", ")
            )?;
        }
        self.out.push_str("</table>");
        if self.inodes.len() > most {
            self.out.push_str("<p><a href='#inodes'>More</a>");
        }
        Ok(())
    }

    fn bitmap(&mut self, bitmap: &Bitmap) -> Result<()> {
        write!(self.out, "<h3>{}</h3><p>{}", Text(&bitmap.title), bitmap.about)?;
        if !bitmap.stored.is_empty() {
            let block = self.block_link(bitmap.stored.start);
            write!(self.out, " The map starts in block {block}.")?;
        }
        // A row beyond the last one in use is enough to show that the rest is free.
        let used = bitmap.bits.iter().rposition(|bit| bit.2).map_or(0, |last| last + 1);
        let shown = &bitmap.bits[..(used + 64).next_multiple_of(64).min(bitmap.bits.len())];
        self.out.push_str("<div class=bits>");
        for row in shown.chunks(64) {
            write!(self.out, "<div><i>{}</i>", row[0].0)?;
            for &(number, link, is_set) in row {
                let role = if let Link::Block(block) = link {
                    self.blocks.get(&block.0).map(|found| found.0)
                } else {
                    Some(Role::Inodes)
                };
                match role.filter(|_| self.views.0.contains(&link)) {
                    Some(role) if is_set => {
                        write!(self.out, "<a href='#{link}' class={} title={number}>1</a>", describe(role).0)?
                    }
                    _ if is_set => self.out.push_str("<b>1</b>"),
                    _ => self.out.push_str("<u>0</u>"),
                }
            }
            self.out.push_str("</div>");
        }
        let rest = if bitmap.bits.len() as u64 == bitmap.total { "The rest are clear." } else { "" };
        Ok(write!(self.out, "</div><p><small>{} of {} bits. {rest}</small>", shown.len(), bitmap.total)?)
    }

    fn inode(&mut self, index: usize) -> Result<()> {
        let found = self.inodes[index].found.clone();
        self.open(Link::Inode(found.ino), &format!("Inode {}: {}", found.ino, escaped(found.shown())))?;
        write!(
            self.out,
            "<p>A {} of {} bytes.",
            output::kind(found.attributes.kind).1,
            found.attributes.size
        )?;
        match self.anatomy.inode(found.ino) {
            Ok(Some((structure, block))) => {
                let home =
                    block.map(|block| format!(", in block {}", self.block_link(block.0))).unwrap_or_default();
                write!(self.out, " The inode is at byte {} of the volume{home}.", structure.at)?;
                self.views.structure(&mut self.out, &structure)?;
            }
            Ok(None) => {
                self.out.push_str(" It is not on the disk: it stands for the files by their numbers.")
            }
            Err(error) => write!(self.out, " It cannot be read: {}.", Text(error.to_string()))?,
        }
        let Shown { tree, entries, .. } = &self.inodes[index];
        if !tree.is_empty() {
            self.out.push_str("<h3>Its blocks</h3><ul class=tree>");
            for Branch { depth, text, role, blocks } in tree {
                let link =
                    |block| format!("<span class={}>{}</span>", describe(*role).0, self.block_link(block));
                let mut links: String =
                    blocks.clone().take(MOST_BLOCKS_OF_A_RUN as usize).map(link).collect();
                if blocks.end - blocks.start > MOST_BLOCKS_OF_A_RUN {
                    write!(links, " … {}", blocks.end - 1)?;
                }
                write!(self.out, "<li style='margin-left:{}em'>{} → {links}", 2 * depth, Text(text))?;
            }
            self.out.push_str(if tree.len() >= MOST_BRANCHES { "<li>and more</ul>" } else { "</ul>" });
        }
        if !entries.is_empty() {
            self.out.push_str("<h3>Its entries</h3><table><tr><th>Name<th>Inode");
            for (name, ino) in entries.iter().take(MOST_ENTRIES) {
                write!(
                    self.out,
                    "<tr><td>{}<td>{ino}",
                    self.views.link(Some(Link::Inode(*ino)), escaped(name))
                )?;
            }
            self.out.push_str(if entries.len() > MOST_ENTRIES {
                "<tr><td>and more</table>"
            } else {
                "</table>"
            });
        }
        Ok(())
    }

    fn block(&mut self, number: u64, (role, owner): (Role, Option<usize>)) -> Result<()> {
        let block = BlockNo(number);
        self.open(Link::Block(block), &format!("Block {}", self.anatomy.number(block)))?;
        let owner = owner.map(|owner| format!(" of {}", self.inode_link(owner))).unwrap_or_default();
        write!(self.out, "<p>It holds {}{owner}.", describe(role).1)?;
        match self.anatomy.block(block, role) {
            Ok(structure) => {
                write!(self.out, " It starts at byte {} of the volume.", structure.at)?;
                Ok(self.views.structure(&mut self.out, &structure)?)
            }
            Err(error) => Ok(write!(self.out, " It cannot be read: {}.", Text(error.to_string()))?),
        }
    }
}

pub(super) fn draw(session: &Session, anatomy: &dyn Anatomy) -> Result<String> {
    let name = Text(escaped(session.location.image.file_name().unwrap_or_default().as_bytes()));
    let root = Link::Inode(session.volume().root());
    let out = format!(
        "<!DOCTYPE html>\n<html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\n\
         <meta http-equiv=Content-Security-Policy content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <title>{name}</title>\n<style>\n{}</style>\n<header><h1>{name} <small>{}</small></h1>\n\
         <nav><a href='#layout'>Layout</a> <a href='#superblock'>Superblock</a> <a href='#maps'>Maps</a> \
         <a href='#inodes'>Inodes</a> <a href='#{root}'>Root directory</a></nav></header>\n<main><section>",
        include_str!("page.css"),
        summary(session.layout()),
    );
    let (regions, bitmaps, inodes) = (anatomy.regions()?, anatomy.bitmaps()?, nearest(session, anatomy)?);
    let mut page =
        Page { session, anatomy, inodes, blocks: BTreeMap::new(), views: Views(HashSet::new()), out };
    page.choose_blocks(&regions, &bitmaps);
    page.views.0.extend([Link::Superblock, Link::Maps, Link::Inodes]);
    page.views.0.extend(page.inodes.iter().map(|shown| Link::Inode(shown.found.ino)));
    page.views.0.extend(page.blocks.keys().map(|&block| Link::Block(BlockNo(block))));

    let superblock = anatomy.superblock()?;
    page.open(Link::Superblock, "Superblock")?;
    write!(
        page.out,
        "<p>It starts at byte {} of the volume. Numbers are stored with their lowest byte first.",
        superblock.at
    )?;
    page.views.structure(&mut page.out, &superblock)?;
    page.open(Link::Maps, "Maps")?;
    bitmaps.iter().try_for_each(|bitmap| page.bitmap(bitmap))?;
    page.open(Link::Inodes, "Inodes")?;
    let usage = session.volume().usage();
    if usage.inodes - usage.free_inodes > page.inodes.len() as u64 {
        write!(
            page.out,
            "<p>These are the {} nearest the root, of {} in use.",
            page.inodes.len(),
            usage.inodes - usage.free_inodes
        )?;
    }
    page.files(MOST_INODES)?;
    (0..page.inodes.len()).try_for_each(|index| page.inode(index))?;
    page.blocks.clone().into_iter().try_for_each(|(block, what)| page.block(block, what))?;
    // It comes last, so that the style sheet can hide it while an earlier view is the target.
    page.layout(&regions)?;
    Ok(page.out + "</section></main></html>\n")
}
