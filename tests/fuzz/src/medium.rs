// SPDX-License-Identifier: GPL-2.0

//! A device in memory that can be cut short, and that knows what has been written to it.

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use tools::{Memory, Storage};

/// The unit in which a medium is copied to a file and back.
pub const PAGE_LEN: u64 = 4096;

/// The bytes of a volume.
pub struct Medium {
    memory: Arc<Memory>,
    size: u64,
    pages: Mutex<BTreeSet<u64>>,
    writes: AtomicU64,
}

impl Medium {
    pub(crate) fn zeroed(size: u64) -> Arc<Self> {
        Arc::new(Self { memory: Memory::zeroed(size), size, pages: Mutex::default(), writes: 0.into() })
    }

    /// A copy of the first `size` bytes.
    pub(crate) fn copy(&self, size: u64) -> Arc<Self> {
        let pages = Mutex::new(self.pages.lock().unwrap().clone());
        Arc::new(Self { memory: self.memory.snapshot(), size, pages, writes: 0.into() })
    }

    /// How many write requests there have been.
    pub(crate) fn writes(&self) -> u64 {
        self.writes.load(Relaxed)
    }

    /// The offsets of the pages that may hold anything but zeros.
    pub fn pages(&self) -> BTreeSet<u64> {
        self.pages.lock().unwrap().range(..self.size).copied().collect()
    }

    /// The `len` bytes at `offset`, or as many as there are.
    pub fn get(&self, offset: u64, len: u64) -> Vec<u8> {
        let mut bytes = vec![0; len.min(self.size - offset) as usize];
        self.read_at(offset, &mut bytes).unwrap();
        bytes
    }

    /// Writes bytes that fit.
    pub fn put(&self, offset: u64, bytes: &[u8]) {
        self.write_at(offset, bytes).unwrap();
    }

    fn check_range(&self, offset: u64, len: usize) -> io::Result<()> {
        match offset.checked_add(len as u64) {
            Some(end) if end <= self.size => Ok(()),
            _ => Err(io::Error::other(format!("{len} bytes at {offset} lie past the end of the device"))),
        }
    }
}

impl Storage for Medium {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, bytes.len())?;
        self.memory.read_at(offset, bytes)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.writes.fetch_add(1, Relaxed);
        self.check_range(offset, bytes.len())?;
        let pages = (offset - offset % PAGE_LEN..offset + bytes.len() as u64).step_by(PAGE_LEN as usize);
        self.pages.lock().unwrap().extend(pages);
        self.memory.write_at(offset, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}
