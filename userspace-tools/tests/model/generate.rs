// SPDX-License-Identifier: GPL-2.0

//! Random operations. They come in bursts on one directory or file, which is what makes trees deep.

use std::ops::Range;

use cse451fs_tools::files::{Rename, MAX_VALUE_LEN};
use disk::{Attributes, Ino, Kind, Time};
use fastrand::Rng;

use crate::model::{DataOp, Model, Name, Node, Op, Place};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Theme {
    #[default]
    Create,
    Subdirectories,
    Link,
    Remove,
    Rename,
    Lookup,
    Hold,
    Chown,
    Xattr,
    Write,
    /// Every other block, so that each is an extent.
    Scatter,
    /// Large writes, so that the volume fills.
    Fill,
    Reshape,
    Read,
    Commit,
}

/// Each theme, with how often it comes and its longest burst.
const THEMES: [(Theme, usize, u64); 15] = [
    (Theme::Create, 10, 600),
    (Theme::Subdirectories, 1, 300),
    (Theme::Link, 2, 600),
    (Theme::Remove, 8, 600),
    (Theme::Rename, 8, 100),
    (Theme::Lookup, 2, 10),
    (Theme::Hold, 4, 4),
    (Theme::Chown, 2, 4),
    (Theme::Xattr, 5, 100),
    (Theme::Write, 12, 30),
    (Theme::Scatter, 4, 600),
    (Theme::Fill, 3, 40),
    (Theme::Reshape, 12, 30),
    (Theme::Read, 3, 10),
    (Theme::Commit, 5, 1),
];

pub(crate) struct Generator {
    pub(crate) rng: Rng,
    theme: Theme,
    left: u64,
    /// The inodes that bursts keep coming back to.
    dir: Ino,
    file: Ino,
}

