// SPDX-License-Identifier: GPL-2.0

//! Writing blocks, inodes and whole trees, on a volume whose maps cannot be trusted.

use std::fmt::Display;

use disk::v2::block::BlockKind;
use disk::v2::inode::{slots, slots_mut, Tree};
use disk::v2::maps::Plane;
use disk::v2::node::{self, Item};
use disk::v2::ondisk::{RawInode, MAX_HEIGHT};
use disk::{BlockNo, Ino};
use zerocopy::FromZeros;

use super::Log;
use crate::fsck::v2::reader::{Block, Reader};
use crate::fsck::v2::runs::Runs;
use crate::fsck::v2::slot::{Node, Slot};
use crate::fsck::v2::survey::{changed, Survey};
use crate::fsck::v2::{space, Error};
use crate::Host;

/// The most that a repair may hold in memory.
const MOST_WRITTEN: u64 = 512 << 20;

/// The values of a tree, in rising order of their keys.
pub(super) type Items = Vec<(u64, Vec<u8>)>;

/// One round's changes.
pub(super) struct Editor<'a> {
    pub(super) reader: &'a Reader<'a>,
    pub(super) survey: &'a Survey,
    pub(super) log: &'a mut Log,
    /// The blocks that the maps call used.
    pub(super) marked: Runs,
    /// What the survey saw in use, and what has been allocated since.
    taken: Runs,
    /// The same, and what is marked.
    avoided: Runs,
    /// The first groups that may have blocks outside `avoided`, and outside `taken`.
    first_groups: [u32; 2],
    /// The blocks of trees that are being replaced.
    spare: Vec<BlockNo>,
}

impl<'a> Editor<'a> {
    pub(super) fn new(reader: &'a Reader<'a>, survey: &'a Survey, log: &'a mut Log) -> Result<Self, Error> {
        let (marked, mut taken) = (space::marked(reader, Plane::Used)?, survey.metadata.clone());
        taken.extend(survey.data.iter());
        let mut avoided = marked.clone();
        avoided.extend(taken.iter());
        Ok(Self { reader, survey, log, marked, taken, avoided, first_groups: [0; 2], spare: Vec::new() })
    }

    /// Tells the user what has become of an inode.
    pub(super) fn note(&mut self, ino: Ino, what: impl Display) {
        self.log.notes.add(format_args!("inode {ino}: {what}"));
    }

    /// A block whose content matters to nobody, if there is one: a repair that is cut short can then be
    /// done again, and nothing is overwritten before it has been salvaged.
    pub(super) fn unused_block(&mut self) -> Option<BlockNo> {
        let layout = &self.reader.layout;
        let tiers = [&self.avoided, &self.taken];
        let block = tiers.into_iter().zip(&mut self.first_groups).find_map(|(busy, group)| {
            while *group < layout.groups() {
                if let Some(gap) = busy.gaps(space::data_area(layout, *group)).next() {
                    return Some(BlockNo(gap.start));
                }
                *group += 1;
            }
            None
        })?;
        self.taken.insert_block(block);
        self.avoided.insert_block(block);
        Some(block)
    }

    /// A block for metadata.
    pub(super) fn allocate(&mut self) -> Result<BlockNo, Error> {
        let block = self.unused_block().or_else(|| self.spare.pop());
        block.ok_or_else(|| Error::BeyondRepair("the volume has no free block for the repair".into()))
    }

    /// Lets the blocks of a tree that has been read be used again.
    pub(super) fn release(&mut self, blocks: &Runs) {
        self.spare.extend(blocks.iter().flatten().map(BlockNo));
    }

    pub(super) fn write(&mut self, mut block: Block) -> Result<(), Error> {
        self.reader.layout.sealer().seal::<Host>(block.number, &mut block.bytes);
        self.write_raw(block.number, &block.bytes)
    }

    pub(super) fn write_raw(&mut self, number: BlockNo, bytes: &[u8]) -> Result<(), Error> {
        if self.reader.raw(number)? == bytes {
            return Ok(());
        }
        if self.log.blocks.insert_block(number) {
            self.log.written += bytes.len() as u64;
        }
        if self.log.written > MOST_WRITTEN {
            return Err(Error::BeyondRepair(format!(
                "the repair would rewrite over {} MiB",
                MOST_WRITTEN >> 20
            )));
        }
        Ok(self.reader.storage.write_at(self.reader.bytes_in(number.0), bytes)?)
    }

