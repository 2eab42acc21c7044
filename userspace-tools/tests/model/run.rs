// SPDX-License-Identifier: GPL-2.0

//! Doing each operation on a volume and on the model, and checking that they agree.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use cse451fs_tools::files::{Changes, Error, HostEngine, Rename, Result};
use cse451fs_tools::volume::{self, Mode, Options, Volume};
use cse451fs_tools::{with_files, Files, Memory, Storage};
use disk::{Attributes, Format, Funding, Ino, Kind, Time, Usage};

use crate::compare::{read_node, read_tree};
use crate::content::{self, RUBBISH};
use crate::generate::Generator;
use crate::model::{DataOp, Model, Name, Op};

const NO_SPACE: Error = Error::Disk(disk::Error::NoSpace);

/// A volume to test on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Case {
    pub(crate) format: Format,
    pub(crate) block_size: u32,
    pub(crate) kib: u64,
}

pub(crate) fn open(storage: Arc<dyn Storage>, mode: Mode) -> Volume {
    volume::open(storage, None, mode).unwrap_or_else(|error| panic!("cannot open the volume: {error}"))
}

/// The blocks that are free or the root's, which need not shrink, and the inodes in use.
fn spare<E: HostEngine>(files: &Files<E>) -> (u64, u64) {
    let usage = files.usage();
    (usage.free_blocks + files.stat(files.root()).unwrap().blocks, usage.inodes - usage.free_inodes)
}

pub(crate) struct Run {
    pub(crate) storage: Arc<Memory>,
    pub(crate) model: Model,
    pub(crate) generator: Generator,
    /// The serial numbers of the files whose bytes have been changed since this was last cleared.
    pub(crate) written: BTreeSet<u64>,
    /// How often each kind of operation was accepted, refused by a rule, and refused for lack of space.
    pub(crate) outcomes: BTreeMap<&'static str, [u64; 3]>,
    /// Where each name has been seen, by its directory.
    positions: BTreeMap<(Ino, Name), u64>,
    spare_when_new: (u64, u64),
    /// What to print after a failure.
    title: String,
    history: VecDeque<Op>,
    steps: u64,
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}, at step {}; the last operations were:", self.title, self.steps);
            self.history.iter().for_each(|op| eprintln!("  {:.400}", format!("{op:?}")));
        }
    }
}

impl Run {
    /// Formats a device that is full of rubbish.
    pub(crate) fn new(case: Case, seed: u64) -> Self {
        let storage = Memory::filled(case.kib << 10, RUBBISH);
        let uuid = u128::from(seed).to_le_bytes();
        let options = Options { block_size: Some(case.block_size), uuid, ..Options::new(case.format) };
        let root = Attributes { links: 2, ..Attributes::new(Kind::Directory, 0o755, Time::default()) };
        volume::format(storage.clone(), &options.plan(storage.size()).unwrap(), &root).unwrap();
        let (model, spare_when_new) = with_files!(open(storage.clone(), Mode::Read), files => {
            (Model::new(files.root(), files.stat(files.root()).unwrap(), *files.limits(), case.format == Format::V2), spare(&files))
        });
        Self {
            storage,
            model,
            generator: Generator::new(seed),
            written: BTreeSet::new(),
            outcomes: BTreeMap::new(),
            positions: BTreeMap::new(),
            spare_when_new,
            title: format!("MODEL_SEED={seed} on {case:?}"),
            history: VecDeque::new(),
            steps: 0,
        }
    }

    /// Gives the device a random temperament: a cache that may hold nothing, commits that may come at once.
    pub(crate) fn unsettle<E: HostEngine>(&mut self, files: &Files<E>) {
        let rng = &mut self.generator.rng;
        files.device().watch_forgets();
        files.device().set_cache_size(rng.choice([0, 16, 1000]).unwrap());
        files.device().set_commit_size(rng.choice([8, 60, usize::MAX]).unwrap());
        cse451fs_tools::Host::set_lane(rng.u32(..8));
    }

