// SPDX-License-Identifier: GPL-2.0

//! Reading a volume back, and holding it against the model.

use std::collections::BTreeMap;

use cse451fs_tools::files::{HostEngine, Result};
use cse451fs_tools::Files;
use disk::{Attributes, Ino, Kind, Time};

use crate::model::{Model, Node};

pub(crate) type Tree = BTreeMap<Ino, Node>;

/// Reads all of one inode.
pub(crate) fn read_node<E: HostEngine>(files: &Files<E>, ino: Ino) -> Result<Node> {
    let mut node = Node::new(files.stat(ino)?, ino);
    for name in files.list_xattrs(ino)? {
        let value = files.xattr(ino, &name)?;
        assert!(node.xattrs.insert(name, value.into()).is_none(), "inode {ino} lists an attribute twice");
    }
    match node.attributes.kind {
        Kind::Symlink => node.content.write(0, &files.read_link(ino)?),
        Kind::File => {
            while let Some(run) = files.next_data(ino, node.content.size)? {
                let mut data = vec![0xff; (run.end - run.start) as usize];
                assert_eq!(files.read(ino, run.start, &mut data)?, data.len());
                node.content.write(run.start, &data);
            }
            node.content.size = node.attributes.size;
        }
        Kind::Directory if node.attributes.links > 0 => {
            node.parent = files.lookup(ino, b"..")?;
            // In small steps, so that every position serves to go on from.
            let mut position = 0;
            loop {
                let (entries, next) = files.read_dir(ino, position, 7)?;
                if entries.is_empty() {
                    break;
                }
                for found in entries {
                    assert!(
                        (position.max(2)..next.min(1 << 31)).contains(&found.position),
                        "bad position: {found:?}"
                    );
                    let kind = files.stat(found.entry.ino)?.kind;
                    assert_eq!(found.entry.kind.unwrap_or(kind), kind);
                    assert!(
                        node.entries.insert(found.name, found.entry.ino).is_none(),
                        "{ino} lists a name twice"
                    );
                    position = found.position + 1;
                }
                position = next;
            }
        }
        _ => {}
    }
    Ok(node)
}

/// Reads every inode that has a name.
pub(crate) fn read_tree<E: HostEngine>(files: &Files<E>) -> Tree {
    let (mut tree, mut waiting) = (Tree::new(), vec![files.root()]);
    while let Some(ino) = waiting.pop() {
        let node = read_node(files, ino).unwrap_or_else(|error| panic!("reading inode {ino}: {error}"));
        for (name, &child) in &node.entries {
            assert_eq!(files.lookup(ino, name), Ok(child), "looking up {} in {ino}", name.escape_ascii());
        }
        waiting.extend(node.entries.values().filter(|child| !tree.contains_key(child)));
        tree.insert(ino, node);
    }
    tree
}

impl Model {
    /// How `found` differs from what `stat` should say of `ino`, if it does.
    pub(crate) fn stat_difference(&self, ino: Ino, found: &Attributes, in_flux: bool) -> Option<String> {
        let node = self.node(ino);
        let essence = |of: &Attributes, size: u64| {
            let seconds = of.modified.seconds.clamp(self.limits.seconds.0, self.limits.seconds.1);
            let nanoseconds =
                of.modified.nanoseconds - of.modified.nanoseconds % self.limits.time_step.max(1);
            let modified =
                Time { seconds, nanoseconds: if seconds == of.modified.seconds { nanoseconds } else { 0 } };
            let changing = (!in_flux).then_some((modified, if node.is_dir() { 0 } else { size }));
            let permissions = (!self.limits.numbered).then_some(of.permissions);
            (of.kind, permissions, of.uid, of.gid, of.links, of.device, changing)
        };
        let (expected, found) = (essence(&node.attributes, node.content.size), essence(found, found.size));
        (expected != found).then(|| format!("inode {ino} is {found:?}, not {expected:?}"))
    }

    /// How `found` differs from inode `ino`, if it does. Of a file `in_flux`, any bytes of its own will do.
    pub(crate) fn node_difference(&self, ino: Ino, found: &Node, in_flux: bool) -> Option<String> {
        let node = self.node(ino);
        let checks = [
            ("entries", found.entries == node.entries),
            ("parent", !node.is_dir() || node.attributes.links == 0 || found.parent == node.parent),
            ("extended attributes", found.xattrs == node.xattrs),
            (
                "bytes",
                if in_flux { found.content.is_all_from(node.serial) } else { found.content == node.content },
            ),
        ];
        let wrong = || {
            checks.iter().find(|check| !check.1).map(|(what, _)| format!("inode {ino} has the wrong {what}"))
        };
        self.stat_difference(ino, &found.attributes, in_flux).or_else(wrong)
    }

    /// How `tree` differs from the inodes that have names, if it does.
    pub(crate) fn difference(&self, tree: &Tree, in_flux: impl Fn(&Node) -> bool) -> Option<String> {
        let named = || self.nodes.iter().filter(|(_, node)| node.attributes.links > 0);
        if !named().map(|(ino, _)| ino).eq(tree.keys()) {
            return Some(format!("other inodes have names: {} for {}", tree.len(), named().count()));
        }
        named().find_map(|(&ino, node)| self.node_difference(ino, &tree[&ino], in_flux(node)))
    }
}
