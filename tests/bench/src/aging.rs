// SPDX-License-Identifier: GPL-2.0

//! Gives a volume a past: files of all sizes come and go until it is 90% full and its free space is in pieces.

use std::fs::{self, File};
use std::io::ErrorKind;

use anyhow::Result;
use rustix::fs::{fallocate, FallocateFlags};

use crate::subject::{Volume, MOUNT_POINT};

const DIRECTORIES: u32 = 24;
const GENERATIONS: u32 = 4;

/// The files are preallocated rather than written, which places them the same way in a fraction of the time.
pub(crate) fn age(volume: &Volume<'_>) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(451);
    let (mut files, mut made) = (Vec::new(), 0);
    for directory in 0..DIRECTORIES {
        fs::create_dir(format!("{MOUNT_POINT}/old{directory}"))?;
    }
    let room = volume.space()?.1;
    let is_below = |percent: u64| anyhow::Ok(volume.space()?.1 > room / 100 * (100 - percent));
    for generation in 1..=GENERATIONS {
        while is_below(96)? {
            let path = format!("{MOUNT_POINT}/old{}/{made}", random.u32(..DIRECTORIES));
            // From 4 KiB to 8 MiB, with as many files in each power of two.
            let unit = 1 << random.u32(..11);
            let len = 4096 * random.u64(unit..2 * unit);
            let filled = File::create(&path).and_then(|file| {
                files.push(path);
                Ok(fallocate(file, FallocateFlags::empty(), 0, len)?)
            });
            made += 1;
            match filled {
                // Btrfs refuses sooner than its free count says.
                Err(error) if error.kind() == ErrorKind::StorageFull => break,
                filled => filled?,
            }
        }
        while !is_below(if generation < GENERATIONS { 70 } else { 90 })? {
            for _ in 0..16 {
                fs::remove_file(files.swap_remove(random.usize(..files.len())))?;
            }
            // Some filesystems count freed space only after a commit.
            volume.sync()?;
        }
    }
    Ok(())
}