    /// Draws the next operation.
    pub(crate) fn draw(&mut self) -> Op {
        let op = self.generator.next(&self.model);
        self.history.drain(..self.history.len().saturating_sub(7));
        self.history.push_back(op.clone());
        self.steps += 1;
        op
    }

    /// Does one random operation, with every check. No fault is expected.
    pub(crate) fn step<E: HostEngine>(&mut self, files: &mut Files<E>) -> Op {
        let op = self.draw();
        if let Err(fault) = self.perform(files, &op) {
            panic!("{fault} ({:?})", files.device().take_io_error());
        }
        op
    }

    /// Does one random operation with room for none, one, two... blocks, until there is enough. So space
    /// runs out at each allocation that it makes.
    pub(crate) fn starved_step<E: HostEngine>(&mut self, files: &mut Files<E>) {
        let op = self.draw();
        for room in (0..12).chain([u64::MAX]) {
            let withheld = files.usage().available_blocks.saturating_sub(room);
            if withheld > 0 && files.engine().reserve(withheld, Funding::Available).is_err() {
                // Freed blocks count as available before the commit that lets anyone have them.
                files.device().commit().unwrap();
                files.engine().reserve(withheld, Funding::Available).unwrap();
            }
            let refused = |run: &Self| run.outcomes.get(op.kind()).map_or(0, |counts| counts[2]);
            let before = refused(self);
            self.perform(files, &op).unwrap();
            files.engine().unreserve(withheld);
            if refused(self) == before {
                break;
            }
        }
    }

    /// Does `op` on both sides and compares them. Only a fault comes back as an error.
    pub(crate) fn perform<E: HostEngine>(&mut self, files: &mut Files<E>, op: &Op) -> Result {
        self.model.now =
            Time { seconds: 1_000_000 + self.steps as i64, nanoseconds: self.steps as u32 % 1000 };
        files.fix_time(self.model.now);
        if let Op::Data { ino, what, .. } = op {
            self.written.extend((*what != DataOp::Read).then_some(self.model.node(*ino).serial));
        }
        let (refusals, before) = (self.model.refusals(op), files.usage());
        let mut done = op.clone();
        let result = self.call(files, &mut done);
        let outcome = result.map_or_else(|error| 1 + usize::from(error == NO_SPACE), |_| 0);
        self.outcomes.entry(op.kind()).or_default()[outcome] += 1;
        match result {
            Ok(made) => {
                assert_eq!(refusals, [], "the operation was accepted");
                self.forget_positions(op);
                self.model.apply(&done, made);
            }
            Err(fault) if fault.is_fault() => return Err(fault),
            Err(refusal) if refusals.contains(&refusal) => {
                assert_eq!(files.usage(), before, "a refusal has changed the counts");
            }
            Err(NO_SPACE) => self.check_lack_of_space(files, op, before)?,
            // The model does not know of blocks that were preallocated past the end.
            Err(Error::Disk(disk::Error::FileTooBig))
                if matches!(op, Op::Data { what: DataOp::Insert, .. }) => {}
            Err(refusal) => panic!("refused with {refusal:?}; expected one of {refusals:?}"),
        }
        self.check_involved(files, op)
    }

