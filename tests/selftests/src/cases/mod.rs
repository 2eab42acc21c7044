// SPDX-License-Identifier: GPL-2.0

//! The tests, one file for each subject.
//!
//! A test starts in the root of a fresh volume and fails by panicking. Afterwards the runner checks that
//! the whole tree is the same after a remount, that fsck is clean, and that the kernel did not complain.

/// Lists a file's tests. `name if condition` runs only on the targets that have [`Target`]'s `condition`.
macro_rules! cases {
    ($($name:ident $(if $condition:ident)?),* $(,)?) => {
        pub(super) const CASES: &[super::Case] = &[
            $(super::Case { name: stringify!($name), run: $name, applies: cases!(@ $($condition)?) }),*
        ];
    };
    (@) => { crate::target::Target::any };
    (@ $condition:ident) => { crate::target::Target::$condition };
}

mod acls;
mod administration;
mod attributes;
mod concurrency;
mod damage;
mod data;
mod devices;
mod direct;
mod durability;
mod failures;
mod fallocate;
mod flags;
mod handles;
mod injection;
mod limits;
mod listing;
mod mapping;
mod mounting;
mod names;
mod rename;
mod scale;
mod space;
mod stress;
mod temporary;
mod worked_disk;
mod xattrs;

/// What nearly every test needs.
mod prelude {
    pub(super) use std::fs::{self, File};
    pub(super) use std::io::Write;
    pub(super) use std::os::unix::fs::{chown, symlink, FileExt, MetadataExt};

    pub(super) use rustix::fs::{FallocateFlags as Allocation, FileType, Mode, CWD};
    pub(super) use rustix::io::Errno;
    pub(super) use rustix::mount::MountFlags;

    pub(super) use crate::device::*;
    pub(super) use crate::ioctl::*;
    pub(super) use crate::memory::*;
    pub(super) use crate::pattern::*;
    pub(super) use crate::system::*;
    pub(super) use crate::target::{KIB, MIB};
    pub(super) use crate::volume::Volume;
}

use crate::target::Target;
use crate::volume::Volume;

pub(crate) struct Case {
    pub(crate) name: &'static str,
    pub(crate) run: fn(&mut Volume),
    pub(crate) applies: fn(&Target) -> bool,
}

pub(crate) type Group = (&'static str, &'static [Case]);

pub(crate) const QUICK: &[Group] = &[
    ("names", names::CASES),
    ("rename", rename::CASES),
    ("listing", listing::CASES),
    ("attributes", attributes::CASES),
    ("data", data::CASES),
    ("mapping", mapping::CASES),
    ("limits", limits::CASES),
    ("space", space::CASES),
    ("concurrency", concurrency::CASES),
    ("mounting", mounting::CASES),
    ("durability", durability::CASES),
    ("xattrs", xattrs::CASES),
    ("acls", acls::CASES),
    ("fallocate", fallocate::CASES),
    ("direct", direct::CASES),
    ("temporary", temporary::CASES),
    ("flags", flags::CASES),
    ("administration", administration::CASES),
    ("handles", handles::CASES),
    ("damage", damage::CASES),
    ("devices", devices::CASES),
    ("failures", failures::CASES),
    ("stress", stress::CASES),
    ("worked_disk", worked_disk::CASES),
];

pub(crate) const LONG: &[Group] = &[("scale", scale::CASES)];

pub(crate) const INJECTED: &[Group] = &[("injection", injection::CASES)];
