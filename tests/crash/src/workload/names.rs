// SPDX-License-Identifier: GPL-2.0

//! A worker's names, and as much of its inodes as choosing the next operation takes.

use std::collections::BTreeMap;

use disk::Kind;

use super::{Op, Step};

/// An inode, numbered in the order of creation. The root is 0.
pub(crate) type Id = usize;

#[derive(Clone, Copy)]
pub(crate) struct Inode {
    pub(crate) kind: Kind,
    pub(crate) size: usize,
}

pub(crate) struct Names {
    pub(crate) paths: BTreeMap<String, Id>,
    pub(crate) inodes: Vec<Inode>,
}

pub(crate) fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

/// Whether `path` is `top` or lies below it.
pub(crate) fn is_within(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Names {
    pub(super) fn new() -> Self {
        Self { paths: BTreeMap::new(), inodes: vec![Inode { kind: Kind::Directory, size: 0 }] }
    }

    pub(crate) fn find(&self, path: &str) -> Option<Id> {
        if path.is_empty() {
            return Some(0);
        }
        self.paths.get(path).copied()
    }

    pub(super) fn inode(&self, path: &str) -> Inode {
        self.inodes[self.paths[path]]
    }

    /// Takes in a step that succeeded.
    pub(super) fn apply(&mut self, Step { path, op }: &Step, written: usize) {
        match op {
            Op::Make { mode, .. } | Op::Publish { mode, .. } => {
                self.paths.insert(path.clone(), self.inodes.len());
                let kind = Kind::from_mode(*mode).expect("the mode has a type");
                self.inodes.push(Inode { kind, size: op.resize(0, written) });
            }
            Op::Link { to } => drop(self.paths.insert(to.clone(), self.paths[path])),
            Op::Remove { .. } => drop(self.paths.remove(path)),
            Op::Rename { to, exchange } => {
                let (moved, other) = (self.detach(path), self.detach(to));
                self.attach(to, moved);
                if *exchange {
                    self.attach(path, other);
                }
            }
            _ => {
                let inode = &mut self.inodes[self.paths[path]];
                inode.size = op.resize(inode.size, written);
            }
        }
    }

    /// Takes out all that is within `top`, with what follows `top` in each path.
    fn detach(&mut self, top: &str) -> Vec<(String, Id)> {
        let mut taken = Vec::new();
        self.paths.retain(|path, id| {
            let goes = is_within(path, top);
            taken.extend(goes.then(|| (path[top.len()..].to_owned(), *id)));
            !goes
        });
        taken
    }

    fn attach(&mut self, top: &str, taken: Vec<(String, Id)>) {
        self.paths.extend(taken.into_iter().map(|(rest, id)| (format!("{top}{rest}"), id)));
    }
}
