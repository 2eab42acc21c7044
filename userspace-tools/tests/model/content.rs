// SPDX-License-Identifier: GPL-2.0

//! The bytes of a file in the model.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

/// No format has smaller blocks, so shifting a file moves whole chunks.
const CHUNK: u64 = 1024;

/// A sparse file. No chunk is all zeros, so equal files are equal here.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Content {
    pub(crate) size: u64,
    chunks: BTreeMap<u64, Rc<[u8; CHUNK as usize]>>,
}

impl Content {
    pub(crate) fn read(&self, bytes: Range<u64>) -> Vec<u8> {
        let bytes = bytes.start.min(self.size)..bytes.end.min(self.size);
        let mut data = vec![0; (bytes.end - bytes.start) as usize];
        for (&start, chunk) in self.chunks.range(bytes.start / CHUNK * CHUNK..bytes.end) {
            let (from, to) = (start.max(bytes.start), (start + CHUNK).min(bytes.end));
            data[(from - bytes.start) as usize..(to - bytes.start) as usize]
                .copy_from_slice(&chunk[(from - start) as usize..(to - start) as usize]);
        }
        data
    }

    pub(crate) fn write(&mut self, mut offset: u64, mut data: &[u8]) {
        while !data.is_empty() {
            let (start, within) = (offset / CHUNK * CHUNK, (offset % CHUNK) as usize);
            let (piece, rest) = data.split_at(data.len().min(CHUNK as usize - within));
            let chunk =
                Rc::make_mut(self.chunks.entry(start).or_insert_with(|| Rc::new([0; CHUNK as usize])));
            chunk[within..within + piece.len()].copy_from_slice(piece);
            if cse451fs_tools::storage::is_zero(chunk) {
                self.chunks.remove(&start);
            }
            (offset, data) = (offset + piece.len() as u64, rest);
            self.size = self.size.max(offset);
        }
    }

    pub(crate) fn zero(&mut self, bytes: Range<u64>) {
        let bytes = bytes.start.min(self.size)..bytes.end.min(self.size);
        let starts: Vec<u64> =
            self.chunks.range(bytes.start / CHUNK * CHUNK..bytes.end).map(|(&at, _)| at).collect();
        for start in starts {
            let (from, to) = (start.max(bytes.start), (start + CHUNK).min(bytes.end));
            self.write(from, &[0; CHUNK as usize][..(to - from) as usize]);
        }
    }

    pub(crate) fn truncate(&mut self, size: u64) {
        self.zero(size..u64::MAX);
        self.size = size;
    }

    /// Moves all that lies from `from` on to `to`, over whatever is in between.
    pub(crate) fn shift(&mut self, from: u64, to: u64) {
        let moved = self.chunks.split_off(&from);
        self.chunks.retain(|&start, _| start < to);
        self.chunks.extend(moved.into_iter().map(|(start, chunk)| (start - from + to, chunk)));
        self.size = self.size - from + to;
    }

    /// Whether every byte is zero or one that [`data`] makes for this file.
    pub(crate) fn is_all_from(&self, serial: u64) -> bool {
        self.chunks
            .values()
            .flat_map(|chunk| chunk.iter())
            .all(|&byte| byte == 0 || byte >> 4 == mark(serial))
    }
}

/// What a new device is filled with. No file's bytes look like it.
pub(crate) const RUBBISH: u8 = 0xf5;

fn mark(serial: u64) -> u8 {
    (serial % 14) as u8 + 1
}

/// Random bytes whose upper halves tell which file they are meant for.
pub(crate) fn data(serial: u64, seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    let mark = mark(serial) << 4;
    bytes.iter_mut().for_each(|byte| *byte = mark | (*byte & 0xf));
    bytes
}
