// SPDX-License-Identifier: GPL-2.0

//! Mending entries, link counts and parents, and giving lost inodes a name.

use std::collections::BTreeSet;

use disk::{Entry, Ino, Kind};

use super::contents::{Contents, Named};
use super::editor::Editor;
use super::salvage::new_directory;
use crate::fsck::v2::Error;

/// Removes the entries that lead nowhere, and corrects the types of others.
pub(super) fn mend_entries(editor: &mut Editor<'_>) -> Result<(), Error> {
    for (&ino, edits) in &editor.survey.names.edits {
        let mut dir = editor.load(ino)?;
        let mut contents = Contents::read(editor, &dir, &[])?;
        contents.entries.retain_mut(|entry| {
            entry.value.kind = edits.get(&entry.key).copied().unwrap_or(entry.value.kind);
            if entry.value.kind.is_none() {
                editor.note(ino, format_args!("removed the name \"{}\"", entry.name.escape_ascii()));
            }
            entry.value.kind.is_some()
        });
        contents.write(editor, &mut dir)?;
    }
    Ok(())
}

/// Names each lost inode by its number, in `lost+found`.
///
/// The engine cannot do this for v2: it leaves the last free blocks alone, and on a full volume those are
/// all that there is.
pub(super) fn reconnect(editor: &mut Editor<'_>) -> Result<(), Error> {
    let survey = editor.survey;
    if survey.names.lost.is_empty() {
        return Ok(());
    }
    let (place, ino) = lost_and_found(editor)?;
    let mut dir = editor.load(ino)?;
    let mut contents = Contents::read(editor, &dir, &[])?;
    let taken: BTreeSet<_> = contents.entries.iter().map(|entry| entry.name.clone()).collect();
    for &ino in &survey.names.lost {
        let name = first_name(&format!("#{ino}"), |name| !taken.contains(name));
        editor.note(ino, format_args!("is now /{place}/{name}"));
        let value = Entry { ino, kind: survey.table.get(ino).map(|record| record.kind) };
        contents.entries.push(Named { key: 0, name: name.into_bytes(), value });
    }
    contents.write(editor, &mut dir)
}

/// The first of `stem`, `stem.1`, `stem.2` and so on that `will_do`.
fn first_name(stem: &str, will_do: impl Fn(&[u8]) -> bool) -> String {
    let mut name = stem.to_owned();
    for suffix in 1u64.. {
        if will_do(name.as_bytes()) {
            break;
        }
        name = format!("{stem}.{suffix}");
    }
    name
}

/// Finds or makes the directory for lost inodes, and returns its name too.
fn lost_and_found(editor: &mut Editor<'_>) -> Result<(String, Ino), Error> {
    let mut root = editor.load(editor.reader.layout.root())?;
    let mut contents = Contents::read(editor, &root, &[])?;
    let others = contents.entries.iter().filter(|entry| entry.value.kind != Some(Kind::Directory));
    let others: BTreeSet<&[u8]> = others.map(|entry| &entry.name[..]).collect();
    let name = first_name("lost+found", |name| !others.contains(name));
    if let Some(entry) = contents.entries.iter().find(|entry| entry.name == name.as_bytes()) {
        return Ok((name, entry.value.ino));
    }

    let ino = free_slot(editor)?;
    editor.store(&new_directory(ino, root.ino))?;
    let value = Entry { ino, kind: Some(Kind::Directory) };
    contents.entries.push(Named { key: 0, name: name.clone().into_bytes(), value });
    contents.write(editor, &mut root)?;
    Ok((name, ino))
}

fn free_slot(editor: &mut Editor<'_>) -> Result<Ino, Error> {
    let layout = editor.reader.layout;
    for (block, slots) in editor.survey.table.blocks(0..u64::MAX) {
        if let Some(slot) = slots.iter().position(Option::is_none) {
            return Ok(layout.ino_at(block, slot as u32));
        }
    }
    let block = editor.allocate()?;
    editor.make_inode_block(block)?;
    Ok(layout.ino_at(block, 0))
}

/// Corrects link counts and parents.
pub(super) fn mend_counts(editor: &mut Editor<'_>) -> Result<(), Error> {
    for recount in &editor.survey.names.recounts {
        let mut inode = editor.load(recount.ino)?;
        // An orphan with no links was to be freed; one that has a name after all is kept whole.
        inode.body.orphan &= inode.attributes.links > 0;
        inode.attributes.links = recount.links;
        inode.body.parent = recount.parent.unwrap_or(inode.body.parent);
        editor.store(&inode)?;
    }
    Ok(())
}
