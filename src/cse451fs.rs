// SPDX-License-Identifier: GPL-2.0

//! cse451fs: a read-write block filesystem.
//!
//! [`driver`] implements the traits of [`vfs`] with the formats in [`disk`].

// `disk` is also a library, whose interface is wider than what the module uses.
#[allow(dead_code, unreachable_pub, unused_imports)]
mod disk;
mod driver;
mod vfs;

use kernel::prelude::*;

module! {
    type: Module,
    name: "cse451fs",
    description: "The cse451fs filesystem: format v2, format v1 and Minix",
    license: "GPL",
    alias: ["fs-cse451fs"],
}

#[pin_data]
struct Module {
    #[pin]
    registration: vfs::Registration,
}

impl kernel::InPlaceModule for Module {
    fn init(module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self { registration <- vfs::Registration::new::<driver::Cse451fs>(module) })
    }
}
