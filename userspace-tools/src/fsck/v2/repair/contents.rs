// SPDX-License-Identifier: GPL-2.0

//! Writing an inode and its trees anew, from whatever of them can still be read.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use disk::v2::block::Tag;
use disk::v2::inode::Tree;
use disk::v2::items::{Attribute, Extent, NamedEntry, Value};
use disk::v2::node;
use disk::v2::ondisk::RawChain;
use disk::v2::Layout;
use disk::{BlockNo, Entry, FileBlock, Ino, Kind};
use zerocopy::IntoBytes;

use super::editor::{Editor, Items};
use super::salvage::{find_leaves, Adrift};
use crate::fsck::findings::Findings;
use crate::fsck::v2::runs::Runs;
use crate::fsck::v2::slot::Node;
use crate::fsck::v2::walk::{Item, Visit, Walk};
use crate::fsck::v2::Error;

/// The most data that a repair copies to give files that share blocks one each.
const MOST_COPIED: u64 = 256 << 20;

/// Something with a name, and the key that it was found under.
pub(super) struct Named<T> {
    pub(super) key: u64,
    pub(super) name: Vec<u8>,
    pub(super) value: T,
}

/// The value of an extended attribute, and whether it goes in a chain.
type AttributeValue = (Vec<u8>, bool);

/// All that an inode owns.
#[derive(Default)]
pub(super) struct Contents {
    extents: Vec<Extent>,
    pub(super) entries: Vec<Named<Entry>>,
    attributes: Vec<Named<AttributeValue>>,
    target: Option<Vec<u8>>,
    /// The nodes and chains that all this was in.
    blocks: Runs,
}

/// Rewrites the flawed inodes, and leaves no block with two owners.
pub(super) fn mend(editor: &mut Editor<'_>) -> Result<(), Error> {
    let survey = editor.survey;
    let adrift = if survey.adrift { find_leaves(editor)? } else { Adrift::new() };
    let files = survey.table.inodes().filter(|(_, record)| survey.cross_linked && record.kind == Kind::File);
    let sound = files.map(|(ino, _)| ino).filter(|ino| !survey.flawed.contains(ino));
    let mut owned = Runs::default();
    for ino in sound.chain(survey.flawed.iter().copied()) {
        let Some(mut inode) = editor.try_load(ino)? else {
            editor.note(ino, "removed: its type is unknown");
            editor.erase(ino)?;
            continue;
        };
        let mut contents = Contents::read(editor, &inode, adrift.get(&ino).map_or(&[], Vec::as_slice))?;
        let found = std::mem::take(&mut contents.extents);
        contents.extents = own_extents(editor, ino, &found, &mut owned)?;
        if inode.attributes.kind == Kind::Symlink && contents.target.is_none() {
            editor.note(ino, "removed: the symlink's target is lost");
            editor.erase(ino)?;
        } else if contents.extents != found || survey.flawed.contains(&ino) {
            editor.note(ino, "rebuilt from what could be read of it");
            contents.write(editor, &mut inode)?;
        }
    }
    Ok(())
}

impl Contents {
    /// Reads what `inode` reaches, and those of the `adrift` leaves that are its own.
    pub(super) fn read(editor: &Editor<'_>, inode: &Node, adrift: &[(BlockNo, Tag)]) -> io::Result<Self> {
        let (layout, mut this) = (&editor.reader.layout, Self::default());
        // The survey has said all that a walk can say.
        let mut unheard = Findings::default();
        let mut walk = Walk::new(editor.reader, inode, &mut this.blocks, &mut unheard);
        match inode.attributes.kind {
            Kind::File if inode.body.inline().is_none() => {
                gather(&mut walk, inode, Tree::Extents, adrift, &mut |_, Item { at, key, value }| {
                    this.extents.extend(Extent::decode(layout, at, key, value));
                    Ok(())
                })?;
                this.extents.sort_by_key(|extent| extent.key());
            }
            Kind::Directory => gather(&mut walk, inode, Tree::Directory, adrift, &mut |_, item| {
                // A name outlives a key that no name can have.
                if let Ok(named) = NamedEntry::decode(layout, item.at, any_key(layout), item.value) {
                    this.entries.push(Named { key: item.key, name: named.name.to_vec(), value: named.entry });
                }
                Ok(())
            })?,
            Kind::Symlink => this.target = walk.value(inode.target())?.filter(|target| !target.contains(&0)),
            _ => {}
        }
        gather(&mut walk, inode, Tree::Attributes, adrift, &mut |walk, item| {
            let Ok(attribute) = Attribute::decode(item.at, any_key(layout), item.value) else {
                return Ok(());
            };
            if let Some(bytes) = walk.value(attribute.value)? {
                let value = (bytes, matches!(attribute.value, Value::Chained(_)));
                this.attributes.push(Named { key: item.key, name: attribute.name.to_vec(), value });
            }
            Ok(())
        })?;
        Ok(this)
    }

