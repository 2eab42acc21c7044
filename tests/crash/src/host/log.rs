// SPDX-License-Identifier: GPL-2.0

//! What was written to a device, in the order in which it became durable.
//!
//! dm-log-writes logs a flush, an FUA write or a mark when it completes. It holds an ordinary write back
//! until a flush that was submitted after the write's completion has completed, and logs it just before that
//! flush. The device mapper splits a write with a preflush into the flush and then the write.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::{fs, io, mem};

use anyhow::{bail, ensure, Context, Result};
use tools::{Memory, Storage};
use zerocopy::FromBytes;

pub(super) const SECTOR: usize = 512;

const MAGIC: u64 = 0x006a_7366_7773_6872;
const FLUSH: u64 = 1;
const FUA: u64 = 2;
const MARK: u64 = 8;
const METADATA: u64 = 16;
const LAST_MARK: &str = "dm-log-writes-end";

#[derive(Clone)]
pub(super) struct Write {
    pub(super) offset: u64,
    pub(super) bytes: Vec<u8>,
}

#[derive(Clone)]
pub(super) enum Event {
    /// The writes that one flush made durable, or one FUA write. Until then any part of them could be lost.
    Durable(Vec<Write>),
    Mark(String),
}

/// Reads a log of dm-log-writes. The writes that no flush covered come last.
pub(super) fn load(path: &Path) -> Result<Vec<Event>> {
    let log = fs::read(path).with_context(|| format!("{path:?}"))?;
    let mut rest = &log[..];
    let mut take = |len| {
        let taken;
        (taken, rest) = rest.split_at_checked(len).context("the log is cut short")?;
        anyhow::Ok(taken)
    };
    let fields = |sector| <[u64; 4]>::read_from_prefix(sector).expect("a sector holds a header");
    let ([magic, version, entries, sector_size], _) = fields(take(SECTOR)?);
    ensure!((magic, version, sector_size as u32) == (MAGIC, 1, SECTOR as u32), "{path:?} is not a log");

    let (mut events, mut cached) = (Vec::new(), Vec::new());
    for _ in 0..entries {
        let ([sector, sectors, flags, text_len], text) = fields(take(SECTOR)?);
        let write =
            Write { offset: sector * SECTOR as u64, bytes: take(sectors as usize * SECTOR)?.to_vec() };
        match (flags & !METADATA, sectors) {
            (0, 1..) => cached.push(write),
            (FUA, 1..) => events.push(Event::Durable(vec![write])),
            // The flush that is split off a write keeps that write's flags.
            (flags, 0) if flags & !FUA == FLUSH => events.push(Event::Durable(mem::take(&mut cached))),
            (MARK, 0) => match std::str::from_utf8(&text[..text_len as usize])? {
                LAST_MARK => {
                    events.push(Event::Durable(cached));
                    return Ok(events);
                }
                mark => events.push(Event::Mark(mark.to_owned())),
            },
            _ => bail!("{path:?} has an entry of {sectors} sectors with the flags {flags:#x}"),
        }
    }
    bail!("{path:?} does not reach its last mark")
}

/// Storage that logs what the tools write to it.
pub(super) struct Recorder {
    memory: Arc<Memory>,
    /// The writes of each flush, and then those since the last.
    batches: Mutex<Vec<Vec<Write>>>,
}

impl Recorder {
    pub(super) fn new(memory: Arc<Memory>) -> Arc<Self> {
        Arc::new(Self { memory, batches: Mutex::new(vec![Vec::new()]) })
    }

    pub(super) fn events(&self) -> Vec<Event> {
        self.batches.lock().unwrap().iter().cloned().map(Event::Durable).collect()
    }
}

impl Storage for Recorder {
    fn size(&self) -> u64 {
        self.memory.size()
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.memory.read_at(offset, bytes)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.memory.write_at(offset, bytes)?;
        // A device is given whole sectors.
        let start = offset - offset % SECTOR as u64;
        let mut sectors = vec![0; ((offset - start) as usize + bytes.len()).next_multiple_of(SECTOR)];
        self.memory.read_at(start, &mut sectors)?;
        self.batches.lock().unwrap().last_mut().unwrap().push(Write { offset: start, bytes: sectors });
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.batches.lock().unwrap().push(Vec::new());
        Ok(())
    }
}
