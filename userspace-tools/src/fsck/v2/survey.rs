// SPDX-License-Identifier: GPL-2.0

//! One reading of the whole volume, which finds what is wrong and writes nothing.
//!
//! It reads the inode blocks that the maps list, with the trees of all but the directories; then the
//! directories, whose entries may lead to inode blocks that the maps have lost; and last it compares link
//! counts and maps with what it has seen.

use std::collections::{BTreeSet, VecDeque};
use std::io;

use disk::v2::inode::{slots, Tree};
use disk::v2::items::{Attribute, Extent, NamedEntry, Value};
use disk::v2::maps::Plane;
use disk::{BlockNo, Error, FileBlock, Ino, Kind};

use super::names::Names;
use super::reader::{Block, Reader};
use super::runs::Runs;
use super::slot::{Node, Slot};
use super::space;
use super::table::{Record, Table};
use super::walk::{Item, Walk};
use crate::fsck::findings::Findings;

/// Hears how much of a survey is done, and how much there is.
pub(super) type Progress<'a> = &'a mut dyn FnMut(u64, u64);

/// What a volume holds, and what has to be done about it.
pub(super) struct Survey {
    pub(super) findings: Findings,
    pub(super) table: Table,
    /// Inode blocks, nodes and chains.
    pub(super) metadata: Runs,
    /// The blocks of files.
    pub(super) data: Runs,
    /// The inode blocks that the maps list.
    pub(super) listed: Runs,
    /// The inodes whose slots or trees have to be written anew.
    pub(super) flawed: BTreeSet<Ino>,
    /// Inode blocks that only need their checksums written.
    pub(super) blemished: Vec<BlockNo>,
    /// Whether some tree may have leaves that it no longer reaches.
    pub(super) adrift: bool,
    /// Whether some block of a file has another owner too.
    pub(super) cross_linked: bool,
    pub(super) names: Names,
    /// The groups whose headers or maps have to be written anew.
    pub(super) wrong_groups: Vec<u32>,
    /// The directories that are still to be read.
    queue: VecDeque<Ino>,
}

impl Survey {
    /// Surveys a volume, and adds to `findings`.
    pub(super) fn run(reader: &Reader<'_>, findings: Findings, progress: Progress<'_>) -> io::Result<Self> {
        let listed = space::marked(reader, Plane::Inodes)?;
        let mut survey = Self {
            findings,
            table: Table::new(reader.layout),
            metadata: Runs::default(),
            data: Runs::default(),
            listed: listed.clone(),
            flawed: BTreeSet::new(),
            blemished: Vec::new(),
            adrift: false,
            cross_linked: false,
            names: Names::default(),
            wrong_groups: Vec::new(),
            queue: VecDeque::new(),
        };
        survey.listed_inodes(reader, &listed, progress)?;
        survey.find_inode(reader, reader.layout.root())?;
        survey.directories(reader, progress)?;
        survey.names.conclude(reader.layout.root(), &survey.table, &mut survey.findings);

        for run in survey.metadata.iter().flat_map(|run| survey.data.within(run)) {
            survey.findings.add(format_args!("{} metadata, and a file has data there", space::hold(&run)));
            survey.cross_linked = true;
        }
        for group in 0..reader.layout.groups() {
            if !space::check(reader, &mut survey, group)? {
                survey.wrong_groups.push(group);
            }
        }
        Ok(survey)
    }

    /// The first half of the work.
    fn listed_inodes(
        &mut self,
        reader: &Reader<'_>,
        listed: &Runs,
        progress: Progress<'_>,
    ) -> io::Result<()> {
        const READ_AHEAD: usize = 256;
        let total: u64 = listed.iter().map(|run| run.end - run.start).sum();
        let mut ahead = listed.iter().flatten();
        for (number, done) in listed.iter().flatten().map(BlockNo).zip(0..) {
            if done % READ_AHEAD as u64 == 0 {
                let mut window = Runs::default();
                for block in ahead.by_ref().take(if done == 0 { 2 * READ_AHEAD } else { READ_AHEAD }) {
                    window.insert_block(BlockNo(block));
                }
                for run in window.iter() {
                    reader.storage.prefetch(reader.bytes_in(run.start), reader.bytes_in(run.end - run.start));
                }
                progress(done, 2 * total);
            }
            match reader.inodes(number)? {
                Ok(block) => self.inode_block(reader, &block)?,
                Err(error) => self.findings.add(format_args!("a block of inodes is lost: {error}")),
            }
        }
        Ok(())
    }

