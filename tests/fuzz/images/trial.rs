// SPDX-License-Identifier: GPL-2.0

//! What the guest tells the host of one image. Both can make the image, so only the changes travel.

use std::io::{Read, Write};

use cse451fs_fuzz::{Medium, PAGE_LEN};
use disk::Platform;
use tools::Host;

pub(crate) struct Trial {
    /// Of the image before it was mounted.
    pub(crate) checksum: u32,
    pub(crate) mounted: bool,
    /// Whether a system call failed as it does on a damaged volume.
    pub(crate) met_damage: bool,
    /// The pages that the module has changed, with their offsets.
    pub(crate) pages: Vec<(u64, Vec<u8>)>,
}

pub(crate) fn checksum(medium: &Medium) -> u32 {
    medium.pages().into_iter().fold(0, |state, offset| Host::crc32c(state, &medium.get(offset, PAGE_LEN)))
}

impl Trial {
    pub(crate) fn write(&self, output: &mut impl Write) {
        let head =
            [self.checksum.into(), self.mounted.into(), self.met_damage.into(), self.pages.len() as u64];
        let mut bytes = head.map(u64::to_le_bytes).concat();
        for (offset, page) in &self.pages {
            bytes.extend([*offset, page.len() as u64].map(u64::to_le_bytes).concat());
            bytes.extend(page);
        }
        output.write_all(&bytes).unwrap();
    }

    pub(crate) fn read(input: &mut impl Read) -> Self {
        let [checksum, mounted, met_damage, count] = numbers(input);
        let page = |_| {
            let [offset, len] = numbers(input);
            let mut bytes = vec![0; len as usize];
            input.read_exact(&mut bytes).unwrap();
            (offset, bytes)
        };
        let pages = (0..count).map(page).collect();
        Self { checksum: checksum as u32, mounted: mounted != 0, met_damage: met_damage != 0, pages }
    }
}

fn numbers<const N: usize>(input: &mut impl Read) -> [u64; N] {
    let mut numbers = [[0; 8]; N];
    input.read_exact(numbers.as_flattened_mut()).expect("the guest did not get this far");
    numbers.map(u64::from_le_bytes)
}
