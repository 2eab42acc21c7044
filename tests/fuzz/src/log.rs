// SPDX-License-Identifier: GPL-2.0

//! A jbd2 log that waits for replay, whose checksums are written after it has been damaged.
//!
//! The tools' own writer would not do: it never leaves two transactions, revokes a block or wraps round.

use disk::v2::Layout;
use disk::Platform;
use tools::Host;

use crate::dice::Dice;
use crate::fields::{Fields, Role};
use crate::Medium;

const MAGIC: u32 = 0xc03b_3998;
const DESCRIPTOR: u32 = 1;
const COMMIT: u32 = 2;
const REVOKE: u32 = 5;
const ESCAPED: u32 = 1;
const SAME_UUID: u32 = 2;
const LAST: u32 = 8;

/// A checksum that is still to be written. The offsets are on the device.
enum Seal {
    /// In the tag at the first offset, for the copy at the second, in this transaction.
    Tag(u64, u64, u32),
    /// At the second offset, for the block at the first.
    Block(u64, u64),
}

pub(crate) struct Log<'a> {
    medium: &'a Medium,
    block_size: u64,
    /// The journal's first block, and its length.
    extent: (u64, u64),
    position: u64,
    sequence: u32,
    seals: Vec<Seal>,
    pub(crate) fields: Fields,
}

fn words(numbers: &[u32]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_be_bytes()).collect()
}

impl<'a> Log<'a> {
    /// Writes a log whose replay gives `blocks` their contents, and changes nothing else.
    pub(crate) fn new(
        medium: &'a Medium,
        layout: &Layout,
        blocks: &[(u64, Vec<u8>)],
        dice: &mut Dice<'_>,
    ) -> Self {
        let (block_size, (start, len)) = (u64::from(layout.block_size()), layout.journal());
        let mut log = Self {
            medium,
            block_size,
            extent: (start.0, len),
            position: *dice.pick(&[1, 500, len - 1, len - 4]),
            sequence: *dice.pick(&[7, u32::MAX - 1]),
            seals: Vec::new(),
            fields: Fields { is_big_endian: true, metadata: vec![start.0], ..Fields::default() },
        };
        let head = start.0 * block_size;
        medium.put(head + 24, &words(&[log.sequence, log.position as u32]));
        log.fields.add_all("log start", head, &[(24, 4), (28, 4), (32, 4)]);
        let others = [0, 4, 12, 16, 20, 36, 40, 44, 48, 64, 80, 84, 88].map(|at| (at, 4));
        log.fields.add_all("journal superblock", head, &others);

        // A copy that needs escaping, and that would ruin the root if it were not revoked.
        let root = layout.inode_place(layout.root()).0 .0;
        let sound = |block: u64| (block, medium.get(block * block_size, block_size));
        let junk = (root, words(&vec![MAGIC; block_size as usize / 4]));
        log.copies(&[junk, sound(layout.group_header(0).0), sound(layout.map_block(0, 0).0)]);
        log.commit();
        log.revoke(&[root, layout.blocks() - 1]);
        log.commit();
        for part in blocks.chunks(3) {
            log.copies(part);
            log.commit();
        }
        // A transaction that a power cut has interrupted.
        log.copies(&[(root, vec![0; block_size as usize])]);
        log
    }

    /// The offset of the next block of the ring.
    fn advance(&mut self) -> u64 {
        let at = (self.extent.0 + self.position) * self.block_size;
        self.position = self.position % (self.extent.1 - 1) + 1;
        at
    }

    /// Starts a block of `kind`, whose checksum is `checksum_at` bytes into it.
    fn start(&mut self, kind: u32, checksum_at: u64) -> u64 {
        let at = self.advance();
        self.medium.put(at, &words(&[MAGIC, kind, self.sequence]));
        self.fields.add_all("log header", at, &[(0, 4), (4, 4), (8, 4)]);
        self.fields.metadata.push(at / self.block_size);
        self.seals.push(Seal::Block(at, at + checksum_at));
        at
    }

    fn copies(&mut self, blocks: &[(u64, Vec<u8>)]) {
        let mut tag = self.start(DESCRIPTOR, self.block_size - 4) + 12;
        for (index, (block, bytes)) in blocks.iter().enumerate() {
            let flag = |is_set, flag| if is_set { flag } else { 0 };
            let (at, is_escaped) = (self.advance(), bytes.starts_with(&MAGIC.to_be_bytes()));
            let flags = flag(is_escaped, ESCAPED)
                | flag(index > 0, SAME_UUID)
                | flag(index + 1 == blocks.len(), LAST);
            self.medium.put(tag, &words(&[*block as u32, flags]));
            self.medium.put(at, bytes);
            if is_escaped {
                self.medium.put(at, &[0; 4]);
            }
            self.fields.add("tag block", Role::Block, tag, 4);
            self.fields.add_all("tag flags", tag, &[(7, 1), (4, 4), (8, 4)]);
            self.seals.push(Seal::Tag(tag, at, self.sequence));
            tag += if index == 0 { 32 } else { 16 };
        }
    }

    fn revoke(&mut self, blocks: &[u64]) {
        let at = self.start(REVOKE, self.block_size - 4);
        self.medium.put(at + 12, &words(&[16 + 8 * blocks.len() as u32]));
        self.fields.add("revoke length", Role::Other, at + 12, 4);
        for (block, record) in blocks.iter().zip((at + 16..).step_by(8)) {
            self.medium.put(record, &block.to_be_bytes());
            self.fields.add("revoked block", Role::Block, record, 8);
        }
    }

    fn commit(&mut self) {
        let at = self.start(COMMIT, 16);
        self.medium.put(at + 48, &words(&[0, 1_000_000_000]));
        self.fields.add_all("commit", at, &[(12, 1), (13, 1), (48, 8)]);
        self.sequence = self.sequence.wrapping_add(1);
    }

    /// Gives everything in the journal the checksum of what it now holds.
    pub(crate) fn seal(&self) {
        let (medium, head) = (self.medium, self.extent.0 * self.block_size);
        let seal_block = |seed, at, len, field| {
            medium.put(field, &[0; 4]);
            medium.put(field, &Host::crc32c(seed, &medium.get(at, len)).to_be_bytes());
        };
        seal_block(!0, head, 1024, head + 252);
        let seed = Host::crc32c(!0, &medium.get(head + 48, 16));
        // Backwards, so that tags come before the checksum that covers them.
        for seal in self.seals.iter().rev() {
            match *seal {
                Seal::Block(at, field) => seal_block(seed, at, self.block_size, field),
                Seal::Tag(tag, copy, sequence) => {
                    seal_block(Host::crc32c(seed, &sequence.to_be_bytes()), copy, self.block_size, tag + 12);
                }
            }
        }
    }
}
