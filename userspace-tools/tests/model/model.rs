// SPDX-License-Identifier: GPL-2.0

//! What a volume should hold, and which operations it should refuse.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use cse451fs_tools::files::{Error, Rename};
use disk::Error::{
    Exists, FileTooBig, Invalid, NameTooLong, NoAttribute, NotEmpty, NotFound, Overflow, TooManyLinks,
    Unsupported,
};
use disk::{Attributes, Ino, Kind, Limits, Time};

use crate::content::{self, Content};

pub(crate) type Name = Vec<u8>;
pub(crate) type Place = (Ino, Name);

fn number(name: &[u8]) -> Option<Ino> {
    let number: u64 = std::str::from_utf8(name).ok()?.parse().ok()?;
    (number.to_string().as_bytes() == name).then_some(Ino(number))
}

#[derive(Clone, Debug)]
pub(crate) enum Op {
    Create {
        at: Place,
        attributes: Attributes,
        target: Vec<u8>,
    },
    CreateUnnamed {
        dir: Ino,
    },
    Link {
        ino: Ino,
        at: Place,
    },
    Remove {
        at: Place,
        is_dir: bool,
    },
    Rename {
        from: Place,
        to: Place,
        how: Rename,
    },
    Lookup {
        at: Place,
    },
    Hold(Ino),
    Release(Ino),
    Chown {
        ino: Ino,
        permissions: u16,
        uid: u32,
        gid: u32,
        modified: Time,
    },
    /// The value is made from a seed and a length.
    Xattr {
        ino: Ino,
        name: Name,
        value: Option<(u64, usize)>,
    },
    Data {
        ino: Ino,
        bytes: Range<u64>,
        what: DataOp,
    },
    Commit,
}

