// SPDX-License-Identifier: GPL-2.0

//! Reading the log, and bringing its committed transactions to their places.
//!
//! Nothing is written until the whole log has been checked. The scan goes round the ring once at most,
//! which bounds its time and its memory whatever the log claims.

use std::collections::BTreeMap;
use std::io;

use disk::{BlockNo, Damage};
use zerocopy::big_endian::U64;
use zerocopy::FromBytes;

use super::format::{self, Commit, Header, Revoke, Tag, MAGIC, TAIL_LEN, UUID_LEN};
use super::Journal;
use crate::storage::Batch;

/// A block's copy in the log.
#[derive(Clone, Copy, Debug)]
struct Logged {
    position: u32,
    escaped: bool,
}

/// What a scan of the log has found.
#[derive(Debug, Default)]
pub struct Log {
    /// How many whole transactions there are to replay.
    pub transactions: u32,
    /// What is wrong with the next one, if it was committed and cannot be replayed. It and all later ones
    /// are lost, and since parts of them may have reached their places, the volume needs a full check.
    pub damage: Option<Damage>,
    /// The last copy of each block.
    copies: BTreeMap<BlockNo, Logged>,
}

impl Log {
    /// The blocks that replay writes.
    pub fn blocks(&self) -> impl ExactSizeIterator<Item = BlockNo> {
        self.copies.keys().copied()
    }
}

/// A transaction whose commit block has not been seen yet.
#[derive(Default)]
struct Pending {
    copies: Vec<(BlockNo, Logged)>,
    revoked: Vec<BlockNo>,
    /// Expected of a transaction that a power cut interrupted, and damage in one that was committed.
    flaw: Option<Damage>,
}

struct Scan<'a> {
    journal: &'a Journal,
    seed: u32,
    sequence: u32,
    /// The block that was read last, and how many have been read.
    position: u32,
    read: u32,
    pending: Pending,
}

impl Scan<'_> {
    /// Reads the next block, unless the scan has come full circle.
    fn next(&mut self, block: &mut [u8]) -> io::Result<bool> {
        let (superblock, ring_len) = (&self.journal.superblock, self.journal.ring_len());
        if self.read == ring_len {
            return Ok(false);
        }
        let distance = u64::from(superblock.start.get() - superblock.first.get()) + u64::from(self.read);
        self.position = superblock.first.get() + (distance % u64::from(ring_len)) as u32;
        self.read += 1;
        self.journal.storage.read_at(self.journal.offset(self.position), block)?;
        Ok(true)
    }

    fn flaw(&mut self, field: &'static str, value: impl Into<u64>) {
        let block = self.journal.geometry.start.plus(self.position.into());
        self.pending.flaw.get_or_insert(Damage { block, field, value: value.into() });
    }

    /// Checks a descriptor or revoke block, and returns what comes before its checksum.
    fn checked<'b>(&mut self, block: &'b [u8]) -> &'b [u8] {
        let (body, tail) = block.split_at(block.len() - TAIL_LEN);
        if tail != format::tail(self.seed, block) {
            self.flaw("checksum of a list in transaction", self.sequence);
        }
        body
    }

    fn descriptor(&mut self, block: &[u8]) -> io::Result<()> {
        let mut tags = &self.checked(block)[size_of::<Header>()..];
        let mut copy = vec![0; block.len()];
        while let Ok((tag, rest)) = Tag::ref_from_prefix(tags) {
            if !self.next(&mut copy)? {
                break;
            }
            if !self.journal.geometry.is_target(tag.block()) {
                self.flaw("target of a logged block", tag.block());
            } else if tag.checksum != format::copy_checksum(self.seed, self.sequence, &copy) {
                self.flaw("checksum of the copy of block", tag.block());
            }
            let logged = Logged { position: self.position, escaped: tag.has(Tag::ESCAPED) };
            self.pending.copies.push((tag.block(), logged));
            if tag.has(Tag::LAST) {
                break;
            }
            tags = if tag.has(Tag::SAME_UUID) { rest } else { rest.get(UUID_LEN..).unwrap_or_default() };
        }
        Ok(())
    }

    fn revoke(&mut self, block: &[u8]) {
        let body = self.checked(block);
        let len = Revoke::ref_from_prefix(body).map_or(0, |(revoke, _)| revoke.len.get());
        let Some(mut records) = body.get(size_of::<Revoke>()..len as usize) else {
            return self.flaw("length of a revoke list", len);
        };
        while let Ok((number, rest)) = U64::read_from_prefix(records) {
            self.pending.revoked.push(BlockNo(number.get()));
            records = rest;
        }
    }

    /// Checks a commit block, and returns its time.
    fn commit(&mut self, block: &[u8]) -> u64 {
        let (commit, _) = Commit::ref_from_prefix(block).expect("a block is longer than a commit record");
        if commit.to_block(self.seed, block.len())[..size_of::<Commit>()] != block[..size_of::<Commit>()] {
            self.flaw("checksum of the commit of transaction", self.sequence);
        }
        commit.seconds.get()
    }
}

