// SPDX-License-Identifier: GPL-2.0

//! Where a volume's bytes are: in a file or on a device, in memory, or in memory over one of those.

mod image;
mod memory;

use std::io;

pub use image::Image;
pub use memory::{Memory, Overlay};

/// Whether something is opened to be changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Nothing is ever written.
    Read,
    /// Reading and writing.
    Write,
}

/// A fixed number of bytes. Reaching past them is an error.
pub trait Storage: Send + Sync {
    /// How many bytes there are.
    fn size(&self) -> u64;

    /// Fills `bytes` from `offset`.
    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()>;

    /// Writes all of `bytes` at `offset`.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Makes every write so far durable.
    fn flush(&self) -> io::Result<()>;

    /// Makes `len` bytes from `offset` read as zeros, taking no space for them if it can.
    fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        write_zeros(self, offset, len)
    }

    /// Says that a range will be read soon.
    fn prefetch(&self, _offset: u64, _len: u64) {}
}

/// The size of the largest request that is put together in memory.
const REQUEST_LEN: usize = 256 << 10;

pub(crate) fn check_range(size: u64, offset: u64, len: u64) -> io::Result<()> {
    if offset.checked_add(len).is_none_or(|end| end > size) {
        let message = format!("{len} bytes at offset {offset} lie past the end, which is at {size}");
        return Err(io::Error::new(io::ErrorKind::UnexpectedEof, message));
    }
    Ok(())
}

/// Writes zeros where there are none yet, which keeps a sparse file sparse.
fn write_zeros(storage: &(impl Storage + ?Sized), offset: u64, len: u64) -> io::Result<()> {
    check_range(storage.size(), offset, len)?;
    let mut buffer = vec![0; len.min(REQUEST_LEN as u64) as usize];
    for done in (0..len).step_by(REQUEST_LEN) {
        let piece = &mut buffer[..(len - done).min(REQUEST_LEN as u64) as usize];
        if storage.read_at(offset + done, piece).is_err() || !is_zero(piece) {
            piece.fill(0);
            storage.write_at(offset + done, piece)?;
        }
    }
    Ok(())
}

/// Whether every byte is zero.
pub fn is_zero(bytes: &[u8]) -> bool {
    // The inner loop has no early exit, so that it is vectorised.
    bytes.chunks(256).all(|chunk| chunk.iter().fold(0, |any, byte| any | byte) == 0)
}

/// Joins writes that follow each other on the storage into one request.
pub(crate) struct Batch<'a> {
    storage: &'a dyn Storage,
    offset: u64,
    bytes: Vec<u8>,
}

impl<'a> Batch<'a> {
    pub(crate) fn new(storage: &'a dyn Storage) -> Self {
        Self { storage, offset: 0, bytes: Vec::new() }
    }

    pub(crate) fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if offset != self.offset + self.bytes.len() as u64 || self.bytes.len() >= REQUEST_LEN {
            self.send()?;
            self.offset = offset;
        }
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    /// Writes what is waiting.
    pub(crate) fn send(&mut self) -> io::Result<()> {
        if !self.bytes.is_empty() {
            self.storage.write_at(self.offset, &self.bytes)?;
            self.bytes.clear();
        }
        Ok(())
    }
}
