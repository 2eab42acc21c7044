// SPDX-License-Identifier: GPL-2.0

//! The cache, the commits, and that each breach of the kernel's rules is caught.

use std::panic::{catch_unwind, AssertUnwindSafe};

use cse451fs_tools::{Host, HostDevice, Memory};
use disk::{BlockNo, Buffer, Credits, Device, Error, Lock, Platform, Transaction};

use crate::read;

const ONE: Credits = Credits { blocks: 1, forgets: 1 };

fn device() -> HostDevice {
    HostDevice::new(Memory::zeroed(1 << 20), 1024)
}

fn fill(device: &HostDevice, block: u64, byte: u8) {
    device.begin(ONE).unwrap().create(BlockNo(block), |bytes| bytes.fill(byte)).unwrap();
}

fn lock<T: Send>(value: T) -> impl Lock<T> {
    <Host as Platform>::Lock::new(value).unwrap()
}

#[test]
fn the_checksum_is_crc32c_without_inversions() {
    assert_eq!(!Host::crc32c(Host::crc32c(!0, b"1234"), b"56789"), 0xe306_9283);
}

#[test]
fn a_commit_seals_and_writes_what_was_changed_and_not_forgotten() {
    let device = device().sealed_by(|block, bytes| bytes[0] = block.0 as u8);
    let id = device.running();
    fill(&device, 3, 0xaa);
    fill(&device, 4, 0xbb);
    device.begin(ONE).unwrap().forget(BlockNo(4)).unwrap();
    assert!(!device.is_committed(id) && read(&**device.storage(), 3072, 2) == [0, 0]);

    device.commit().unwrap();
    assert!(device.is_committed(id) && !device.is_committed(device.running()));
    assert_eq!(read(&**device.storage(), 3072, 2), [3, 0xaa]);
    assert_eq!(read(&**device.storage(), 4096, 2), [0, 0]);
}

#[test]
fn nothing_is_written_after_an_abort() {
    let device = device();
    fill(&device, 1, 1);
    device.abort();
    assert_eq!([device.commit(), device.begin(ONE).map(drop)], [Err(Error::Io); 2]);
    assert_eq!(read(&**device.storage(), 1024, 1), [0]);
}

#[test]
fn the_cache_is_bounded_and_keeps_what_is_in_use() {
    let device = device();
    device.set_cache_size(10);
    device.set_commit_size(10);
    let held = device.read(BlockNo(0)).unwrap();
    for block in 0..500 {
        fill(&device, block, 9);
    }
    assert_eq!(device.counts().commits, 49);
    assert_eq!(held.view(|bytes| bytes[0]), 9);
    for block in 0..500 {
        assert_eq!(device.read(BlockNo(block)).unwrap().view(|bytes| bytes[0]), 9);
    }
    assert!((480..500).contains(&device.counts().reads), "{:?}", device.counts());
}

#[test]
fn the_chosen_read_and_allocation_fail() {
    let device = device();
    device.fail_read(Some(1));
    assert_eq!([1, 2, 2].map(|block| device.read(BlockNo(block)).err()), [None, Some(Error::Io), None]);
    Host::fail_allocation(Some(1));
    assert_eq!([(); 3].map(|()| Host::zeroed(1).err()), [None, Some(Error::NoMemory), None]);
}

#[test]
fn every_breach_panics() {
    fn lent<R>(device: &HostDevice, breach: impl FnOnce() -> R) {
        device.read(BlockNo(0)).unwrap().view(|_| drop(breach()));
    }
    type Breach = fn(&HostDevice);
    let breaches: [(&str, Breach); 9] = [
        ("reading a block while", |device| lent(device, || device.read(BlockNo(1)))),
        ("growing an array while", |device| lent(device, || Host::zeroed(1))),
        ("taking a lock while", |device| {
            let lock = lock(0);
            lent(device, || *lock.lock());
        }),
        ("second lock", |_| drop((lock(0).lock(), lock(1).lock()))),
        ("under a lock", |device| drop((lock(0).lock(), device.begin(ONE)))),
        ("do not nest", |device| drop((device.begin(ONE), device.begin(ONE)))),
        ("changing more blocks", |device| {
            let tx = device.begin(ONE).unwrap();
            (1..3).for_each(|block| tx.create(BlockNo(block), |_| ()).unwrap());
        }),
        ("forgetting more blocks", |device| {
            let tx = device.begin(ONE).unwrap();
            (1..3).for_each(|block| tx.forget(BlockNo(block)).unwrap());
        }),
        ("not forgotten", |device| {
            device.watch_forgets();
            fill(device, 2, 1);
            device.write_data(BlockNo(1), &[0; 2048]).unwrap();
        }),
    ];
    for (expected, breach) in breaches {
        let panic = catch_unwind(AssertUnwindSafe(|| breach(&device()))).expect_err(expected);
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        assert!(message.unwrap().contains(expected), "{message:?}");
    }
}
