// SPDX-License-Identifier: GPL-2.0

//! Finding, by their headers, the leaves that no tree reaches, and the directories that they belonged to.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use disk::v2::block::{BlockKind, Tag};
use disk::v2::Body;
use disk::{Attributes, BlockNo, Ino, Kind};

use super::editor::Editor;
use crate::files::now;
use crate::fsck::v2::runs::Runs;
use crate::fsck::v2::slot::Node;
use crate::fsck::v2::Error;
use crate::Host;

/// The leaves that nothing points to, by their owners.
pub(super) type Adrift = BTreeMap<Ino, Vec<(BlockNo, Tag)>>;

/// Reads every block that is marked as used and has no owner. A freed leaf looks just like a live one,
/// so the mark is the only evidence.
pub(super) fn find_leaves(editor: &Editor<'_>) -> io::Result<Adrift> {
    let (reader, survey, mut adrift) = (editor.reader, editor.survey, Adrift::new());
    let unowned = editor.marked.iter().flat_map(|run| survey.metadata.gaps(run));
    for number in unowned.flat_map(|run| survey.data.gaps(run)).flatten().map(BlockNo) {
        let Ok(tag) = reader.layout.sealer().verify::<Host>(number, &reader.raw(number)?) else { continue };
        if tag.level == 0
            && matches!(tag.kind, BlockKind::Extents | BlockKind::Directory | BlockKind::Attributes)
        {
            adrift.entry(Ino(tag.owner)).or_default().push((number, tag));
        }
    }
    Ok(adrift)
}

/// An empty directory that only the superuser can enter.
pub(super) fn new_directory(ino: Ino, parent: Ino) -> Node {
    let now = now();
    let attributes =
        Attributes { links: 2, generation: now.nanoseconds, ..Attributes::new(Kind::Directory, 0o700, now) };
    Node { ino, attributes, body: Body::empty(parent) }
}

/// Makes the root anew if it is gone, and the directories whose inodes were in `destroyed` blocks and of
/// which a name or a leaf is left. Says whether there were any.
pub(super) fn revive_directories(editor: &mut Editor<'_>, destroyed: &Runs) -> Result<bool, Error> {
    let (layout, survey) = (editor.reader.layout, editor.survey);
    let (root, block_of) = (layout.root(), |ino| layout.inode_place(ino).0);
    let lacks_root = survey.names.graph.links(root).is_none();
    if !lacks_root && destroyed.iter().next().is_none() {
        return Ok(false);
    }
    let adrift = find_leaves(editor)?;
    let leaf = |ino| adrift.get(&ino)?.iter().find(|(_, tag)| tag.kind == BlockKind::Directory);
    let mut gone: BTreeSet<Ino> = adrift.keys().copied().filter(|&ino| leaf(ino).is_some()).collect();
    gone.extend(&survey.names.missing);
    gone.retain(|&ino| {
        let block = block_of(ino);
        // An earlier round may have put the block to other use.
        let is_other =
            survey.data.contains(block) || survey.metadata.contains(block) && !survey.table.has_block(block);
        destroyed.contains(block) && !is_other && survey.table.get(ino).is_none()
    });
    gone.extend(lacks_root.then_some(root));

    let mut made = BTreeSet::new();
    for &ino in &gone {
        if !survey.table.has_block(block_of(ino)) && made.insert(block_of(ino)) {
            editor.make_inode_block(block_of(ino))?;
        }
        let mut dir = new_directory(ino, root);
        if let Some((_, tag)) = leaf(ino) {
            // Counting a block that its tree lacks sends the next round to look for its leaves.
            (dir.attributes.generation, dir.attributes.blocks) = (tag.generation, 1);
        }
        editor.store(&dir)?;
        editor.note(ino, "made the directory anew, with mode 0700 and owned by root");
    }
    Ok(!gone.is_empty())
}