impl Generator {
    pub(crate) fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), theme: Theme::default(), left: 0, dir: Ino(0), file: Ino(0) }
    }

    pub(crate) fn next(&mut self, model: &Model) -> Op {
        if self.left == 0 {
            let weighted: Vec<_> =
                THEMES.iter().flat_map(|theme| std::iter::repeat_n(theme, theme.1)).collect();
            let &(theme, _, longest) = self.rng.choice(weighted).unwrap();
            (self.theme, self.left) = (theme, self.skewed(longest).max(1));
            if self.one_in(3) {
                (self.dir, self.file) = (Ino(0), Ino(0));
            }
        }
        self.left -= 1;
        if !model.nodes.get(&self.dir).is_some_and(|node| node.is_dir()) {
            self.dir = self.pick(model, Node::is_dir).unwrap();
        }
        let is_file = |node: &Node| node.attributes.kind == Kind::File;
        if !model.nodes.get(&self.file).is_some_and(|node| is_file(node)) {
            match self.pick(model, is_file) {
                Some(file) => self.file = file,
                None if self.theme == Theme::Remove => {}
                None => return self.create(model, Kind::File),
            }
        }
        self.op(model)
    }

    fn op(&mut self, model: &Model) -> Op {
        let (dir, file, block) = (self.dir, self.file, u64::from(model.limits.block_size));
        let ino = if self.one_in(4) { self.pick(model, |_| true).unwrap() } else { file };
        match self.theme {
            Theme::Create => {
                use Kind::*;
                let others = [Directory, Directory, Symlink, Symlink, Fifo, Socket, CharDevice, BlockDevice];
                let kind = if self.rng.bool() { File } else { self.rng.choice(others).unwrap() };
                self.create(model, kind)
            }
            Theme::Subdirectories => self.create(model, Kind::Directory),
            Theme::Link => Op::Link { ino, at: self.place(model, dir, 5) },
            Theme::Remove => {
                if model.node(dir).entries.is_empty() {
                    self.dir = self.pick(model, |node| !node.entries.is_empty()).unwrap_or(dir);
                }
                let at = self.place(model, self.dir, 97);
                let is_dir = model.at(&at).is_some_and(|ino| model.node(ino).is_dir()) != self.one_in(20);
                Op::Remove { at, is_dir }
            }
            Theme::Rename => {
                use Rename::*;
                let mut dirs =
                    [dir, if self.one_in(3) { dir } else { self.pick(model, Node::is_dir).unwrap() }];
                self.rng.shuffle(&mut dirs);
                let how = self.rng.choice([Replace, Replace, NoReplace, Exchange, Whiteout]).unwrap();
                let taken = if how == Exchange { 95 } else { 40 };
                Op::Rename {
                    from: self.place(model, dirs[0], 97),
                    to: self.place(model, dirs[1], taken),
                    how,
                }
            }
            Theme::Lookup => Op::Lookup { at: self.place(model, dir, 50) },
            Theme::Hold => match self.pick(model, |node| node.is_held) {
                Some(held) if self.one_in(3) || model.node(ino).is_held => Op::Release(held),
                _ if self.one_in(3) => Op::CreateUnnamed { dir },
                _ => Op::Hold(ino),
            },
            Theme::Chown => {
                let Attributes { permissions, uid, gid, modified, .. } = self.attributes(model, Kind::File);
                Op::Chown { ino, permissions, uid, gid, modified }
            }
            Theme::Xattr => self.xattr(model, ino),
            Theme::Write => {
                let start = self.offset(model, file);
                self.write(file, start, 20 * block)
            }
            Theme::Scatter => {
                let start = self.rng.u64(..(model.limits.file_size / block / 2).min(2000)) * 2 * block;
                self.write(file, start, block)
            }
            Theme::Fill => {
                let ino = self.pick(model, |node| node.attributes.kind == Kind::File).unwrap();
                let start = model.node(ino).content.size;
                Op::Data {
                    ino,
                    bytes: start..start + (128 << 10),
                    what: DataOp::Write { seed: self.rng.u64(..) },
                }
            }
            Theme::Reshape => {
                use DataOp::*;
                let keep_size = self.rng.bool();
                let all = [Truncate, Preallocate { keep_size }, Punch, Punch, Collapse, Insert];
                let what =
                    if model.journaled || self.one_in(20) { self.rng.choice(all).unwrap() } else { Truncate };
                let mut bytes =
                    self.range(model, file, if what == Punch { 1000 * block } else { 100 * block });
                if matches!(what, Collapse | Insert) && !self.one_in(20) {
                    bytes = bytes.start / block * block..bytes.end.next_multiple_of(block);
                }
                Op::Data { ino: file, bytes, what }
            }
            Theme::Read => {
                Op::Data { ino: file, bytes: self.range(model, file, 20 * block), what: DataOp::Read }
            }
            Theme::Commit => Op::Commit,
        }
    }

    fn create(&mut self, model: &Model, kind: Kind) -> Op {
        let target_len = if kind == Kind::Symlink { self.length(model.limits.target_len).max(1) } else { 0 };
        let target = (0..target_len).map(|_| self.rng.u8(1..)).collect();
        Op::Create { at: self.place(model, self.dir, 3), attributes: self.attributes(model, kind), target }
    }

    fn write(&mut self, ino: Ino, start: u64, most: u64) -> Op {
        let bytes = start..start + self.skewed(most).max(1);
        Op::Data { ino, bytes, what: DataOp::Write { seed: self.rng.u64(..) } }
    }

    fn xattr(&mut self, model: &Model, ino: Ino) -> Op {
        let existing = self.rng.choice(model.node(ino).xattrs.keys()).filter(|_| self.rng.bool()).cloned();
        let remove = self.one_in(if existing.is_some() { 2 } else { 20 });
        let name = existing.unwrap_or_else(|| {
            let len = self.skewed(250).max(1);
            [b"user.".to_vec(), self.name(len)].concat()
        });
        let len = if self.one_in(50) { MAX_VALUE_LEN } else { self.skewed(MAX_VALUE_LEN as u64) as usize };
        Op::Xattr { ino, name, value: (!remove).then(|| (self.rng.u64(..), len)) }
    }

    fn attributes(&mut self, model: &Model, kind: Kind) -> Attributes {
        let (earliest, latest) = model.limits.seconds;
        let time =
            Time { seconds: self.rng.i64(earliest..=latest), nanoseconds: self.rng.u32(..1_000_000_000) };
        let mut attributes = Attributes::new(kind, self.rng.u16(..=0o7777), time);
        attributes.uid = self.length(model.limits.uid).min(u32::MAX.into()) as u32;
        attributes.gid = self.length(model.limits.gid).min(u32::MAX.into()) as u32;
        if kind.is_device() {
            attributes.device = (self.rng.u32(..256), self.rng.u32(..256));
        }
        attributes
    }

    /// A name in `dir`, which is in use `taken` times in a hundred.
    fn place(&mut self, model: &Model, dir: Ino, taken: u32) -> Place {
        let existing =
            self.rng.choice(model.node(dir).entries.keys()).filter(|_| self.rng.u32(..100) < taken);
        if model.limits.numbered && existing.is_none() && !self.one_in(20) {
            return (dir, self.rng.u64(..=model.root.0).to_string().into());
        }
        let len = self.length(model.limits.name_len);
        (dir, existing.cloned().unwrap_or_else(|| self.name(len)))
    }

    fn name(&mut self, len: u64) -> Name {
        // Few letters make names that are prefixes of each other; many make every byte appear.
        let letters = if self.rng.bool() { b'a'..=b'c' } else { b'0'..=255 };
        (0..len).map(|_| self.rng.u8(letters.clone())).collect()
    }

    fn offset(&mut self, model: &Model, ino: Ino) -> u64 {
        let (size, most) = (model.node(ino).content.size, model.limits.file_size);
        let block = u64::from(model.limits.block_size);
        let offset = match self.rng.u32(..40) {
            0 => most - self.skewed(3 * block) + 1,
            1 | 2 => self.skewed(most),
            3..10 => size,
            10..15 => size + self.skewed(4 * block),
            15..20 => size - self.skewed(size),
            20..28 => self.rng.u64(..=size.min(4000 * block)),
            _ => self.skewed(size.min(4000 * block)),
        };
        if self.one_in(4) {
            offset / block * block
        } else {
            offset
        }
    }

    fn range(&mut self, model: &Model, ino: Ino, most: u64) -> Range<u64> {
        let start = self.offset(model, ino);
        start..start + self.skewed(most).max(1)
    }

    /// From 1 to one more than `limit`, and now and then right at those ends.
    fn length(&mut self, limit: u32) -> u64 {
        match self.rng.u32(..100) {
            0 => u64::from(limit) + 1,
            1..10 => limit.into(),
            _ if limit == 0 => 0,
            10..30 => self.rng.u64(1..=limit.into()),
            _ => self.skewed(limit.into()).max(1),
        }
    }

    /// Up to `most`, with every number of digits equally likely.
    fn skewed(&mut self, most: u64) -> u64 {
        let shift = self.rng.u32(..=most.max(1).ilog2());
        self.rng.u64(..=most >> shift)
    }

    fn one_in(&mut self, times: u32) -> bool {
        self.rng.u32(..times) == 0
    }

    fn pick(&mut self, model: &Model, wanted: impl Fn(&Node) -> bool) -> Option<Ino> {
        self.rng.choice(
            model.nodes.iter().filter(|(_, node)| wanted(node)).map(|(&ino, _)| ino).collect::<Vec<_>>(),
        )
    }
}