impl Journal {
    /// Finds what there is to replay. Writes nothing.
    pub fn scan(&self) -> io::Result<Log> {
        let mut log = Log::default();
        if !self.needs_replay() {
            return Ok(log);
        }
        let (seed, sequence) = (self.superblock.seed(), self.superblock.sequence.get());
        let mut scan =
            Scan { journal: self, seed, sequence, position: 0, read: 0, pending: Pending::default() };
        let mut block = vec![0; self.block_size()];
        let mut last_time = 0;
        while scan.next(&mut block)? {
            let kind = match Header::ref_from_prefix(&block) {
                Ok((header, _)) if header.magic == MAGIC && header.sequence == scan.sequence => {
                    header.kind.get()
                }
                _ => break,
            };
            match kind {
                format::DESCRIPTOR => scan.descriptor(&block)?,
                format::REVOKE => scan.revoke(&block),
                format::COMMIT => {
                    let time = scan.commit(&block);
                    let transaction = std::mem::take(&mut scan.pending);
                    if transaction.flaw.is_some() {
                        // As for jbd2, a commit older than the one before it is left from another journal.
                        log.damage = transaction.flaw.filter(|_| time >= last_time);
                        break;
                    }
                    log.copies.extend(transaction.copies);
                    for revoked in transaction.revoked {
                        log.copies.remove(&revoked);
                    }
                    log.transactions += 1;
                    scan.sequence = scan.sequence.wrapping_add(1);
                    last_time = time;
                }
                _ => break,
            }
        }
        Ok(log)
    }

    /// Writes what [`Self::scan`] found to its places, and empties the log. If that is cut short, it can
    /// be done again. Damage is recorded as an errno, so that the need for a check is not forgotten.
    pub fn replay(&mut self, log: &Log) -> io::Result<()> {
        if !self.needs_replay() {
            return Ok(());
        }
        let mut batch = Batch::new(&*self.storage);
        let mut block = vec![0; self.block_size()];
        for (&target, copy) in &log.copies {
            self.storage.read_at(self.offset(copy.position), &mut block)?;
            if copy.escaped {
                block[..MAGIC.len()].copy_from_slice(&MAGIC);
            }
            batch.write(self.geometry.offset(target), &block)?;
        }
        batch.send()?;
        self.storage.flush()?;

        // An interrupted transaction may have used the next number. Behind a damaged one there may be as
        // many more as the ring has blocks, and none of them must ever look current again.
        let mut unused = self.superblock.sequence.get().wrapping_add(log.transactions).wrapping_add(1);
        if log.damage.is_some() {
            self.superblock.errno.set(-rustix::io::Errno::BADMSG.raw_os_error());
            unused = unused.wrapping_add(self.ring_len());
        }
        self.mark_empty(unused)
    }
}
