// SPDX-License-Identifier: GPL-2.0

//! Walking and changing a mounted volume on the host, whatever errors it gives.

use std::collections::BTreeSet;

use disk::{BlockNo, Ino, Kind, Transaction, Work};
use tools::files::{Changes, Error, HostEngine, Rename, Result};
use tools::Files;

use crate::sample::{new, NOW};
use crate::{Action, Operation};

/// The most entries of a directory and runs of a file that are looked at. A forged one can have millions.
const MOST_ENTRIES: usize = 400;
const MOST_RUNS: usize = 64;

/// A name that the walk has found.
#[derive(Clone)]
struct Found {
    dir: Ino,
    name: Vec<u8>,
    ino: Ino,
    is_dir: bool,
    /// Whether an earlier name leads to the same inode.
    is_repeat: bool,
}

impl Found {
    fn home(&self) -> Ino {
        if self.is_dir {
            self.ino
        } else {
            self.dir
        }
    }
}

pub(crate) struct Exercise<E: HostEngine> {
    files: Files<E>,
    /// The root, and each directory before what it holds.
    found: Vec<Found>,
    /// The first error that was more than a refusal.
    fault: Option<Error>,
}

impl<E: HostEngine> Exercise<E> {
    /// Reads everything, does `operations`, and unmounts or else cuts the power. Returns the first fault.
    pub(crate) fn run(mut files: Files<E>, operations: &[Operation], unmount: bool) -> Option<Error> {
        files.fix_time(NOW);
        let root = files.root();
        let found = vec![Found { dir: root, name: b".".into(), ino: root, is_dir: true, is_repeat: false }];
        let mut this = Self { files, found, fault: None };
        this.walk();
        let subjects: Vec<_> = this.found.iter().filter(|found| !found.is_repeat).cloned().collect();
        for (index, operation) in operations.iter().enumerate() {
            let [subject, other] =
                [operation.subject, operation.other].map(|pick| &subjects[pick % subjects.len()]);
            let name =
                if this.files.limits().numbered { format!("{}", 50 + index) } else { format!("new{index}") };
            let result = this.operate(operation, subject, other, name.as_bytes());
            this.note(result);
        }
        let end = if unmount { this.files.close().err() } else { None };
        this.fault.or(end)
    }

    fn note<T>(&mut self, result: Result<T>) -> Option<T> {
        self.fault = self.fault.or(result.as_ref().err().copied().filter(|error| error.is_fault()));
        result.ok()
    }

    fn walk(&mut self) {
        let (mut seen, mut next) = (BTreeSet::from([self.files.root()]), 0);
        while let Some(&Found { ino, is_repeat, .. }) = self.found.get(next) {
            next += 1;
            let Some(kind) = self.note(self.files.stat(ino)).map(|stat| stat.kind) else { continue };
            self.found[next - 1].is_dir = kind == Kind::Directory;
            if is_repeat {
                continue;
            }
            for name in self.note(self.files.list_xattrs(ino)).unwrap_or_default() {
                self.note(self.files.xattr(ino, &name));
            }
            match kind {
                Kind::File => drop(self.note(self.read(ino))),
                Kind::Symlink => drop(self.note(self.files.read_link(ino))),
                Kind::Directory => {
                    self.note(self.files.lookup(ino, b".."));
                    for child in self.note(self.files.read_dir(ino, 0, MOST_ENTRIES)).unwrap_or_default().0 {
                        let Some(found) = self.note(self.files.lookup(ino, &child.name)) else { continue };
                        let is_repeat = !seen.insert(found);
                        self.found.push(Found {
                            dir: ino,
                            name: child.name,
                            ino: found,
                            is_dir: false,
                            is_repeat,
                        });
                    }
                }
                _ => {}
            }
        }
    }

    fn read(&self, file: Ino) -> Result {
        let (mut offset, mut buffer) = (0, [0; 100]);
        self.files.read(file, self.files.stat(file)?.size.saturating_sub(50), &mut buffer)?;
        for _ in 0..MOST_RUNS {
            let Some(run) = self.files.next_data(file, offset)? else { break };
            self.files.read(file, run.end.saturating_sub(50), &mut buffer)?;
            offset = run.end;
        }
        Ok(())
    }

