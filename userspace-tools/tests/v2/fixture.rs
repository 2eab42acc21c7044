// SPDX-License-Identifier: GPL-2.0

//! Volumes in memory, and the engine's steps as single calls.

use std::sync::Arc;

use cse451fs_tools::volume::{self, Mode, Options, Volume};
use cse451fs_tools::{fsck, Files, HostDevice, Memory};
use disk::{
    v2, Attributes, BlockNo, Engine, FileBlock, Format, Funding, Ino, Kind, Layout, Progress, Result, Span,
    Target, Time, Transaction, Tx, Work,
};

pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const GIB: u64 = 1 << 30;
pub(crate) const TIB: u64 = 1 << 40;

pub(crate) type V2 = v2::Volume<HostDevice>;
pub(crate) type Inode = disk::Inode<v2::Body>;

pub(crate) fn attributes(kind: Kind) -> Attributes {
    Attributes::new(kind, 0o755, Time::default())
}

pub(crate) fn span(start: u64, len: u64) -> Span {
    Span::new(FileBlock(start), len)
}

pub(crate) fn mount(storage: Arc<Memory>) -> std::result::Result<Files<V2>, volume::Error> {
    match volume::open(storage, None, Mode::Write)? {
        Volume::V2(files) => Ok(files),
        Volume::Classic(_) => panic!("a v2 volume opened as a classic one"),
    }
}

/// A mounted volume and what lies below it.
pub(crate) struct Fixture {
    pub(crate) storage: Arc<Memory>,
    pub(crate) layout: v2::Layout,
    pub(crate) files: Files<V2>,
    pub(crate) root: Ino,
}

impl Fixture {
    /// An empty volume on a device that was not zeroed.
    pub(crate) fn new(bytes: u64, block_size: u32) -> Self {
        // A large journal that is zero already takes no memory.
        Self::on(
            if bytes < GIB { Memory::filled(bytes, 0xa5) } else { Memory::zeroed(bytes) },
            bytes,
            block_size,
        )
    }

    pub(crate) fn on(storage: Arc<Memory>, bytes: u64, block_size: u32) -> Self {
        let options = Options { block_size: Some(block_size), uuid: [7; 16], ..Options::new(Format::V2) };
        let planned = options.plan(bytes).unwrap();
        volume::format(storage.clone(), &planned, &attributes(Kind::Directory)).unwrap();
        let Layout::V2(layout) = planned else { panic!("planned another format") };
        let files = mount(storage.clone()).unwrap();
        files.device().watch_forgets();
        Self { storage, layout, root: files.root(), files }
    }

    pub(crate) fn engine(&self) -> &V2 {
        self.files.engine()
    }

    /// Commits, mounts the volume again as after a power cut, and checks it.
    pub(crate) fn remount(&mut self) {
        self.files.sync().unwrap();
        self.files = mount(self.storage.clone()).unwrap();
        self.files.device().watch_forgets();
        self.check();
    }

    /// Has fsck look at the volume.
    pub(crate) fn check(&self) {
        self.files.sync().unwrap();
        assert_eq!(fsck::check(self.storage.clone()).unwrap(), [""; 0]);
    }

    pub(crate) fn make(&mut self, dir: Ino, name: &str, kind: Kind) -> Ino {
        self.files.create(dir, name.as_bytes(), &attributes(kind)).unwrap()
    }

    /// A new file in the root, for use through the engine alone.
    pub(crate) fn file(&mut self, name: &str) -> Inode {
        let ino = self.make(self.root, name, Kind::File);
        self.engine().load(ino).unwrap()
    }

    /// Runs `work` on `inode` in a transaction, and stores it.
    pub(crate) fn change<R>(
        &self,
        inode: &mut Inode,
        size: Work,
        work: impl FnOnce(&V2, &Tx<'_, V2>, &mut Inode) -> Result<R>,
    ) -> Result<R> {
        let tx = self.engine().begin(size)?;
        let result = work(self.engine(), &tx, inode);
        self.engine().store(&tx, inode)?;
        tx.end()?;
        result
    }

    /// Repeats `step` until it is done.
    pub(crate) fn steps(
        &self,
        file: &mut Inode,
        span: Span,
        step: impl Fn(&V2, &Tx<'_, V2>, &mut Inode, Span) -> Result<Progress>,
    ) -> Result {
        let mut progress = Progress::More(span);
        while let Progress::More(span) = progress {
            progress = self.change(file, Work::Map, |engine, tx, file| step(engine, tx, file, span))?;
        }
        Ok(())
    }

    /// Allocates the holes in `span`.
    pub(crate) fn fill(&self, file: &mut Inode, mut span: Span, funding: Funding) -> Result {
        while !span.is_empty() {
            let mut mapping = self.engine().map(file, span)?;
            if mapping.target == Target::Hole {
                let hole = Span::new(span.start, mapping.len);
                mapping = self
                    .change(file, Work::Map, |engine, tx, file| engine.allocate(tx, file, hole, funding))?;
            }
            span.start = span.start.plus(mapping.len);
        }
        Ok(())
    }

    /// Allocates `span` and marks it written, as writeback does.
    pub(crate) fn write(&self, file: &mut Inode, span: Span) -> Result {
        self.fill(file, span, Funding::Available)?;
        self.steps(file, span, V2::mark_written)
    }

    pub(crate) fn empty(&self, file: &mut Inode) {
        self.steps(file, Span::onwards(FileBlock(0)), V2::unmap).unwrap();
        assert_eq!(file.attributes.blocks, 0);
    }

    /// Each extent's place in the file, its first block, and whether it is written.
    pub(crate) fn extents(&self, file: &Inode) -> Vec<(Span, BlockNo, bool)> {
        let (mut extents, mut rest) = (Vec::new(), Span::onwards(FileBlock(0)));
        while !rest.is_empty() {
            let mapping = self.engine().map(file, rest).unwrap();
            let place = Span::new(rest.start, mapping.len);
            match mapping.target {
                Target::Written(block) => extents.push((place, block, true)),
                Target::Unwritten(block) => extents.push((place, block, false)),
                Target::Hole | Target::Inline => {}
            }
            rest.start = place.end;
        }
        extents
    }
}
