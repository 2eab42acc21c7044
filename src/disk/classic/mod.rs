// SPDX-License-Identifier: GPL-2.0

//! The classic formats: bitmaps, a table of inodes, trees of block pointers, and directories that are
//! arrays of equal entries. None has a journal.
//!
//! One engine, [`Volume`], serves them all. A format is a [`Dialect`], which says how its inodes and
//! pointers look, and a function from its superblock to a [`Layout`]. `docs/formats.md` gives the bytes.

pub(super) mod minix;
pub(super) mod v1;

mod bitmap;
mod dir;
mod entry;
mod inode;
mod layout;
#[cfg(feature = "tools")]
mod make;
mod tree;
mod volume;

#[cfg(feature = "tools")]
pub use self::{
    entry::{Entries, Slot},
    inode::{Body, Record},
    layout::{Dialect, Map, Width},
    make::{format, Options, PlanError},
};
pub use layout::{Flaw, Layout, ROOT};
pub use volume::Volume;