    /// The second half.
    fn directories(&mut self, reader: &Reader<'_>, progress: Progress<'_>) -> io::Result<()> {
        let (mut done, mut held) = (0, None::<Block>);
        while let Some(ino) = self.queue.pop_front() {
            let (number, slot) = reader.layout.inode_place(ino);
            let block = match held.filter(|block| block.number == number) {
                Some(block) => block,
                None => reader.inodes(number)?.map_err(|_| changed())?,
            };
            let raw = &slots(&reader.layout, block.payload())[slot as usize];
            self.inspect(reader, &Slot::read(&reader.layout, ino, raw).inode.ok_or_else(changed)?)?;
            held = Some(block);
            done += 1;
            let total = done + self.queue.len() as u64;
            progress(total + done, 2 * total);
        }
        Ok(())
    }

    /// Reads the block of `ino` if no map has listed it. A freed block keeps its inodes, so only a name
    /// can show that such a block is live.
    fn find_inode(&mut self, reader: &Reader<'_>, ino: Ino) -> io::Result<()> {
        let (number, slot) = reader.layout.inode_place(ino);
        if self.table.has_block(number) || self.listed.contains(number) {
            return Ok(());
        }
        match reader.inodes(number)? {
            Ok(block) if !slots(&reader.layout, block.payload())[slot as usize].is_free() => {
                self.inode_block(reader, &block)
            }
            _ => Ok(()),
        }
    }

    fn inode_block(&mut self, reader: &Reader<'_>, block: &Block) -> io::Result<()> {
        let (layout, number) = (&reader.layout, block.number);
        if let Some(blemish) = block.blemish {
            self.findings.add(format_args!("block {number}, of inodes, {blemish}"));
            self.blemished.push(number);
        }
        let raws = slots(layout, block.payload());
        if raws.iter().all(|raw| raw.is_free()) {
            self.findings.add(format_args!("block {number} is kept for inodes and has none"));
            return Ok(());
        }
        self.metadata.insert_block(number);
        let mut records = vec![None; raws.len()];
        for (raw, index) in raws.iter().zip(0..).filter(|(raw, _)| !raw.is_free()) {
            let ino = layout.ino_at(number, index);
            let slot = Slot::read(layout, ino, raw);
            if let Some(flaw) = slot.flaw {
                self.findings.add(format_args!("inode {ino}: {flaw}"));
                self.flawed.insert(ino);
                self.adrift = true;
            }
            let Some(inode) = slot.inode else { continue };
            let (kind, links) = (inode.attributes.kind, inode.attributes.links);
            records[index as usize] = Some(Record { kind, orphan: inode.body.orphan, links, names: 0 });
            if kind == Kind::Directory {
                self.names.graph.add_directory(ino, inode.body.parent);
                self.names
                    .occupied
                    .extend((links == 0 && !inode.body.is_empty(Tree::Directory)).then_some(ino));
                self.queue.push_back(ino);
            } else {
                self.inspect(reader, &inode)?;
            }
        }
        self.table.add(number, records.into_iter());
        Ok(())
    }

