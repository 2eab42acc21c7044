// SPDX-License-Identifier: GPL-2.0

//! What lies below the engines: storage, the device and the journal.

mod device;
mod journal;
mod storage;

use cse451fs_tools::Storage;

fn read(storage: &dyn Storage, offset: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    storage.read_at(offset, &mut bytes).unwrap();
    bytes
}