    /// Gives `inode` new trees with these contents, and stores it.
    pub(super) fn write(self, editor: &mut Editor<'_>, inode: &mut Node) -> Result<(), Error> {
        let layout = editor.reader.layout;
        editor.release(&self.blocks);
        inode.attributes.blocks = self.extents.iter().map(|extent| extent.len).sum();
        inode.body.set_node(Tree::Attributes, node::Node::default());
        match (inode.attributes.kind, self.target) {
            _ if inode.body.inline().is_some() => {}
            (Kind::File, _) => {
                let item = |extent: &Extent| (extent.key(), extent.encode().as_bytes().to_vec());
                editor.build(inode, Tree::Extents, self.extents.iter().map(item).collect())?;
            }
            (Kind::Directory, _) => {
                let entries = rekey(&layout, self.entries);
                inode.attributes.size = entries.iter().map(|entry| NamedEntry::size(&entry.name)).sum();
                let item = |Named { key, name, value: entry }: Named<Entry>| {
                    Some((key, [&NamedEntry::head(entry.ino, entry.kind?), &name[..]].concat()))
                };
                editor.build(inode, Tree::Directory, entries.into_iter().filter_map(item).collect())?;
            }
            (_, Some(target)) => {
                let first = editor.chain(inode, &target)?;
                inode.body.set_target_chain(first);
            }
            _ => {}
        }

        let mut items = Items::new();
        for Named { key, name, value: (mut value, chained) } in rekey(&layout, self.attributes) {
            if chained {
                let first = editor.chain(inode, &value)?.0.into();
                value = RawChain { first, len: (value.len() as u32).into() }.as_bytes().to_vec();
            }
            items.extend(
                Attribute::head(&name, chained).map(|head| (key, [&head, &name[..], &value].concat())),
            );
        }
        editor.build(inode, Tree::Attributes, items)?;
        editor.store(inode)
    }
}

fn any_key(layout: &Layout) -> u64 {
    *layout.keys_for(&[]).start()
}

fn gather<'a>(
    walk: &mut Walk<'a>,
    inode: &Node,
    tree: Tree,
    adrift: &[(BlockNo, Tag)],
    visit: Visit<'_, 'a>,
) -> io::Result<()> {
    walk.tree(tree, visit)?;
    let mut own = adrift.iter().filter(|(_, tag)| *tag == tree.tag(inode, 0));
    own.try_for_each(|&(leaf, _)| walk.subtree(tree, leaf, 0, 0..u64::MAX, visit))
}

/// Sorts names by key, and gives each one that fits it: the old one if possible, which is a readdir position.
/// A name that comes twice, or whose hash has no key left, is dropped.
fn rekey<T>(layout: &Layout, found: Vec<Named<T>>) -> Vec<Named<T>> {
    let (placed, misplaced): (Vec<_>, Vec<_>) =
        found.into_iter().partition(|named| layout.keys_for(&named.name).contains(&named.key));
    let mut tree = BTreeMap::<u64, Named<T>>::new();
    for named in placed.into_iter().chain(misplaced) {
        let keys = layout.keys_for(&named.name);
        if tree.range(keys.clone()).any(|(_, other)| other.name == named.name) {
            continue;
        }
        let old = Some(named.key).filter(|key| keys.contains(key));
        if let Some(key) = old.into_iter().chain(keys).find(|key| !tree.contains_key(key)) {
            tree.insert(key, Named { key, ..named });
        }
    }
    tree.into_values().collect()
}

/// Cuts `found` to extents that overlap nothing, in the file or on the device. `owned` has the data of the
/// files that came before.
///
/// Metadata proves its claim by its header, so what a file maps of it becomes a hole. Nothing tells which of
/// two files is right about a block, so the second gets a copy.
fn own_extents(
    editor: &mut Editor<'_>,
    ino: Ino,
    found: &[Extent],
    owned: &mut Runs,
) -> Result<Vec<Extent>, Error> {
    let (metadata, mut kept) = (&editor.survey.metadata, Vec::<Extent>::new());
    let (mut end, mut copied) = (FileBlock(0), 0);
    for extent in found {
        let overlap = end.0.saturating_sub(extent.start.0).min(extent.len);
        end = extent.end();
        let run = extent.block.0 + overlap..extent.block.0 + extent.len;
        if run.is_empty() {
            continue;
        }
        let part = |run: Range<u64>| Extent {
            start: extent.start.plus(run.start - extent.block.0),
            len: run.end - run.start,
            block: BlockNo(run.start),
            ..*extent
        };
        kept.extend(owned.gaps(run.clone()).flat_map(|run| metadata.gaps(run)).map(part));
        for shared in owned.within(run.clone()).filter(|_| extent.written) {
            let bytes = editor.reader.bytes_in(shared.end - shared.start);
            if editor.log.copied + bytes > MOST_COPIED {
                continue;
            }
            editor.log.copied += bytes;
            for source in metadata.gaps(shared).flatten() {
                let Some(block) = editor.unused_block() else { break };
                editor.write_raw(block, &editor.reader.raw(BlockNo(source))?)?;
                copied += 1;
                let copy = Extent { block, ..part(source..source + 1) };
                match kept.last_mut().and_then(|last| Some((last.join(&copy)?, last))) {
                    Some((joined, last)) => *last = joined,
                    None => kept.push(copy),
                }
            }
        }
        owned.insert(run);
    }
    kept.sort_by_key(|extent| extent.start);

    let blocks = |extents: &[Extent]| extents.iter().map(|extent| extent.len).sum::<u64>();
    let dropped = blocks(found) - blocks(&kept);
    if copied > 0 {
        editor.note(ino, format_args!("got copies of {copied} blocks that it shared; check its content"));
    }
    if dropped > 0 {
        editor.note(ino, format_args!("lost {dropped} blocks that had another use"));
    }
    Ok(kept)
}
