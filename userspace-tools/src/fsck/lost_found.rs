// SPDX-License-Identifier: GPL-2.0

//! Giving names to inodes that have none, in any format.

use std::collections::VecDeque;

use disk::{Attributes, Entry, Error, Ino, Inode, Kind, NewInode, Result, Transaction, Tx, Work};

use super::findings::Findings;
use crate::files::{now, HostEngine};

/// Names each of `lost` after its number, as `#12`, in `/lost+found`.
///
/// The volume is sound but for these inodes, whose link counts already include the name that they get.
/// A full `lost+found` is followed by `lost+found.1` and so on. Where none can be made, any directory
/// with room will do.
pub(crate) fn reconnect<E: HostEngine>(engine: &E, lost: &[Ino], findings: &mut Findings) -> Result {
    let mut homes = Homes { engine, tried: 0, others: None };
    let mut home = None;
    for &ino in lost {
        loop {
            let (dir, path) = match &mut home {
                Some(home) => home,
                None => home.insert(homes.next()?),
            };
            match adopt(engine, dir, ino) {
                Ok(name) => {
                    break findings.add(format_args!("inode {ino}: is named {path}/{name} by the repair"))
                }
                Err(Error::NoSpace | Error::TooManyLinks) => home = None,
                Err(error) => return Err(error),
            }
        }
    }
    Ok(())
}

/// The directories that lost inodes can go to, best first.
struct Homes<'a, E> {
    engine: &'a E,
    /// How many names like `lost+found` have been tried.
    tried: u64,
    /// Once no more of those can be made: the inodes still to be tried, and their paths.
    others: Option<VecDeque<(Ino, String)>>,
}

impl<E: HostEngine> Homes<'_, E> {
    fn next(&mut self) -> Result<(Inode<E::Body>, String)> {
        let engine = self.engine;
        loop {
            if let Some(others) = &mut self.others {
                let (ino, path) = others.pop_front().ok_or(Error::NoSpace)?;
                let dir = engine.load(ino)?;
                if dir.attributes.kind == Kind::Directory {
                    engine.read_dir(&dir, 0, |_, name, entry| {
                        others.push_back((entry.ino, format!("{path}/{}", name.escape_ascii())));
                        true
                    })?;
                    return Ok((dir, path));
                }
                continue;
            }
            let name = numbered("lost+found", self.tried);
            self.tried += 1;
            match find_or_make(engine, name.as_bytes()) {
                Ok(dir) if dir.attributes.kind == Kind::Directory => return Ok((dir, format!("/{name}"))),
                Ok(_) => {}
                Err(error) if error.is_fault() => return Err(error),
                Err(_) => self.others = Some([(engine.root(), String::new())].into()),
            }
        }
    }
}

fn numbered(name: &str, number: u64) -> String {
    if number == 0 {
        name.to_owned()
    } else {
        format!("{name}.{number}")
    }
}

/// The inode that has `name` in the root, which is a new directory if there was none.
fn find_or_make<E: HostEngine>(engine: &E, name: &[u8]) -> Result<Inode<E::Body>> {
    let mut root = engine.load(engine.root())?;
    if let Some(entry) = engine.lookup(&root, name)? {
        return engine.load(entry.ino);
    }
    let attributes = Attributes { links: 2, ..Attributes::new(Kind::Directory, 0o700, now()) };
    let tx = engine.begin(Work::Name)?;
    let dir = engine.make_inode(&tx, &mut root, &NewInode { attributes, target: &[], name })?;
    if let Err(error) = add(engine, &tx, &mut root, name, &dir) {
        engine.unmake_inode(&tx, dir)?;
        return Err(error);
    }
    tx.end().map(|()| dir)
}

/// Gives `ino` a name in `dir` that is not taken, and returns it.
fn adopt<E: HostEngine>(engine: &E, dir: &mut Inode<E::Body>, ino: Ino) -> Result<String> {
    let (mut name, mut tried) = (format!("#{ino}"), 0);
    while engine.lookup(dir, name.as_bytes())?.is_some() {
        tried += 1;
        name = numbered(&format!("#{ino}"), tried);
    }
    let mut inode = engine.load(ino)?;
    let tx = engine.begin(Work::Rename)?;
    add(engine, &tx, dir, name.as_bytes(), &inode)?;
    if inode.attributes.kind == Kind::Directory {
        engine.set_parent(&tx, &mut inode, dir.ino)?;
        engine.store(&tx, &inode)?;
    }
    tx.end().map(|()| name)
}

fn add<E: HostEngine>(
    engine: &E,
    tx: &Tx<'_, E>,
    dir: &mut Inode<E::Body>,
    name: &[u8],
    inode: &Inode<E::Body>,
) -> Result {
    let kind = inode.attributes.kind;
    let is_dir = kind == Kind::Directory;
    if is_dir && dir.attributes.links >= engine.limits().links {
        return Err(Error::TooManyLinks);
    }
    let added = engine.add_entry(tx, dir, name, Entry { ino: inode.ino, kind: Some(kind) });
    dir.attributes.links += u32::from(is_dir && added.is_ok());
    engine.store(tx, dir).and(added)
}
