// SPDX-License-Identifier: GPL-2.0

//! Mending a volume in an overlay.
//!
//! Each round mends the lowest layer that the last survey found wrong, and surveys again: inode blocks, then
//! what inodes own, then names, then counts, and last the maps. So no step has to foresee what another will
//! do, and the repair ends with a whole check that finds nothing. Until the last round the old maps stay,
//! because they tell which of the blocks that nothing points to are worth salvaging.

mod contents;
mod editor;
mod links;
mod salvage;

use std::io;

use disk::v2::block::{BlockKind, Tag};
use disk::v2::maps::group_header;
use disk::v2::ondisk::Superblock;
use disk::v2::Layout;
use disk::BlockNo;

use self::editor::Editor;
use super::reader::{Blemish, Reader};
use super::runs::Runs;
use super::space::Census;
use super::start::write_superblocks;
use super::survey::{Progress, Survey};
use super::Error;
use crate::fsck::findings::Findings;
use crate::{Host, Storage};

/// Several times the rounds that the worst damage takes.
const MOST_ROUNDS: usize = 24;

/// What a repair has done so far.
#[derive(Default)]
pub(super) struct Log {
    /// What the user should know of it.
    pub(super) notes: Findings,
    /// The blocks that it has put in the overlay.
    blocks: Runs,
    /// Their bytes.
    written: u64,
    /// The bytes of them that are copies of data.
    copied: u64,
}

impl Log {
    /// Writes the blocks that the repair has changed in `overlay` to `storage`.
    ///
    /// New trees go first, then the inodes that point to them, and last the maps that free the old trees.
    /// Wherever that is cut short, the next repair has as much to work from as this one had.
    pub(super) fn copy(&self, overlay: &Reader<'_>, storage: &dyn Storage) -> io::Result<()> {
        let mut stages: [Vec<BlockNo>; 3] = Default::default();
        for number in self.blocks.iter().flatten().map(BlockNo) {
            let tag = overlay.layout.sealer().verify::<Host>(number, &overlay.raw(number)?);
            let stage = match tag.map(|tag| tag.kind) {
                Ok(BlockKind::Group | BlockKind::Map) => 2,
                Ok(BlockKind::Inodes) => 1,
                _ => 0,
            };
            stages[stage].push(number);
        }
        for stage in stages {
            for number in stage {
                storage.write_at(overlay.bytes_in(number.0), &overlay.raw(number)?)?;
            }
            storage.flush()?;
        }
        Ok(())
    }
}

/// Mends what `survey` found in `overlay`, whose superblocks it leaves marked as damaged.
pub(super) fn run(
    overlay: &dyn Storage,
    layout: &Layout,
    mut survey: Survey,
    progress: Progress<'_>,
) -> Result<(Layout, Log), Error> {
    let mut layout = write_superblocks(overlay, *layout.superblock(), true)?;
    let (mut log, mut destroyed) = (Log::default(), Runs::default());
    let unread = survey.listed.iter().flat_map(|run| survey.metadata.gaps(run));
    destroyed.extend(unread.flat_map(|run| survey.data.gaps(run)));

    for _ in 0..MOST_ROUNDS {
        let reader = Reader::new(overlay, layout);
        let mut editor = Editor::new(&reader, &survey, &mut log)?;
        for &number in &survey.blemished {
            if let Ok(block) = reader.inodes(number)? {
                if block.blemish == Some(Blemish::Unsealed) {
                    editor.log.notes.add(format_args!("block {number}: kept its inodes, which may be wrong"));
                }
                editor.write(block)?;
            }
        }
        if salvage::revive_directories(&mut editor, &destroyed)? {
            // The next survey will miss their leaves.
        } else if !survey.flawed.is_empty() || survey.cross_linked {
            contents::mend(&mut editor)?;
        } else if !survey.names.edits.is_empty() || !survey.names.lost.is_empty() {
            links::mend_entries(&mut editor)?;
            links::reconnect(&mut editor)?;
        } else {
            links::mend_counts(&mut editor)?;
            layout = write_superblocks(overlay, mend_groups(&mut editor)?, true)?;
        }

        drop(editor);
        drop(survey);
        survey = Survey::run(&Reader::new(overlay, layout), Findings::default(), progress)?;
        if survey.findings.is_empty() {
            return Ok((layout, log));
        }
    }
    let first = survey.findings.lines().next().unwrap_or_default();
    Err(Error::BeyondRepair(format!("a problem remains after every repair: {first}")))
}

/// Writes the headers and maps that are wrong, and returns a superblock that knows of them.
fn mend_groups(editor: &mut Editor<'_>) -> Result<Superblock, Error> {
    let (reader, survey) = (editor.reader, editor.survey);
    let (layout, mut superblock) = (&reader.layout, *reader.layout.superblock());
    for &group in &survey.wrong_groups {
        let old = reader.read(layout.group_header(group), Tag::group(group))?.ok();
        let old = old.as_ref().filter(|_| superblock.is_ready(group));
        let old = old.and_then(|header| group_header(header.payload(), layout.chunks(group)));
        let mut census = Census::new(layout, group);
        for chunk in 0..layout.chunks(group) {
            let has_map = old.is_some_and(|(_, summaries)| summaries[chunk as usize].ready == 1);
            if let Some(map) = census.chunk(survey, chunk, has_map) {
                editor.write(map)?;
            }
        }
        editor.write(census.header)?;
        superblock.set_ready(group);
    }
    Ok(superblock)
}