    /// Checks all that an inode owns.
    fn inspect(&mut self, reader: &Reader<'_>, inode: &Node) -> io::Result<()> {
        let before = self.findings.count();
        let mut walk = Walk::new(reader, inode, &mut self.metadata, &mut self.findings);
        // Entries whose inodes are in no block that has been read, and what is wrong with other entries.
        let (mut unknown, mut wrong) = (Vec::new(), Vec::new());
        match inode.attributes.kind {
            Kind::File if inode.body.inline().is_none() => {
                self.cross_linked |= !extents(&mut walk, &mut self.data)?;
            }
            Kind::Directory => entries(&mut walk, inode, &mut |key, named| {
                if self.table.has_block(reader.layout.inode_place(named.entry.ino).0) {
                    wrong.extend(self.names.count(&mut self.table, &reader.layout, inode.ino, key, named));
                } else {
                    unknown.push((key, named.name.to_vec(), named.entry));
                }
            })?,
            Kind::Symlink => {
                let target = walk.value(inode.target())?;
                if target.is_some_and(|target| target.contains(&0)) {
                    walk.flaw("the symlink's target holds a NUL");
                }
            }
            _ => {}
        }
        attributes(&mut walk)?;
        let (blocks, claimed) = (walk.blocks, inode.attributes.blocks);
        if blocks != claimed {
            walk.flaw(format_args!("counts {claimed} blocks and has {blocks}"));
        }
        self.adrift |= walk.lost_node || blocks < claimed;
        if self.findings.count() != before {
            self.flawed.insert(inode.ino);
        }

        for (key, name, entry) in unknown {
            self.find_inode(reader, entry.ino)?;
            let named = NamedEntry { name: &name, entry };
            wrong.extend(self.names.count(&mut self.table, &reader.layout, inode.ino, key, named));
        }
        wrong.into_iter().for_each(|line| self.findings.add(line));
        Ok(())
    }
}

/// The error for a block that reads differently the second time.
pub(super) fn changed() -> io::Error {
    io::Error::other("the volume changed while it was being checked; make sure that nothing is using it")
}

/// Checks a file's extents, adds their blocks to `data`, and says whether they were all new there.
fn extents(walk: &mut Walk<'_>, data: &mut Runs) -> io::Result<bool> {
    let (mut end, mut alone) = (FileBlock(0), true);
    walk.tree(Tree::Extents, &mut |walk, Item { at, key, value }| {
        let Some(extent) = walk.accept(Extent::decode(&walk.reader.layout, at, key, value)) else {
            return Ok(());
        };
        if extent.start < end {
            walk.flaw(Error::damaged(at, "start of an extent, within the one before", extent.start));
        }
        end = extent.end();
        walk.blocks = walk.blocks.saturating_add(extent.len);
        let run = extent.block.0..extent.block.0 + extent.len;
        if !data.insert(run.clone()) {
            walk.flaw(format_args!("{} its data, and other data too", space::hold(&run)));
            alone = false;
        }
        Ok(())
    })?;
    Ok(alone)
}

/// Checks a directory's entries and size, and gives `found` each entry that can be read.
fn entries(walk: &mut Walk<'_>, dir: &Node, found: &mut dyn FnMut(u64, NamedEntry<'_>)) -> io::Result<()> {
    let (mut size, mut keys) = (0, Keys::default());
    walk.tree(Tree::Directory, &mut |walk, item| {
        if let Some(named) =
            walk.accept(NamedEntry::decode(&walk.reader.layout, item.at, item.key, item.value))
        {
            keys.check(walk, item.key, named.name);
            size += NamedEntry::size(named.name);
            found(item.key, named);
        }
        Ok(())
    })?;
    if size != dir.attributes.size {
        walk.flaw(format_args!("has size {}, and its entries add up to {size}", dir.attributes.size));
    }
    Ok(())
}

fn attributes(walk: &mut Walk<'_>) -> io::Result<()> {
    let mut keys = Keys::default();
    walk.tree(Tree::Attributes, &mut |walk, Item { at, key, value }| {
        if let Some(attribute) = walk.accept(Attribute::decode(at, key, value)) {
            keys.check(walk, key, attribute.name);
            if let Value::Chained(chain) = attribute.value {
                walk.chain(chain)?;
            }
        }
        Ok(())
    })
}

/// The last names of a tree that share a hash: only among them can one come twice.
#[derive(Default)]
struct Keys {
    last: u64,
    /// The names, each followed by a NUL.
    names: Vec<u8>,
}

impl Keys {
    fn check(&mut self, walk: &mut Walk<'_>, key: u64, name: &[u8]) {
        let keys = walk.reader.layout.keys_for(name);
        if !keys.contains(&key) {
            return walk.flaw(format_args!("\"{}\" is not where its hash puts it", name.escape_ascii()));
        }
        if !(*keys.start()..key).contains(&self.last) {
            self.names.clear();
        }
        if self.names.split(|&byte| byte == 0).any(|earlier| earlier == name) {
            walk.flaw(format_args!("has the name \"{}\" twice", name.escape_ascii()));
        }
        self.last = key;
        self.names.extend_from_slice(name);
        self.names.push(0);
    }
}
