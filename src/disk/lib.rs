// SPDX-License-Identifier: GPL-2.0

//! Cargo's view of `disk`. In the module it is `crate::disk`, so it is here too.

#![no_std]

#[path = "mod.rs"]
mod disk;

pub use disk::*;