    /// Does `op` on the volume, and shortens it if the volume did. Returns the inode that it made.
    fn call<E: HostEngine>(&self, files: &mut Files<E>, op: &mut Op) -> Result<Option<Ino>> {
        match op {
            Op::Create { at, attributes, target } if target.is_empty() => {
                return files.create(at.0, &at.1, attributes).map(Some);
            }
            Op::Create { at, attributes, target } => {
                return files.symlink(at.0, &at.1, attributes, target).map(Some)
            }
            Op::CreateUnnamed { dir } => {
                return files
                    .create_unnamed(*dir, &Attributes::new(Kind::File, 0o600, self.model.now))
                    .map(Some);
            }
            Op::Link { ino, at } => files.link(*ino, at.0, &at.1)?,
            Op::Remove { at, is_dir: true } => files.remove_dir(at.0, &at.1)?,
            Op::Remove { at, is_dir: false } => files.unlink(at.0, &at.1)?,
            Op::Rename { from, to, how } => {
                files.rename((from.0, &from.1), (to.0, &to.1), *how)?;
                if *how == Rename::Whiteout {
                    return files.lookup(from.0, &from.1).map(Some);
                }
            }
            Op::Lookup { at } => assert_eq!(Some(files.lookup(at.0, &at.1)?), self.model.at(at)),
            Op::Hold(ino) => files.hold(*ino)?,
            Op::Release(ino) => files.release(*ino)?,
            &mut Op::Chown { ino, permissions, uid, gid, modified } => {
                let (permissions, uid, gid, modified) =
                    (Some(permissions), Some(uid), Some(gid), Some(modified));
                files.set_attributes(
                    ino,
                    &Changes { permissions, uid, gid, modified, ..Changes::default() },
                )?;
            }
            Op::Xattr { ino, name, value } => {
                files.set_xattr(
                    *ino,
                    name,
                    value.map(|(seed, len)| content::data(0, seed, len)).as_deref(),
                )?;
            }
            Op::Data { ino, bytes, what } => {
                let (ino, len) = (*ino, (bytes.end - bytes.start) as usize);
                match *what {
                    DataOp::Read => {
                        let mut data = vec![0xff; len];
                        let len = files.read(ino, bytes.start, &mut data)?;
                        assert!(
                            data[..len] == self.model.node(ino).content.read(bytes.clone()),
                            "read wrong bytes"
                        );
                    }
                    DataOp::Write { seed } => {
                        let data = content::data(self.model.node(ino).serial, seed, len);
                        let end = bytes.start + files.write(ino, bytes.start, &data)? as u64;
                        if end < bytes.end.min(self.model.limits.file_size) {
                            assert!(is_nearly_full(files, 0), "a short write with {:?}", files.usage());
                        }
                        bytes.end = end;
                    }
                    DataOp::Truncate => files.truncate(ino, bytes.start)?,
                    DataOp::Preallocate { keep_size } => files.preallocate(ino, bytes.clone(), keep_size)?,
                    DataOp::Punch => files.punch(ino, bytes.clone())?,
                    DataOp::Collapse => files.collapse(ino, bytes.clone())?,
                    DataOp::Insert => files.insert(ino, bytes.clone())?,
                }
            }
            Op::Commit => files.sync()?,
        }
        Ok(None)
    }

    fn check_lack_of_space<E: HostEngine>(&mut self, files: &Files<E>, op: &Op, before: Usage) -> Result {
        let limits = self.model.limits;
        // Of the directories, only v1's are small enough to fill: with entries of 32 bytes.
        let is_full = |dir| (self.model.node(dir).entries.len() as u64 + 3) * 32 > limits.file_size;
        let is_plausible = match op {
            Op::Create { at, .. } | Op::Link { at, .. } if is_full(at.0) => true,
            Op::Rename { to, .. } if self.model.at(to).is_none() && is_full(to.0) => true,
            Op::Create { .. } | Op::CreateUnnamed { .. } | Op::Rename { how: Rename::Whiteout, .. } => {
                before.free_inodes == 0 || is_nearly_full(files, 0)
            }
            Op::Rename { to, .. } if self.model.at(to).is_some() => false,
            Op::Data { what: DataOp::Read | DataOp::Truncate, .. } => false,
            Op::Link { .. } | Op::Rename { .. } | Op::Data { .. } => is_nearly_full(files, 0),
            Op::Xattr { value: Some((_, len)), .. } => is_nearly_full(files, *len as u64 * 9 / 8),
            _ => false,
        };
        assert!(is_plausible, "refused for lack of space with {:?}", files.usage());
        match op {
            // These take several steps, of which the first may stand.
            &Op::Data { ino, what: DataOp::Punch | DataOp::Collapse | DataOp::Insert, .. } => {
                let found = read_node(files, ino)?;
                let node = self.model.node_mut(ino);
                assert!(found.content.is_all_from(node.serial), "inode {ino} shows stale bytes");
                (node.content, node.attributes.modified) = (found.content, found.attributes.modified);
            }
            Op::Data { .. } => {}
            _ => assert_eq!(files.usage(), before, "a refusal has changed the counts"),
        }
        Ok(())
    }

