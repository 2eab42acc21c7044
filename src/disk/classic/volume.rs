// SPDX-License-Identifier: GPL-2.0

//! An open classic volume, and its [`Engine`] interface.
//!
//! The inode map and the block map each have a lock, and no thread holds both.

use super::bitmap::Allocator;
use super::dir::Bookmarks;
use super::inode::{Body, Inode};
use super::layout::{put, Layout, ROOT};
use crate::disk::{
    BlockNo, Credits, Device, Engine, Entry, Error, Funding, Ino, Limits, Lock, Mapping, NewInode, Platform,
    Progress, Result, Span, Target, Transaction, Tx, Usage, Work,
};

type Locked<D, T> = <<D as Device>::Platform as Platform>::Lock<T>;

/// An open v1 or Minix volume.
pub struct Volume<D: Device> {
    pub(super) device: D,
    pub(super) layout: Layout,
    pub(super) limits: Limits,
    pub(super) inodes: Locked<D, Allocator>,
    pub(super) space: Locked<D, Space>,
    pub(super) bookmarks: Bookmarks,
}

/// The free blocks, and how many of them are spoken for.
pub(super) struct Space {
    pub(super) blocks: Allocator,
    reserved: u64,
}

impl Space {
    /// How many blocks an operation may take.
    pub(super) fn usable(&self, funding: Funding) -> u64 {
        match funding {
            Funding::Available | Funding::Spare => self.blocks.free().saturating_sub(self.reserved),
            Funding::Reserved => self.blocks.free(),
        }
    }
}

impl<D: Device> Volume<D> {
    /// Opens the volume that `layout` describes, and counts its free inodes and blocks. Writes nothing.
    pub fn open(device: D, layout: Layout) -> Result<Self> {
        let dialect = layout.dialect;
        let limits = Limits {
            format: dialect.format.name(),
            magic: layout.magic.into(),
            block_size: layout.block_size,
            name_len: layout.entries.name_len().try_into().unwrap_or(0),
            target_len: layout.target_len(),
            file_size: layout.capacity().min(layout.max_size.into()),
            inline_len: 0,
            links: dialect.links,
            uid: 0xffff,
            gid: dialect.gid,
            seconds: (0, dialect.last_second.into()),
            time_step: 1_000_000_000,
        };
        let inodes = Lock::new(Allocator::open(&device, &layout, layout.inode_map)?)?;
        let space = Lock::new_inner(Space {
            blocks: Allocator::open(&device, &layout, layout.block_map)?,
            reserved: 0,
        })?;
        Ok(Self { device, layout, limits, inodes, space, bookmarks: Bookmarks::default() })
    }
}

impl<D: Device> Engine for Volume<D> {
    type Device = D;
    type Body = Body;

    const JOURNALED: bool = false;

    fn device(&self) -> &D {
        &self.device
    }

    fn limits(&self) -> &Limits {
        &self.limits
    }

    fn root(&self) -> Ino {
        ROOT
    }

    fn usage(&self) -> Usage {
        let free_blocks = self.space.lock().usable(Funding::Available);
        Usage {
            blocks: self.layout.block_map.count,
            free_blocks,
            available_blocks: free_blocks,
            inodes: self.layout.inode_map.count,
            free_inodes: self.inodes.lock().free(),
        }
    }

    /// With no journal to fill, the only bound is the volume, and no operation needs several steps.
    fn credits(&self, _: Work) -> Credits {
        self.layout.credits()
    }

    fn set_in_use(&self, tx: &Tx<'_, Self>, in_use: bool) -> Result {
        let Some((found, at)) = self.layout.state else { return Ok(()) };
        let state = if in_use { found & !Layout::CLEAN } else { found };
        tx.edit(&self.device.read(Layout::SUPERBLOCK)?, |bytes| put(bytes, at, &state.to_le_bytes()))
    }

    fn needs_check(&self) -> bool {
        self.layout.needs_check()
    }

    fn footprint(&self, span: Span) -> u64 {
        self.layout.footprint(span)
    }

    fn reserve(&self, blocks: u64, funding: Funding) -> Result {
        let mut space = self.space.lock();
        if funding != Funding::Reserved && blocks > space.usable(funding) {
            return Err(Error::NoSpace);
        }
        space.reserved = space.reserved.saturating_add(blocks);
        Ok(())
    }

    fn unreserve(&self, blocks: u64) {
        let mut space = self.space.lock();
        space.reserved = space.reserved.saturating_sub(blocks);
    }

    fn load(&self, ino: Ino) -> Result<Inode> {
        self.read_inode(ino)
    }

    fn load_untrusted(&self, ino: Ino) -> Result<Inode> {
        if !self.is_in_use(ino)? {
            return Err(Error::Stale);
        }
        // An inode that is being made or freed is not damage here.
        self.read_inode(ino)
            .map_err(|error| if matches!(error, Error::Damaged(_)) { Error::Stale } else { error })
    }

    fn store(&self, tx: &Tx<'_, Self>, inode: &Inode) -> Result {
        self.write_inode(tx, inode)
    }

    fn make_inode(&self, tx: &Tx<'_, Self>, dir: &mut Inode, new: &NewInode<'_>) -> Result<Inode> {
        self.new_inode(tx, dir.ino, new)
    }

    fn free_inode(&self, tx: &Tx<'_, Self>, inode: &mut Inode) -> Result<bool> {
        self.destroy(tx, inode).map(|()| true)
    }

    fn unmake_inode(&self, tx: &Tx<'_, Self>, mut inode: Inode) -> Result {
        self.destroy(tx, &mut inode)
    }

    fn read_link(&self, inode: &Inode, target: &mut [u8]) -> Result {
        self.read_target(inode, target)
    }

    fn lookup(&self, dir: &Inode, name: &[u8]) -> Result<Option<Entry>> {
        self.find_name(dir, name)
    }

    fn add_entry(&self, tx: &Tx<'_, Self>, dir: &mut Inode, name: &[u8], entry: Entry) -> Result {
        self.add_name(tx, dir, name, entry.ino)
    }

    fn change_entry(
        &self,
        tx: &Tx<'_, Self>,
        dir: &mut Inode,
        name: &[u8],
        old: Ino,
        new: Option<Entry>,
    ) -> Result {
        self.change_name(tx, dir, name, old, new.map(|entry| entry.ino))
    }

    fn read_dir(
        &self,
        dir: &Inode,
        position: u64,
        emit: impl FnMut(u64, &[u8], Entry) -> bool,
    ) -> Result<u64> {
        self.list(dir, position, emit)
    }

    fn parent(&self, dir: &Inode) -> Result<Ino> {
        self.parent_of(dir)
    }

    fn set_parent(&self, tx: &Tx<'_, Self>, dir: &mut Inode, parent: Ino) -> Result {
        self.reparent(tx, dir, parent)
    }

    fn map(&self, file: &Inode, span: Span) -> Result<Mapping> {
        self.map_run(file, span)
    }

    fn allocate(&self, tx: &Tx<'_, Self>, file: &mut Inode, span: Span, funding: Funding) -> Result<Mapping> {
        let blocks = self.grow(tx, file, span, funding)?;
        Ok(Mapping {
            target: Target::Written(BlockNo(blocks.start)),
            len: blocks.end.saturating_sub(blocks.start),
        })
    }

    fn unmap(&self, tx: &Tx<'_, Self>, file: &mut Inode, span: Span) -> Result<Progress> {
        self.prune(tx, file, span).map(|()| Progress::Done)
    }
}
