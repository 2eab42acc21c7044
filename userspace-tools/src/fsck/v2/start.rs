// SPDX-License-Identifier: GPL-2.0

//! What comes before a survey: finding a superblock, and replaying the journal in memory.

use std::io;
use std::sync::Arc;

use disk::v2::ondisk::{Superblock, JOURNAL_AT, SUPERBLOCK_AT};
use disk::v2::{Flaw, Layout};
use disk::HEAD_LEN;
use zerocopy::{FromZeros, IntoBytes};

use super::Error;
use crate::fsck::findings::Findings;
use crate::journal::{self, Journal};
use crate::storage::is_zero;
use crate::volume::journal_geometry;
use crate::{Host, Overlay, Storage};

/// The byte at which the primary superblock starts.
pub(super) const PRIMARY: u64 = SUPERBLOCK_AT as u64;
/// The bytes of a jbd2 superblock.
const JOURNAL_HEAD_LEN: usize = 1024;

fn read_superblock(storage: &dyn Storage, offset: u64) -> io::Result<Superblock> {
    let mut superblock = Superblock::new_zeroed();
    if offset + size_of::<Superblock>() as u64 <= storage.size() {
        storage.read_at(offset, superblock.as_mut_bytes())?;
    }
    Ok(superblock)
}

/// The layout that the superblock at `offset` gives.
pub(super) fn parse(storage: &dyn Storage, offset: u64) -> io::Result<Result<Layout, Flaw>> {
    Ok(Layout::parse_copy::<Host>(read_superblock(storage, offset)?.as_bytes(), storage.size()))
}

/// The byte at which a volume's backup superblock starts.
pub(super) fn backup_offset(layout: &Layout) -> u64 {
    layout.backup().0 * u64::from(layout.block_size())
}

/// Looks for a backup superblock with no help from the primary.
pub(super) fn find_backup(storage: &dyn Storage) -> io::Result<Option<Layout>> {
    for offset in Layout::backup_offsets() {
        if let Some(layout) = parse(storage, offset)?.ok().filter(|layout| backup_offset(layout) == offset) {
            return Ok(Some(layout));
        }
    }
    Ok(None)
}

/// Whether a device with no known magic is a v2 volume that has lost its primary superblock.
///
/// A backup outlives most reformatting. So unless the user `insists`, the rest of the boot area, where other
/// formats keep their signatures, must be as empty as mkfs left it.
pub fn has_lost_primary(storage: &dyn Storage, insists: bool) -> io::Result<bool> {
    if find_backup(storage)?.is_none() {
        return Ok(false);
    }
    let mut rest = vec![0; JOURNAL_AT as usize - HEAD_LEN];
    storage.read_at(HEAD_LEN as u64, &mut rest)?;
    if !insists && !is_zero(&rest) {
        return Err(io::Error::other(
            "a v2 backup superblock is there, but something else may have been written over the volume; \
             if nothing was, use --format v2",
        ));
    }
    Ok(true)
}

/// Writes both copies of `superblock`, marked as damaged or not, and returns its layout.
pub(super) fn write_superblocks(
    storage: &dyn Storage,
    mut superblock: Superblock,
    damaged: bool,
) -> io::Result<Layout> {
    superblock.state &= !Superblock::DAMAGED;
    superblock.state |= if damaged { Superblock::DAMAGED } else { 0 };
    superblock.checksum = superblock.compute_checksum::<Host>().into();
    let layout = Layout::parse_copy::<Host>(superblock.as_bytes(), storage.size())
        .map_err(|flaw| io::Error::other(flaw.to_string()))?;
    // One at a time, so that a power cut leaves a good one.
    for offset in [PRIMARY, backup_offset(&layout)] {
        storage.write_at(offset, superblock.as_bytes())?;
        storage.flush()?;
    }
    Ok(layout)
}

/// What has to be done to the real journal before it can be replayed.
pub(super) enum JournalState {
    Sound,
    /// Its superblock has a flipped bit, and these are the right bytes.
    Correctable(Box<[u8; JOURNAL_HEAD_LEN]>),
    Unusable,
}

impl JournalState {
    /// Makes the journal on `storage` usable, and opens it.
    pub(super) fn open(&self, storage: &Arc<dyn Storage>, layout: &Layout) -> Result<Journal, Error> {
        let geometry = journal_geometry(layout);
        match self {
            Self::Sound => {}
            Self::Correctable(head) => storage.write_at(journal_offset(layout), &**head)?,
            Self::Unusable => return Ok(Journal::create(storage.clone(), geometry, layout.uuid())?),
        }
        Ok(Journal::open(storage.clone(), geometry)?)
    }
}