    fn check_involved<E: HostEngine>(&self, files: &Files<E>, op: &Op) -> Result {
        let (places, mut inodes) = match op {
            Op::Create { at, .. } | Op::Link { at, .. } | Op::Remove { at, .. } => (vec![at], vec![]),
            Op::Rename { from, to, .. } => (vec![from, to], vec![]),
            Op::Chown { ino, .. } | Op::Xattr { ino, .. } | Op::Data { ino, .. } => (vec![], vec![*ino]),
            _ => return Ok(()),
        };
        for at in places {
            match files.lookup(at.0, &at.1) {
                Err(fault) if fault.is_fault() => return Err(fault),
                found => assert_eq!(found.ok(), self.model.at(at)),
            }
            inodes.extend([at.0].into_iter().chain(self.model.at(at)));
        }
        for ino in inodes {
            assert_eq!(self.model.stat_difference(ino, &files.stat(ino)?, false), None);
        }
        Ok(())
    }

    /// An entry that is made anew may get another position.
    fn forget_positions(&mut self, op: &Op) {
        if let Op::Create { at, .. } | Op::Link { at, .. } | Op::Rename { to: at, .. } = op {
            if self.model.at(at).is_none() {
                self.positions.remove(at);
            }
        }
    }

    /// Compares everything, inodes without names too.
    pub(crate) fn check_all<E: HostEngine>(&mut self, files: &Files<E>) {
        assert_eq!(self.model.difference(&read_tree(files), |_| false), None);
        for (&ino, node) in &self.model.nodes {
            if node.attributes.links == 0 {
                assert_eq!(self.model.node_difference(ino, &read_node(files, ino).unwrap(), false), None);
            } else if node.is_dir() {
                for found in files.list(ino).unwrap() {
                    let first = *self.positions.entry((ino, found.name)).or_insert(found.position);
                    assert_eq!(found.position, first, "an entry of directory {ino} has moved");
                }
            }
        }
        assert_eq!(spare(files).1 + 1, self.spare_when_new.1 + self.model.nodes.len() as u64);
    }

    /// Takes `model` as the truth after an unmount or a crash, which lets go of every inode.
    pub(crate) fn resume_from(&mut self, model: Model) {
        self.model = model;
        let held: Vec<Ino> =
            self.model.nodes.iter().filter(|(_, node)| node.is_held).map(|(&ino, _)| ino).collect();
        for ino in held {
            self.model.apply(&Op::Release(ino), None);
        }
    }

    /// Removes everything from a volume of this run's, and checks that the counts are as on the new one.
    pub(crate) fn check_emptying<E: HostEngine>(&self, files: &mut Files<E>) {
        let root = files.root();
        empty(files, root);
        for name in files.list_xattrs(root).unwrap() {
            files.set_xattr(root, &name, None).unwrap();
        }
        assert_eq!(spare(files), self.spare_when_new, "blocks or inodes have leaked");
    }
}

fn empty<E: HostEngine>(files: &mut Files<E>, dir: Ino) {
    for found in files.list(dir).unwrap() {
        if files.stat(found.entry.ino).unwrap().kind == Kind::Directory {
            empty(files, found.entry.ino);
            files.remove_dir(dir, &found.name).unwrap();
        } else {
            files.unlink(dir, &found.name).unwrap();
        }
    }
}

/// Whether an operation with `bytes` of payload may be refused: a tree can need a block at each level.
fn is_nearly_full<E: HostEngine>(files: &Files<E>, bytes: u64) -> bool {
    files.usage().available_blocks < 24 + bytes / u64::from(files.limits().block_size)
}
