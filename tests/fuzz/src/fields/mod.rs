// SPDX-License-Identifier: GPL-2.0

//! Where the numbers of a sound volume lie, sorted by what they mean. An edit picks a meaning first, so
//! the one superblock gets as many as the hundreds of entries.

mod classic;
mod v2;

use std::sync::Arc;

use disk::Layout;

use crate::Medium;

/// What a field's value is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Block,
    Inode,
    Other,
}

/// A number on the device.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Field {
    pub(crate) at: u64,
    pub(crate) len: u64,
}

/// The fields with one meaning.
pub(crate) struct Class {
    pub(crate) name: &'static str,
    pub(crate) role: Role,
    pub(crate) fields: Vec<Field>,
}

/// The fields of a volume or a log, and the values that are worth giving them.
#[derive(Default)]
pub(crate) struct Fields {
    pub(crate) classes: Vec<Class>,
    pub(crate) is_big_endian: bool,
    /// The blocks that hold the fields.
    pub(crate) metadata: Vec<u64>,
    /// Other blocks: of files, free, and on both sides of every border.
    pub(crate) blocks: Vec<u64>,
    pub(crate) inodes: Vec<u64>,
    pub(crate) directories: Vec<u64>,
}

impl Fields {
    pub(crate) fn new(medium: &Arc<Medium>, layout: &Layout) -> Self {
        let mut this = Self::default();
        match layout {
            Layout::Classic(layout) => classic::survey(&mut this, medium, layout),
            Layout::V2(layout) => v2::survey(&mut this, medium, layout),
        }
        this.blocks.extend([0, 1, 2].map(|back| layout.blocks() + 1 - back));
        this
    }

    pub(crate) fn add(&mut self, name: &'static str, role: Role, at: u64, len: u64) {
        let field = Field { at, len };
        match self.classes.iter_mut().find(|class| class.name == name) {
            Some(class) => class.fields.push(field),
            None => self.classes.push(Class { name, role, fields: vec![field] }),
        }
    }

    /// Adds fields that are neither blocks nor inodes, each by its offset from `base` and its length.
    pub(crate) fn add_all(&mut self, name: &'static str, base: u64, fields: &[(u64, u64)]) {
        fields.iter().for_each(|&(at, len)| self.add(name, Role::Other, base + at, len));
    }
}
