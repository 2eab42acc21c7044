// SPDX-License-Identifier: GPL-2.0

//! Format v2: extents, indexed directories, a journal and checksums.
//!
//! `docs/format-v2.md` gives the bytes and `docs/design-v2.md` the reasons. The public modules read
//! and write single structures, for the engine and for fsck alike.

#![expect(dead_code, reason = "the engine is not built yet")]

pub mod block;
pub mod inode;
pub mod items;
pub mod maps;
pub mod node;
pub mod ondisk;

mod bytes;
mod credits;
mod layout;
#[cfg(feature = "tools")]
mod make;

pub use block::Sealer;
pub use inode::Body;
pub use layout::{has_magic, Flaw, Layout, Place};
#[cfg(feature = "tools")]
pub use make::{format, Options, PlanError};