    fn operate(&mut self, operation: &Operation, subject: &Found, other: &Found, name: &[u8]) -> Result {
        let Operation { action, offset, len, .. } = *operation;
        // An earlier operation may have freed either inode, whose number would then be no fault of the volume's.
        let (ino, home, other_home) = (self.find(subject)?, subject.home(), other.home());
        self.find(other)?;
        let (files, range, bytes) = (&mut self.files, offset..offset + len, vec![b'x'; len as usize]);
        match action {
            Action::Create => {
                let file = files.create(home, name, &new(Kind::File))?;
                files.write_all(file, offset, &bytes)
            }
            Action::MakeDirectory => files.create(home, name, &new(Kind::Directory)).map(drop),
            Action::Symlink => files.symlink(home, name, &new(Kind::Symlink), &bytes).map(drop),
            Action::Link => files.link(ino, other_home, name),
            Action::LinkMany => {
                let (file, width) =
                    (files.create(home, name, &new(Kind::File))?, files.limits().name_len as usize);
                (0..20).try_for_each(|index| files.link(file, home, format!("{index:n>width$}").as_bytes()))
            }
            Action::Remove => self.remove(subject),
            Action::RemoveTree => {
                let mut dirs = BTreeSet::from([home]);
                let mut below = self.found[1..].to_vec();
                below
                    .retain(|found| dirs.contains(&found.dir) && (dirs.insert(found.ino) || found.is_repeat));
                for found in below.iter().rev() {
                    let result = self.remove(found);
                    self.note(result);
                }
                Ok(())
            }
            Action::RemoveOpen => {
                files.hold(ino)?;
                self.remove(subject)?;
                self.files.write_all(ino, offset, &bytes)
            }
            Action::Rename(how) => files.rename((subject.dir, &subject.name), (other.dir, &other.name), how),
            Action::Move => files.rename((subject.dir, &subject.name), (other_home, name), Rename::NoReplace),
            Action::Write => files.write_all(ino, offset, &bytes),
            Action::Truncate => files.truncate(ino, offset),
            Action::Preallocate => files.preallocate(ino, range, len % 2 == 0),
            Action::Punch => files.punch(ino, range),
            Action::Collapse => files.collapse(ino, range),
            Action::Insert => files.insert(ino, range),
            Action::SetXattr => files.set_xattr(ino, format!("user.{}", offset % 7).as_bytes(), Some(&bytes)),
            Action::RemoveXattrs => {
                files.list_xattrs(ino)?.iter().try_for_each(|name| files.set_xattr(ino, name, None))
            }
            Action::Administer => self.administer(ino),
            Action::Sync => files.sync(),
        }
    }

    /// The inode that the walk found, if it is still where it was.
    fn find(&self, found: &Found) -> Result<Ino> {
        // The first name that the walk has for a directory comes before all that is in it.
        if let Some(parent) =
            self.found[1..].iter().find(|parent| parent.ino == found.dir && !parent.is_repeat)
        {
            self.find(parent)?;
        }
        let ino = self.files.lookup(found.dir, &found.name)?;
        (ino == found.ino).then_some(ino).ok_or(disk::Error::NotFound.into())
    }

    fn remove(&mut self, found: &Found) -> Result {
        self.find(found)?;
        match found.is_dir {
            true => self.files.remove_dir(found.dir, &found.name),
            false => self.files.unlink(found.dir, &found.name),
        }
    }

    fn administer(&mut self, ino: Ino) -> Result {
        self.files.set_attributes(ino, &Changes { permissions: Some(0o700), ..Changes::default() })?;
        for near in ino.0.saturating_sub(8)..ino.0 + 8 {
            self.note(self.files.engine().load_untrusted(Ino(near)).map_err(Error::Disk));
        }
        let (engine, mut from) = (self.files.engine(), BlockNo(0));
        let tx = engine.begin(Work::Inode)?;
        engine.set_label(&tx, b"label")?;
        tx.end()?;
        while from.0 < u64::MAX {
            from = engine.trim(from, BlockNo(u64::MAX), 1)?.1;
        }
        Ok(())
    }
}