impl Op {
    pub(crate) fn kind(&self) -> &'static str {
        match self {
            Op::Create { attributes: Attributes { kind: Kind::Directory, .. }, .. } => "mkdir",
            Op::Create { attributes: Attributes { kind: Kind::Symlink, .. }, .. } => "symlink",
            Op::Create { .. } | Op::CreateUnnamed { .. } => "create",
            Op::Link { .. } => "link",
            Op::Remove { .. } => "remove",
            Op::Rename { how: Rename::Exchange, .. } => "exchange",
            Op::Rename { how: Rename::Whiteout, .. } => "whiteout",
            Op::Rename { .. } => "rename",
            Op::Xattr { .. } => "xattr",
            Op::Data { what: DataOp::Write { .. }, .. } => "write",
            Op::Data { what: DataOp::Truncate, .. } => "truncate",
            Op::Data { what: DataOp::Preallocate { .. }, .. } => "preallocate",
            Op::Data { what: DataOp::Punch, .. } => "punch",
            Op::Data { what: DataOp::Collapse | DataOp::Insert, .. } => "shift",
            _ => "other",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DataOp {
    Read,
    Write {
        seed: u64,
    },
    /// To the start of the range.
    Truncate,
    Preallocate {
        keep_size: bool,
    },
    Punch,
    Collapse,
    Insert,
}

#[derive(Clone)]
pub(crate) struct Node {
    /// Tells this inode from others that have had its number.
    pub(crate) serial: u64,
    pub(crate) is_held: bool,
    /// Only the kind, permissions, owners, links, device and modification time are kept.
    pub(crate) attributes: Attributes,
    /// A file's bytes, or a symlink's target.
    pub(crate) content: Content,
    pub(crate) entries: BTreeMap<Name, Ino>,
    pub(crate) parent: Ino,
    pub(crate) xattrs: BTreeMap<Name, Rc<[u8]>>,
}

impl Node {
    pub(crate) fn new(attributes: Attributes, parent: Ino) -> Self {
        let (content, entries, xattrs) = Default::default();
        Self { serial: 0, is_held: false, attributes, content, entries, parent, xattrs }
    }

    pub(crate) fn is_dir(&self) -> bool {
        self.attributes.kind == Kind::Directory
    }
}

#[derive(Clone)]
pub(crate) struct Model {
    pub(crate) nodes: BTreeMap<Ino, Rc<Node>>,
    pub(crate) root: Ino,
    pub(crate) limits: Limits,
    pub(crate) journaled: bool,
    pub(crate) now: Time,
    serial: u64,
}

impl Model {
    pub(crate) fn new(root: Ino, attributes: Attributes, limits: Limits, journaled: bool) -> Self {
        let nodes = [(root, Rc::new(Node::new(attributes, root)))].into();
        Self { nodes, root, limits, journaled, now: Time::default(), serial: 0 }
    }

    pub(crate) fn node(&self, ino: Ino) -> &Node {
        &self.nodes[&ino]
    }

    pub(crate) fn node_mut(&mut self, ino: Ino) -> &mut Node {
        Rc::make_mut(self.nodes.get_mut(&ino).unwrap())
    }

    pub(crate) fn at(&self, (dir, name): &Place) -> Option<Ino> {
        self.node(*dir).entries.get(name).copied()
    }

    /// Every error that applies to `op`, lack of space aside. The volume may give any one of them.
    pub(crate) fn refusals(&self, op: &Op) -> Vec<Error> {
        let mut found = Vec::new();
        let mut refuse = |applies: bool, error: Error| found.extend(applies.then_some(error));
        let too_long = |at: &Place| at.1.len() > self.limits.name_len as usize;
        let is_gone = |dir: Ino| self.node(dir).attributes.links == 0;
        let is_at_link_limit = |ino: Ino| {
            let most = if self.node(ino).is_dir() { self.limits.links } else { self.limits.file_links };
            self.node(ino).attributes.links >= most
        };
        // Where names are numbers, an inode can have only its own.
        let is_misnamed = |ino: Ino, at: &Place| self.limits.numbered && number(&at.1) != Some(ino);
        let overflows = |uid, gid| uid > self.limits.uid || gid > self.limits.gid;

        if let Op::Create { at, .. } | Op::Link { at, .. } = op {
            refuse(too_long(at), NameTooLong.into());
            refuse(is_gone(at.0), NotFound.into());
            refuse(self.at(at).is_some(), Exists.into());
        }
        if let Op::Remove { at, .. } | Op::Lookup { at } | Op::Rename { from: at, .. } = op {
            refuse(too_long(at), NameTooLong.into());
            refuse(!too_long(at) && self.at(at).is_none(), NotFound.into());
        }
        match op {
            Op::Create { at, attributes, target } => {
                refuse(!self.limits.kinds.has(attributes.kind), Unsupported.into());
                if self.limits.numbered {
                    let ino = number(&at.1).filter(|&ino| ino < self.root);
                    refuse(ino.is_none(), Unsupported.into());
                    refuse(ino.is_some_and(|ino| self.nodes.contains_key(&ino)), Exists.into());
                }
                refuse(target.len() > self.limits.target_len as usize, NameTooLong.into());
                refuse(overflows(attributes.uid, attributes.gid), Overflow.into());
                refuse(attributes.kind == Kind::Directory && is_at_link_limit(at.0), TooManyLinks.into());
            }
            Op::CreateUnnamed { dir } => {
                refuse(is_gone(*dir), NotFound.into());
                refuse(self.limits.numbered, Unsupported.into());
            }
            Op::Link { ino, at } => {
                refuse(is_misnamed(*ino, at), Unsupported.into());
                refuse(self.node(*ino).is_dir(), Error::NotPermitted);
                refuse(is_at_link_limit(*ino), TooManyLinks.into());
            }
            Op::Remove { at, is_dir } => {
                found.extend(self.at(at).and_then(|ino| self.unremovable(ino, *is_dir)))
            }
            Op::Rename { from, to, how } => {
                refuse(too_long(to), NameTooLong.into());
                refuse(is_gone(to.0), NotFound.into());
                refuse(*how == Rename::NoReplace && self.at(to).is_some(), Exists.into());
                refuse(*how == Rename::Exchange && self.at(to).is_none(), NotFound.into());
                let Some(moved) = self.at(from).filter(|&moved| Some(moved) != self.at(to)) else {
                    return found;
                };
                let is_dir = |ino: Option<Ino>| ino.is_some_and(|ino| self.node(ino).is_dir());
                let overfills = |dir, comes, goes| {
                    from.0 != to.0 && is_dir(comes) && !is_dir(goes) && is_at_link_limit(dir)
                };
                refuse(is_misnamed(moved, to), Unsupported.into());
                refuse(
                    *how == Rename::Whiteout && !self.limits.kinds.has(Kind::CharDevice),
                    Unsupported.into(),
                );
                refuse(self.contains(moved, to.0), Invalid.into());
                refuse(overfills(to.0, Some(moved), self.at(to)), TooManyLinks.into());
                match self.at(to) {
                    Some(other) if *how == Rename::Exchange => {
                        refuse(self.contains(other, from.0), Invalid.into());
                        refuse(overfills(from.0, Some(other), Some(moved)), TooManyLinks.into());
                    }
                    Some(other) => {
                        refuse(self.contains(other, from.0), NotEmpty.into());
                        found.extend(self.unremovable(other, is_dir(Some(moved))));
                    }
                    None => {}
                }
            }
            Op::Chown { uid, gid, .. } => refuse(overflows(*uid, *gid), Overflow.into()),
            Op::Xattr { ino, name, value } => {
                refuse(!self.journaled, Unsupported.into());
                refuse(value.is_none() && !self.node(*ino).xattrs.contains_key(name), NoAttribute.into());
            }
            Op::Data { ino, bytes, what } => {
                found.extend(self.data_refusal(*ino, bytes, *what).map(Error::Disk))
            }
            Op::Lookup { .. } | Op::Hold(_) | Op::Release(_) | Op::Commit => {}
        }
        found
    }

    fn data_refusal(&self, ino: Ino, bytes: &Range<u64>, what: DataOp) -> Option<disk::Error> {
        let (size, most) = (self.node(ino).content.size, self.limits.file_size);
        let aligned = (bytes.start | bytes.end) % u64::from(self.limits.block_size) == 0;
        match what {
            DataOp::Read => None,
            DataOp::Write { .. } => (bytes.start >= most).then_some(FileTooBig),
            DataOp::Truncate => (bytes.start > most).then_some(FileTooBig),
            _ if !self.journaled => Some(Unsupported),
            DataOp::Preallocate { .. } | DataOp::Punch => (bytes.end > most).then_some(FileTooBig),
            DataOp::Collapse => (!aligned || bytes.end >= size).then_some(Invalid),
            DataOp::Insert if !aligned || bytes.start >= size => Some(Invalid),
            DataOp::Insert => (size + (bytes.end - bytes.start) > most).then_some(FileTooBig),
        }
    }

    fn unremovable(&self, ino: Ino, should_be_dir: bool) -> Option<Error> {
        match (self.node(ino).is_dir(), should_be_dir) {
            (true, false) => Some(Error::IsDirectory),
            (false, true) => Some(Error::NotDirectory),
            _ => (!self.node(ino).entries.is_empty()).then_some(NotEmpty.into()),
        }
    }

    fn contains(&self, outer: Ino, inner: Ino) -> bool {
        let parent = |&dir: &Ino| {
            (dir != self.root && self.node(dir).attributes.links > 0).then(|| self.node(dir).parent)
        };
        std::iter::successors(Some(inner), parent).any(|dir| dir == outer)
    }

    /// Does what the volume has accepted. `made` is the inode that it made for that, if any.
    pub(crate) fn apply(&mut self, op: &Op, made: Option<Ino>) {
        match op {
            Op::Create { at, attributes, target } => {
                self.make(made.unwrap(), *attributes).content.write(0, target);
                self.attach(at, made.unwrap());
            }
            Op::CreateUnnamed { .. } => {
                self.make(made.unwrap(), Attributes::new(Kind::File, 0o600, self.now)).is_held = true;
            }
            Op::Link { ino, at } => self.attach(at, *ino),
            Op::Remove { at, .. } => drop(self.detach(at)),
            Op::Rename { from, to, .. } if self.at(from) == self.at(to) => {}
            Op::Rename { from, to, how } => {
                let (moved, other) = (self.detach(from), self.at(to).map(|_| self.detach(to)));
                self.attach(to, moved);
                if *how == Rename::Exchange {
                    self.attach(from, other.unwrap());
                } else if let Some(whiteout) = made {
                    self.make(whiteout, Attributes::new(Kind::CharDevice, 0, self.now));
                    self.attach(from, whiteout);
                }
            }
            Op::Hold(ino) => self.node_mut(*ino).is_held = true,
            Op::Release(ino) => self.node_mut(*ino).is_held = false,
            &Op::Chown { ino, permissions, uid, gid, modified } => {
                let attributes = &mut self.node_mut(ino).attributes;
                *attributes = Attributes { permissions, uid, gid, modified, ..*attributes };
            }
            Op::Xattr { ino, name, value: None } => drop(self.node_mut(*ino).xattrs.remove(name)),
            Op::Xattr { ino, name, value: Some((seed, len)) } => {
                self.node_mut(*ino).xattrs.insert(name.clone(), content::data(0, *seed, *len).into());
            }
            Op::Data { ino, bytes, what } => self.apply_data(*ino, bytes.clone(), *what),
            Op::Lookup { .. } | Op::Commit => {}
        }
        if matches!(op, Op::Remove { .. } | Op::Rename { .. } | Op::Release(_)) {
            self.nodes.retain(|_, node| node.is_held || node.attributes.links > 0);
        }
    }

    fn apply_data(&mut self, ino: Ino, bytes: Range<u64>, what: DataOp) {
        let now = self.now;
        let Node { serial, content, attributes, .. } = self.node_mut(ino);
        match what {
            DataOp::Write { seed } => {
                content.write(bytes.start, &content::data(*serial, seed, (bytes.end - bytes.start) as usize));
            }
            DataOp::Truncate => content.truncate(bytes.start),
            DataOp::Preallocate { keep_size: false } if bytes.end > content.size => content.size = bytes.end,
            DataOp::Punch => content.zero(bytes),
            DataOp::Collapse => content.shift(bytes.end, bytes.start),
            DataOp::Insert => content.shift(bytes.start, bytes.end),
            DataOp::Read | DataOp::Preallocate { .. } => return,
        }
        attributes.modified = now;
    }

    fn make(&mut self, ino: Ino, attributes: Attributes) -> &mut Node {
        self.serial += 1;
        let node = Node { serial: self.serial, ..Node::new(attributes, ino) };
        assert!(self.nodes.insert(ino, Rc::new(node)).is_none(), "inode {ino} was given out twice");
        self.node_mut(ino)
    }

    fn attach(&mut self, (dir, name): &Place, ino: Ino) {
        let now = self.now;
        let node = self.node_mut(ino);
        let subdirectories = u32::from(node.is_dir());
        node.attributes.links += 1 + subdirectories;
        node.parent = *dir;
        let dir = self.node_mut(*dir);
        dir.entries.insert(name.clone(), ino);
        dir.attributes.links += subdirectories;
        dir.attributes.modified = now;
    }

    fn detach(&mut self, at: &Place) -> Ino {
        let (now, ino) = (self.now, self.at(at).unwrap());
        let subdirectories = u32::from(self.node(ino).is_dir());
        self.node_mut(ino).attributes.links -= 1 + subdirectories;
        let dir = self.node_mut(at.0);
        dir.entries.remove(&at.1);
        dir.attributes.links -= subdirectories;
        dir.attributes.modified = now;
        ino
    }
}