fn journal_offset(layout: &Layout) -> u64 {
    layout.journal().0 .0 * u64::from(layout.block_size())
}

/// A volume as one copy of its superblock sees it, after replay.
pub(super) struct Replayed {
    pub(super) overlay: Arc<Overlay>,
    pub(super) layout: Layout,
    pub(super) journal: JournalState,
    pub(super) transactions: u32,
    /// Whether the journal may hold committed changes that cannot be replayed.
    pub(super) loses_changes: bool,
    /// Whether the other copy says something else.
    pub(super) disputed: bool,
}

impl Replayed {
    /// Replays the journal of `layout`, which came from the superblock at `offset`.
    pub(super) fn new(
        storage: &Arc<dyn Storage>,
        layout: Layout,
        offset: u64,
        findings: &mut Findings,
    ) -> Result<Self, Error> {
        let overlay = Arc::new(Overlay::new(storage.clone()));
        let mut this = Self {
            overlay,
            layout,
            journal: JournalState::Sound,
            transactions: 0,
            loses_changes: false,
            disputed: false,
        };
        this.replay(findings)?;

        let same_journal =
            |new: &Layout| journal_geometry(new) == journal_geometry(&layout) && new.uuid() == layout.uuid();
        match parse(&*this.overlay, offset)? {
            Ok(new) if same_journal(&new) => this.layout = new,
            Err(flaw @ Flaw::Features(_)) => return Err(flaw.into()),
            _ => {}
        }
        if !this.layout.is_writable() {
            return Err(Flaw::Features(this.layout.superblock().read_only.get()).into());
        }
        // Mounting refuses that, and only after it has replayed the journal.
        if !this.layout.agrees_with(&layout) {
            findings.add("the journal holds a superblock with another geometry");
        }
        if this.layout.superblock().state.get() & Superblock::DAMAGED != 0 {
            findings.add("the volume is marked as damaged");
        }
        // Mounting reads the primary before the journal, so replay cannot make up for a bad one.
        let primary_is_bad = parse(&**storage, PRIMARY)?.is_err();
        for (name, at, is_bad) in [("", PRIMARY, primary_is_bad), ("backup ", backup_offset(&layout), false)]
        {
            if is_bad || read_superblock(&*this.overlay, at)? != *this.layout.superblock() {
                findings.add(format_args!("the {name}superblock, at byte {at}, is damaged"));
                this.disputed = true;
            }
        }
        Ok(this)
    }

    fn replay(&mut self, findings: &mut Findings) -> Result<(), Error> {
        let mut journal = match Journal::open(self.overlay.clone(), journal_geometry(&self.layout)) {
            Err(error @ journal::Error::Damaged(_)) => {
                let Some(journal) = self.correct_journal()? else {
                    findings.add(format_args!("{error}; any changes that only the journal had are lost"));
                    (self.journal, self.loses_changes) = (JournalState::Unusable, true);
                    return Ok(());
                };
                findings.add(format_args!("{error}; one bit is flipped"));
                journal
            }
            opened => opened?,
        };
        if let Some(errno) = journal.errno() {
            let cause = io::Error::from_raw_os_error(errno.saturating_abs());
            findings.add(format_args!("the journal was stopped by an error: {cause}"));
        }
        let log = journal.scan()?;
        if let Some(damage) = log.damage {
            let damage = disk::Error::Damaged(damage);
            findings.add(format_args!("in the journal, {damage}; the changes from there on are lost"));
        }
        (self.transactions, self.loses_changes) = (log.transactions, log.damage.is_some());
        Ok(journal.replay(&log)?)
    }

    /// Looks for the one flipped bit that keeps the journal from opening. Giving up on a journal in the
    /// middle of a checkpoint costs far more than these few thousand tries.
    fn correct_journal(&mut self) -> io::Result<Option<Journal>> {
        let (offset, mut found) = (journal_offset(&self.layout), [0; JOURNAL_HEAD_LEN]);
        self.overlay.read_at(offset, &mut found)?;
        let geometry = journal_geometry(&self.layout);
        let scratch = Arc::new(Overlay::new(self.overlay.clone()));
        for bit in 0..JOURNAL_HEAD_LEN * 8 {
            let mut head = found;
            head[bit / 8] ^= 1 << (bit % 8);
            scratch.write_at(offset, &head)?;
            if Journal::open(scratch.clone(), geometry).is_ok() {
                scratch.apply()?;
                self.journal = JournalState::Correctable(Box::new(head));
                return Ok(Journal::open(self.overlay.clone(), geometry).ok());
            }
        }
        Ok(None)
    }
}
