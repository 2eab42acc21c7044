// SPDX-License-Identifier: GPL-2.0

//! The fields of a v2 volume, at the offsets that `docs/format-v2.md` gives.

use disk::v2::block::BlockKind;
use disk::v2::inode::{slots, Tree};
use disk::v2::node::Node;
use disk::v2::ondisk::{RawInode, AREA_LEN, HEADER_LEN, SUPERBLOCK_AT};
use disk::v2::Layout;
use disk::{BlockNo, Kind};
use tools::Host;

use super::{Fields, Role};
use crate::Medium;

pub(super) fn survey(fields: &mut Fields, medium: &Medium, layout: &Layout) {
    let size = u64::from(layout.block_size());
    let words = [68, 72, 76, 80, 84, 88, 384, 400].map(|at| (at, 4));
    fields.add_all("superblock", SUPERBLOCK_AT as u64, &words);
    fields.add_all("superblock", SUPERBLOCK_AT as u64, &[(352, 8), (360, 8), (368, 8)]);
    fields.add("root", Role::Inode, SUPERBLOCK_AT as u64 + 376, 8);
    fields.metadata.extend([layout.primary().0 .0, layout.backup().0]);
    fields.blocks.extend([0, layout.journal().0 .0, layout.journal().0 .0 + 1]);
    fields.blocks.extend((0..layout.groups()).map(|group| layout.data_start(group).0 + 100));

    for block in (layout.group_header(0).0..layout.blocks()).map(BlockNo) {
        let bytes = medium.get(block.0 * size, size);
        let Ok(tag) = layout.sealer().verify::<Host>(block, &bytes) else { continue };
        let (base, payload) = (block.0 * size + HEADER_LEN as u64, &bytes[HEADER_LEN..]);
        fields.metadata.push(block.0);
        fields.add_all("block header", block.0 * size, &[(4, 4), (8, 8), (16, 8), (24, 4), (28, 4)]);
        match tag.kind {
            BlockKind::Group => {
                fields.add_all("group count", base, &[(0, 8), (8, 8)]);
                for chunk in 0..u64::from(layout.chunks(tag.owner as u32)) {
                    fields.add_all("summary", base + 32 + 13 * chunk, &[(0, 4), (4, 4), (8, 4), (12, 1)]);
                }
            }
            BlockKind::Map => {
                let (plane, len) = (layout.chunk_blocks() / 8, layout.chunk_len(tag.owner as u32, tag.level));
                for (at, &byte) in (0..3 * plane).zip(payload) {
                    if byte != 0 || [0, 2, len / 8].contains(&(at % plane)) {
                        fields.add("map", Role::Other, base + u64::from(at), 1);
                    }
                }
            }
            BlockKind::Inodes => {
                for (raw, slot) in slots(layout, payload).iter().zip(0..) {
                    let at = base + u64::from(slot) * size_of::<RawInode>() as u64;
                    fields.add("inode mode", Role::Other, at, 2);
                    if !raw.is_free() {
                        inode(fields, at, &raw.decode(layout, layout.ino_at(block, slot)).unwrap(), raw);
                    }
                }
            }
            BlockKind::Extents => node(fields, base, payload, Tree::Extents, tag.level),
            BlockKind::Directory => node(fields, base, payload, Tree::Directory, tag.level),
            BlockKind::Attributes => node(fields, base, payload, Tree::Attributes, tag.level),
            BlockKind::Chain => {
                fields.add("chain pointer", Role::Block, base, 8);
                fields.add("value", Role::Other, base + 8, 1);
            }
        }
    }
}

fn inode(fields: &mut Fields, base: u64, inode: &disk::Inode<disk::v2::Body>, raw: &RawInode) {
    let kind = inode.attributes.kind;
    fields.inodes.push(inode.ino.0);
    fields.add_all("inode state", base, &[(2, 2)]);
    fields.add_all("inode links", base, &[(12, 4)]);
    fields.add_all("inode size", base, &[(24, 8)]);
    fields.add_all("inode detail", base, &[(4, 4), (16, 4), (20, 4), (32, 8), (40, 8), (60, 8), (68, 4)]);
    fields.add_all("inode root", base, &[(96, 1), (97, 1), (98, 1), (99, 1)]);
    if kind == Kind::Directory {
        fields.directories.push(inode.ino.0);
        fields.add("parent", Role::Inode, base + 40, 8);
    }

    let content = if kind == Kind::Directory { Tree::Directory } else { Tree::Extents };
    let attributes_start = AREA_LEN - usize::from(raw.roots.attributes.len);
    for (tree, root, start) in
        [(content, raw.roots.content, 0), (Tree::Attributes, raw.roots.attributes, attributes_start)]
    {
        let at = base + 100 + start as u64;
        match root.height {
            _ if root.len == 0 => {}
            _ if tree == content && inode.body.inline().is_some() => fields.add("value", Role::Other, at, 1),
            0 if tree == content && kind == Kind::Symlink => fields.add("chain pointer", Role::Block, at, 8),
            0 => node(fields, at, &raw.roots.area[start..][..root.len.into()], tree, 0),
            _ => fields.add("node pointer", Role::Block, at, 8),
        }
    }
}

fn node(fields: &mut Fields, base: u64, bytes: &[u8], tree: Tree, level: u32) {
    fields.add("item count", Role::Other, base, 2);
    let mut at = base + bytes.len() as u64;
    for ((_, value), index) in Node::new(bytes).items(0).zip(0..) {
        let (slot, len) = (base + 2 + 10 * index, value.len() as u64);
        at -= len;
        let key = match tree {
            _ if level > 0 => "bound",
            Tree::Extents => "extent offset",
            _ => "hash",
        };
        fields.add(key, Role::Other, slot, 8);
        fields.add("item depth", Role::Other, slot + 8, 2);
        match tree {
            _ if level > 0 => fields.add("node pointer", Role::Block, at, 8),
            Tree::Extents => {
                fields.blocks.push(u64::from_le_bytes(*value.first_chunk().unwrap()));
                fields.add("extent block", Role::Block, at, 8);
                fields.add("extent length", Role::Other, at + 8, 4);
            }
            Tree::Directory => {
                let is_dir = value[0] == Kind::Directory as u8;
                fields.add(if is_dir { "subdirectory" } else { "entry" }, Role::Inode, at + 1, 7);
                fields.add_all("entry type or name", at, &[(0, 1), (8, 1), (len - 1, 1)]);
            }
            Tree::Attributes => {
                fields.add_all("attribute", at, &[(0, 1), (1, 1), (2, 1), (len - 4, 4)]);
                if value[1] == 1 {
                    fields.add("chain pointer", Role::Block, at + len - 12, 8);
                } else {
                    let start = 2 + u64::from(value[0]);
                    fields.add_all("value", at + start, &[(0, 1), (4, 1)]);
                }
            }
        }
    }
}
