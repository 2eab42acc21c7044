// SPDX-License-Identifier: GPL-2.0

//! The classic formats: bitmaps, a table of inodes, trees of block pointers, and directories that are
//! arrays of equal entries. None has a journal.
//!
//! One engine, [`Volume`], serves them all. A format is a [`Dialect`], which says how its inodes and
//! pointers look, and a function from its superblock to a [`Layout`]. `docs/formats.md` gives the bytes.
//!
//! SimpleFS, CS3600 and GTU, and what only they need of the engine, are not compiled into the module.

#[cfg(feature = "tools")]
pub(super) mod cs3600;
#[cfg(feature = "tools")]
pub(super) mod gtu;
pub(super) mod marks;
pub(super) mod minix;
#[cfg(feature = "tools")]
pub(super) mod simplefs;
pub(super) mod v1;

mod bitmap;
#[cfg(feature = "tools")]
mod derived;
mod dir;
mod entry;
mod filter;
mod inode;
mod layout;
#[cfg(feature = "tools")]
mod make;
#[cfg(feature = "tools")]
mod numbered;
mod tree;
mod volume;

#[cfg(feature = "tools")]
pub use self::{
    derived::{Location, Pointer},
    entry::{Entries, Slot},
    inode::{Body, Record},
    layout::{Dialect, Map, Width},
    make::{format, Options, PlanError},
};
pub use layout::{Flaw, Layout, ROOT};
pub use volume::Volume;
