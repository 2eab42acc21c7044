// SPDX-License-Identifier: GPL-2.0

//! What the bytes of an input mean.
//!
//! An input is a header and records of one length, so a mutation changes one choice and leaves the rest.
//! The first byte of a record makes it an edit of the volume or its log, a cut, or an operation.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use disk::v2::ondisk::{Superblock, SUPERBLOCK_AT};
use disk::{v2, BlockNo, Layout};
use tools::files::Rename;
use tools::{Host, Storage};

use crate::dice::Dice;
use crate::edit::Editor;
use crate::log::Log;
use crate::{Family, Medium, Sample};

const RECORD_LEN: usize = 16;
const MOST_RECORDS: usize = 48;

/// What an operation does to its subject. One that needs a directory takes the subject's own, if the
/// subject is none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "most are the system calls of those names")]
pub enum Action {
    Create,
    MakeDirectory,
    Symlink,
    Link,
    /// Adds enough names to need new blocks.
    LinkMany,
    Remove,
    /// Removes everything below the subject.
    RemoveTree,
    /// Removes the subject while it is open, and writes to it.
    RemoveOpen,
    Rename(Rename),
    /// Renames to a name that is new.
    Move,
    Write,
    Truncate,
    Preallocate,
    Punch,
    Collapse,
    Insert,
    SetXattr,
    RemoveXattrs,
    /// Sets the mode and the label, discards the free blocks, and finds inodes by their numbers.
    Administer,
    Sync,
}

const ACTIONS: [Action; 26] = {
    use Action::*;
    [
        Create,
        MakeDirectory,
        Symlink,
        Link,
        LinkMany,
        Remove,
        Remove,
        RemoveTree,
        RemoveTree,
        RemoveOpen,
        Rename(tools::files::Rename::Replace),
        Rename(tools::files::Rename::Exchange),
        Rename(tools::files::Rename::Whiteout),
        Move,
        Write,
        Write,
        Truncate,
        Truncate,
        Preallocate,
        Punch,
        Collapse,
        Insert,
        SetXattr,
        RemoveXattrs,
        Administer,
        Sync,
    ]
};

/// Something to do on the mounted volume. Files are picked from those that a walk has found.
#[derive(Clone, Copy, Debug)]
pub struct Operation {
    /// What to do.
    pub action: Action,
    /// Picks the file.
    pub subject: usize,
    /// Picks the second file or directory.
    pub other: usize,
    /// A place in the file, or its new size.
    pub offset: u64,
    /// The length of data, a range, a target or a value: at least 1.
    pub len: u64,
}

impl Operation {
    fn new(dice: &mut Dice<'_>, block_size: u64) -> Self {
        let (action, subject, other) = (*dice.pick(&ACTIONS), dice.below(256), dice.below(256));
        let block = match dice.below(8) {
            0..2 => 0,
            2..6 => dice.below(110) as u64,
            _ => *dice.pick(&[262, 300, 518, 1100, 65_798, 70_000, 1_050_000, 1 << 32, (1 << 51) - 2]),
        };
        let (offset, len) = (block * block_size, (1 + dice.below(4).pow(3) as u64) * block_size);
        if matches!(action, Action::Collapse | Action::Insert) || dice.one_in(3) {
            return Self { action, subject, other, offset, len };
        }
        let (skip, len) = (*dice.pick(&[0, 0, 1, 100, 1023]), *dice.pick(&[1, 100, 200, 1500, len + 1]));
        Self { action, subject, other, offset: offset + skip, len }
    }
}

/// A damaged volume, and what to do with it.
pub struct Case {
    /// What it was.
    pub sample: &'static Sample,
    /// What it is.
    pub medium: Arc<Medium>,
    /// What to do once it is mounted.
    pub operations: Vec<Operation>,
    /// Chooses the stages, or in the guest the mount options.
    pub plan: u8,
    story: Vec<String>,
}

