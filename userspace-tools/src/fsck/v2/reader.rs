// SPDX-License-Identifier: GPL-2.0

//! Reading metadata blocks, and making the best of those that do not match their checksums.

use std::cell::OnceCell;
use std::{fmt, io};

use disk::v2::block::{BlockKind, Tag};
use disk::v2::ondisk::{Header, HEADER_LEN};
use disk::v2::Layout;
use disk::{BlockNo, Error};
use rustc_hash::FxHashMap;
use zerocopy::{FromBytes, IntoBytes};

use crate::{Host, Storage};

const CHECKSUM_LEN: usize = size_of::<u32>();
/// The polynomial of CRC-32C, lowest power first.
const POLYNOMIAL: u32 = 0x82f6_3b78;

/// Why a block that does not match its checksum is used all the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Blemish {
    /// One bit explained the mismatch, and has been put right.
    FlippedBit,
    /// Its header is right, and its kind of content can be checked piece by piece.
    Unsealed,
}

impl fmt::Display for Blemish {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::FlippedBit => "does not match its checksum: one bit is flipped",
            Self::Unsealed => "does not match its checksum: what it holds may be wrong",
        })
    }
}

/// A block that is what it was taken for.
pub(super) struct Block {
    pub(super) number: BlockNo,
    pub(super) bytes: Vec<u8>,
    pub(super) blemish: Option<Blemish>,
}

impl Block {
    /// A new block, whose payload is zeros.
    pub(super) fn new(layout: &Layout, number: BlockNo, tag: Tag) -> Self {
        let mut bytes = vec![0; layout.block_size() as usize];
        bytes[..HEADER_LEN].copy_from_slice(tag.header(number).as_bytes());
        Self { number, bytes, blemish: None }
    }

    pub(super) fn payload(&self) -> &[u8] {
        &self.bytes[HEADER_LEN..]
    }

    pub(super) fn payload_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[HEADER_LEN..]
    }
}

/// The blocks of a volume. A failure of the storage is never taken for damage: it may pass.
pub(super) struct Reader<'a> {
    pub(super) storage: &'a dyn Storage,
    pub(super) layout: Layout,
    /// Each bit of a block, by the change that flipping it makes to the comparison of checksums.
    bits: OnceCell<FxHashMap<u32, u32>>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(storage: &'a dyn Storage, layout: Layout) -> Self {
        Self { storage, layout, bits: OnceCell::new() }
    }

    /// The bytes of `blocks`, or the offset of that block.
    pub(super) fn bytes_in(&self, blocks: u64) -> u64 {
        blocks * u64::from(self.layout.block_size())
    }

    /// A block as it is.
    pub(super) fn raw(&self, number: BlockNo) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.layout.block_size() as usize];
        self.storage.read_at(self.bytes_in(number.0), &mut bytes)?;
        Ok(bytes)
    }

    /// Reads a block that should have `tag`. The inner error says why it is of no use.
    pub(super) fn read(&self, number: BlockNo, tag: Tag) -> io::Result<disk::Result<Block>> {
        let fixed = matches!(tag.kind, BlockKind::Group | BlockKind::Map);
        if !fixed && !self.layout.is_data(number, 1) {
            return Ok(Err(Error::damaged(number, "place for metadata", number)));
        }
        let mut block = Block { number, bytes: self.raw(number)?, blemish: None };
        let stored = header(&block).checksum.get();
        self.layout.sealer().seal::<Host>(number, &mut block.bytes);
        let mismatch = stored ^ header(&block).checksum.get();
        if mismatch != 0 {
            block.blemish = Some(self.correct(&mut block.bytes, mismatch));
        }

        let found = header(&block);
        let identity = match found.address.get() {
            address if address == number.0 => tag.check(number, &found),
            address => Err(Error::damaged(number, "block address", address)),
        };
        let checkable = matches!(tag.kind, BlockKind::Inodes | BlockKind::Directory | BlockKind::Extents);
        if block.blemish == Some(Blemish::Unsealed) && !(checkable && identity.is_ok()) {
            return Ok(Err(Error::Checksum(number)));
        }
        Ok(identity.map(|()| block))
    }

    /// Reads an inode block.
    pub(super) fn inodes(&self, number: BlockNo) -> io::Result<disk::Result<Block>> {
        self.read(number, self.inodes_tag(number))
    }

    pub(super) fn inodes_tag(&self, number: BlockNo) -> Tag {
        Tag::inodes(self.layout.locate(number).map_or(0, |place| place.group))
    }

    /// Flips the bit that explains `mismatch`, if there is one. At these lengths CRC-32C gives each bit a
    /// mismatch of its own, which no two bits together give.
    fn correct(&self, bytes: &mut [u8], mismatch: u32) -> Blemish {
        let bits = self.bits.get_or_init(|| {
            let earlier = |&change: &u32| Some((change >> 1) ^ (POLYNOMIAL * (change & 1)));
            let covered = (CHECKSUM_LEN as u32 * 8..self.layout.block_size() * 8).rev();
            let in_checksum = (0..u32::BITS).map(|bit| (1 << bit, bit));
            std::iter::successors(Some(POLYNOMIAL), earlier).zip(covered).chain(in_checksum).collect()
        });
        let Some(&bit) = bits.get(&mismatch) else { return Blemish::Unsealed };
        bytes[bit as usize / 8] ^= 1 << (bit % 8);
        Blemish::FlippedBit
    }
}

fn header(block: &Block) -> Header {
    Header::read_from_prefix(&block.bytes).expect("a block is longer than its header").0
}