    /// The nearest valid inode to the one in a slot that the survey has read.
    pub(super) fn try_load(&self, ino: Ino) -> Result<Option<Node>, Error> {
        let layout = &self.reader.layout;
        let (number, slot) = layout.inode_place(ino);
        let block = self.reader.inodes(number)?.map_err(|_| changed())?;
        Ok(Slot::read(layout, ino, &slots(layout, block.payload())[slot as usize]).inode)
    }

    /// An inode that the survey has a record of.
    pub(super) fn load(&self, ino: Ino) -> Result<Node, Error> {
        Ok(self.try_load(ino)?.ok_or_else(changed)?)
    }

    pub(super) fn store(&mut self, inode: &Node) -> Result<(), Error> {
        self.edit_slot(inode.ino, |raw| raw.encode(inode))
    }

    /// Frees a slot.
    pub(super) fn erase(&mut self, ino: Ino) -> Result<(), Error> {
        self.edit_slot(ino, RawInode::zero)
    }

    /// Makes `number` a block of free slots.
    pub(super) fn make_inode_block(&mut self, number: BlockNo) -> Result<(), Error> {
        self.write(Block::new(&self.reader.layout, number, self.reader.inodes_tag(number)))
    }

    fn edit_slot(&mut self, ino: Ino, change: impl FnOnce(&mut RawInode)) -> Result<(), Error> {
        let layout = &self.reader.layout;
        let (number, slot) = layout.inode_place(ino);
        let mut block = self.reader.inodes(number)?.map_err(|_| changed())?;
        change(&mut slots_mut(layout, block.payload_mut())[slot as usize]);
        self.write(block)
    }

    /// Gives `inode` a new `tree` of `items`, and counts its blocks.
    pub(super) fn build(&mut self, inode: &mut Node, tree: Tree, mut items: Items) -> Result<(), Error> {
        for level in 0..MAX_HEIGHT {
            let (mut rest, mut children) = (items.as_slice(), Items::new());
            loop {
                let mut payload = vec![0; self.reader.layout.payload_len()];
                let taken = fill(&mut payload, rest, level);
                let is_only = children.is_empty() && taken == rest.len();
                if is_only && level == 0 && inode.body.set_node(tree, node::Node::new(&payload)).is_some() {
                    return Ok(());
                }
                let number = self.allocate()?;
                let mut block = Block::new(&self.reader.layout, number, tree.tag(inode, level));
                block.payload_mut().copy_from_slice(&payload);
                self.write(block)?;
                inode.attributes.blocks += 1;
                if is_only {
                    inode.body.set_top(tree, number, level + 1);
                    return Ok(());
                }
                children.push((rest[0].0, number.0.to_le_bytes().to_vec()));
                rest = &rest[taken..];
                if rest.is_empty() {
                    break;
                }
            }
            items = children;
        }
        Err(Error::BeyondRepair(format!("inode {} has more than a tree can hold", inode.ino)))
    }

    /// Writes `value`, which is not empty, to a new chain of `inode`'s, and returns its first block.
    pub(super) fn chain(&mut self, inode: &mut Node, value: &[u8]) -> Result<BlockNo, Error> {
        let (layout, mut next) = (&self.reader.layout, BlockNo(0));
        for (place, part) in value.chunks(layout.chain_room()).enumerate().rev() {
            let mut block = Block::new(layout, self.allocate()?, inode.tag(BlockKind::Chain, place as u32));
            let content = [&next.0.to_le_bytes(), part].concat();
            block.payload_mut()[..content.len()].copy_from_slice(&content);
            next = block.number;
            self.write(block)?;
            inode.attributes.blocks += 1;
        }
        Ok(next)
    }
}

/// Puts the first of `items` in an empty node, and says how many fit.
fn fill(payload: &mut [u8], items: &[(u64, Vec<u8>)], level: u8) -> usize {
    let fits = |(index, (key, value)): &(usize, &(u64, Vec<u8>))| {
        node::push(payload, &Item::new(if level > 0 && *index == 0 { 0 } else { *key }, value)).is_some()
    };
    items.iter().enumerate().take_while(fits).count()
}