impl Case {
    /// The case that `input` stands for.
    pub fn new(family: Family, input: &[u8]) -> Self {
        let mut records = input.chunks(RECORD_LEN).take(MOST_RECORDS);
        let mut header = Dice(records.next().unwrap_or_default());
        let (sample, plan) = (header.pick(family.samples()), header.number(1) as u8);
        let mut size = sample.medium.size();
        let medium = sample.medium.copy(size);
        let mut editor = Editor { sample, medium: &medium, story: Vec::new() };
        let (mut operations, mut edited, mut log_edits) = (Vec::new(), BTreeSet::new(), Vec::new());

        for mut dice in records.map(Dice) {
            match (dice.number(1), &sample.layout) {
                (0..150, _) => operations.push(Operation::new(&mut dice, sample.block_size())),
                (150, _) => size = size.min(cut(&mut dice, sample)),
                (151..171, Layout::V2(_)) => log_edits.push(dice),
                (_, Layout::Classic(_)) => drop(editor.edit(&sample.fields, &mut dice)),
                (code, Layout::V2(layout)) => {
                    for block in editor.edit(&sample.fields, &mut dice) {
                        edited.insert(block);
                        if code < 248 {
                            edited.extend(seal(&medium, layout, BlockNo(block), code % 2 == 0));
                        } else {
                            editor.story.push("with no new checksum".into());
                        }
                    }
                }
            }
        }
        if let Layout::V2(layout) = &sample.layout {
            if header.one_in(8) || !log_edits.is_empty() {
                write_log(&mut editor, layout, &edited, &mut header, log_edits);
            }
        }
        let mut story = editor.story;
        if size < medium.size() {
            story.push(format!("the device ends at byte {size}"));
        }
        Self { sample, medium: medium.copy(size), operations, plan, story }
    }

    /// The case of a random input. Even seeds are v2, and odd ones classic.
    pub fn seeded(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut input = vec![0; RECORD_LEN * random.usize(4..20)];
        random.fill(&mut input);
        // At least one record is an edit.
        input[RECORD_LEN] = random.u8(150..);
        Self::new(if seed % 2 == 0 { Family::V2 } else { Family::Classic }, &input)
    }

    /// Like [`Self::seeded`], in a format that the module mounts.
    pub fn mountable(seed: u64) -> Self {
        let mut cases = (0..).map(|attempt| Self::seeded(seed + (attempt << 32)));
        cases.find(|case| case.sample.layout.format().is_mountable()).unwrap()
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let layout = &self.sample.layout;
        let (format, blocks, size) = (layout.format(), layout.blocks(), layout.block_size());
        writeln!(f, "{format}, {blocks} blocks of {size} bytes, plan {}", self.plan)?;
        self.story.iter().try_for_each(|line| writeln!(f, "  {line}"))?;
        self.operations.iter().try_for_each(|operation| writeln!(f, "  {operation:?}"))
    }
}

/// Where the device ends: in whole sectors, as a block device does.
fn cut(dice: &mut Dice<'_>, sample: &Sample) -> u64 {
    let sectors = sample.medium.size() / 512;
    let anywhere = dice.below(sectors as usize) as u64;
    512 * dice.pick(&[anywhere, anywhere % 10, sectors - 1])
}

/// Gives `block` its checksum. With `mirror` a superblock is copied to the backup, which is then returned.
fn seal(medium: &Medium, layout: &v2::Layout, block: BlockNo, mirror: bool) -> Option<u64> {
    let size = u64::from(layout.block_size());
    let mut bytes = medium.get(block.0 * size, size);
    layout.sealer().seal::<Host>(block, &mut bytes);
    medium.put(block.0 * size, &bytes);
    (mirror && block == layout.primary().0).then(|| {
        medium
            .put(layout.backup().0 * size, &medium.get(SUPERBLOCK_AT as u64, size_of::<Superblock>() as u64));
        layout.backup().0
    })
}

/// Moves the damage in the `edited` blocks to a log, from where replay brings it back, and damages that.
fn write_log(
    editor: &mut Editor<'_>,
    layout: &v2::Layout,
    edited: &BTreeSet<u64>,
    header: &mut Dice<'_>,
    edits: Vec<Dice<'_>>,
) {
    let (medium, size) = (editor.medium, editor.sample.block_size());
    let blocks: Vec<_> = edited.iter().map(|&block| (block, medium.get(block * size, size))).collect();
    edited.iter().for_each(|&block| medium.put(block * size, &editor.sample.medium.get(block * size, size)));
    editor.story.push("all that is in the log".into());
    let log = Log::new(medium, layout, &blocks, header);
    let is_sealed = !header.one_in(4);
    log.seal();
    for mut dice in edits {
        editor.edit(&log.fields, &mut dice);
    }
    if is_sealed {
        log.seal();
    } else {
        editor.story.push("with no new checksums in the log".into());
    }
}
