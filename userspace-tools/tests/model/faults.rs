// SPDX-License-Identifier: GPL-2.0

//! Power cuts, failed reads and failed allocations. Each must leave a state that the volume has been in.

use std::io;
use std::sync::{Arc, Mutex};

use cse451fs_tools::files::{HostEngine, Rename};
use cse451fs_tools::fsck::{self, Verdict};
use cse451fs_tools::volume::Mode;
use cse451fs_tools::{with_files, Files, Host, Memory, Storage};
use fastrand::Rng;

use crate::compare::{read_tree, Tree};
use crate::model::{Model, Op};
use crate::run::{open, Case, Run};

const SECTOR: usize = 512;

enum Event {
    Write(u64, Vec<u8>),
    Flush,
}

/// Storage that remembers how it came to be as it is.
struct Recorder {
    start: Arc<Memory>,
    present: Arc<Memory>,
    events: Mutex<Vec<Event>>,
}

impl Recorder {
    fn new(present: Arc<Memory>) -> Arc<Self> {
        Arc::new(Self { start: present.snapshot(), present, events: Mutex::default() })
    }

    fn len(&self) -> usize {
        self.events.lock().unwrap().len()
    }

    /// A moment to cut the power: mostly just before a flush, when the most writes are in the air.
    fn moment(&self, rng: &mut Rng) -> usize {
        let events = self.events.lock().unwrap();
        let flushes: Vec<usize> =
            (0..events.len()).filter(|&at| matches!(events[at], Event::Flush)).collect();
        rng.choice(flushes).filter(|_| rng.u8(..4) > 0).unwrap_or(rng.usize(..=events.len()))
    }

    /// The disk after a power cut at `moment`: of the writes since the last flush, some sectors arrive.
    fn cut(&self, moment: usize, rng: &mut Rng) -> Arc<Memory> {
        let events = &self.events.lock().unwrap()[..moment];
        let durable = events.iter().rposition(|event| matches!(event, Event::Flush)).unwrap_or(0);
        let disk = self.start.snapshot();
        for (index, event) in events.iter().enumerate() {
            let Event::Write(offset, bytes) = event else { continue };
            let chance = if index < durable { 1.0 } else { rng.choice([0.0, 0.5, 0.9, 1.0]).unwrap() };
            let mut done = 0;
            while done < bytes.len() {
                let at = offset + done as u64;
                let len = (SECTOR - at as usize % SECTOR).min(bytes.len() - done);
                let len = if index < durable { bytes.len() } else { len };
                if rng.f64() < chance {
                    disk.write_at(at, &bytes[done..done + len]).unwrap();
                }
                done += len;
            }
        }
        disk
    }
}

impl Storage for Recorder {
    fn size(&self) -> u64 {
        self.present.size()
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.present.read_at(offset, bytes)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.events.lock().unwrap().push(Event::Write(offset, bytes.to_vec()));
        self.present.write_at(offset, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.events.lock().unwrap().push(Event::Flush);
        Ok(())
    }
}

/// The volume after an operation.
struct State {
    model: Model,
    /// How many events there had been.
    moment: usize,
    is_synced: bool,
}

/// Checks that `tree` is one of `states`. Files that were written meanwhile must only hide others' bytes.
fn check_among(run: &Run, states: &[State], tree: &Tree) {
    let difference = |state: &State| state.model.difference(tree, |node| run.written.contains(&node.serial));
    if states.iter().all(|state| difference(state).is_some()) {
        let mut differences: Vec<_> = states.iter().filter_map(difference).collect();
        differences.dedup();
        panic!("the volume is in none of {} states: {differences:#?}", states.len());
    }
}

/// The states that a power cut at `moment` may leave: from the last sync on.
fn possible(states: &[State], moment: usize) -> &[State] {
    let first = states.iter().rposition(|state| state.is_synced && state.moment <= moment).unwrap_or(0);
    let last = states.iter().position(|state| state.moment >= moment).unwrap_or(states.len() - 1);
    &states[first..=last.max(first)]
}

/// Works for a while, and then rebuilds the disk as power cuts at various moments would have left it.
pub(crate) fn power_cuts(case: Case, seed: u64) {
    let (mut run, mut rng) = (Run::new(case, seed), Rng::with_seed(seed));
    for _ in 0..10 {
        let recorder = Recorder::new(run.storage.clone());
        let mut states = vec![State { model: run.model.clone(), moment: 0, is_synced: true }];
        run.written.clear();
        with_files!(open(recorder.clone(), Mode::Write), mut files => {
            run.unsettle(&files);
            for _ in 0..rng.usize(20..400) {
                let is_synced = matches!(run.step(&mut files), Op::Commit);
                states.push(State { model: run.model.clone(), moment: recorder.len(), is_synced });
            }
            files.close().unwrap();
        });
        run.resume_from(run.model.clone());

        for _ in 0..6 {
            let moment = recorder.moment(&mut rng);
            let mut disk = recorder.cut(moment, &mut rng);
            if !run.model.journaled {
                // Without a journal, the promise is only that fsck can mend it.
                check_repair(&run, disk);
                continue;
            }
            if rng.bool() {
                let recovery = Recorder::new(disk);
                drop(open(recovery.clone(), Mode::Write));
                disk = recovery.cut(recovery.moment(&mut rng), &mut rng);
            }
            check_recovery(&run, possible(&states, moment), disk);
        }
    }
}

fn check_recovery(run: &Run, states: &[State], disk: Arc<Memory>) {
    let untouched = Recorder::new(disk.clone());
    check_among(run, states, &with_files!(open(untouched.clone(), Mode::Read), files => read_tree(&files)));
    assert_eq!(untouched.len(), 0, "reading has written");
    if run.model.journaled {
        crate::check_clean(&disk);
        with_files!(open(disk, Mode::Write), mut files => run.check_emptying(&mut files));
    } else {
        check_repair(run, disk);
    }
}

fn check_repair(run: &Run, disk: Arc<Memory>) {
    let verdict = fsck::repair(disk.clone()).unwrap();
    assert!(matches!(verdict, Verdict::Clean | Verdict::Repaired), "{verdict:?}: {:#?}", fsck::check(disk));
    crate::check_clean(&disk);
    with_files!(open(disk, Mode::Write), mut files => run.check_emptying(&mut files));
}

/// Fails one read or allocation after another, each time on a copy of the volume.
pub(crate) fn failures(case: Case, seed: u64) {
    let (mut run, mut rng) = (Run::new(case, seed), Rng::with_seed(seed));
    let mut seen = 0;
    for _ in 0..5 {
        with_files!(open(run.storage.clone(), Mode::Write), mut files => {
            (0..400).for_each(|_| drop(run.step(&mut files)));
            files.close().unwrap();
        });
        run.resume_from(run.model.clone());
        let before = run.model.clone();
        for _ in 0..8 {
            let disk = run.storage.snapshot();
            run.written.clear();
            let states =
                with_files!(open(disk.clone(), Mode::Write), files => until_fault(&mut run, files, &mut rng));
            if let Some(states) = states {
                check_recovery(&run, &states, disk);
                seen += 1;
            }
            run.resume_from(before.clone());
        }
    }
    assert!(seen >= 10, "only {seen} failures happened");
}

/// Works until a failure that it has planted strikes, and returns the states that may be on the disk.
fn until_fault<E: HostEngine>(run: &mut Run, mut files: Files<E>, rng: &mut Rng) -> Option<Vec<State>> {
    run.unsettle(&files);
    files.device().set_cache_size(0);
    if rng.bool() {
        files.device().fail_read(Some(rng.u64(..200)));
    } else {
        Host::fail_allocation(Some(rng.u64(..60)));
    }
    let mut states = Vec::new();
    let struck = (0..300).find_map(|_| {
        states.push(State { model: run.model.clone(), moment: 0, is_synced: false });
        let op = run.draw();
        run.perform(&mut files, &op).is_err().then_some(op)
    });
    let is_pending = files.device().fail_read(None) | Host::fail_allocation(None);
    assert!(struck.is_none() || !is_pending, "a fault that was not planted");
    let op = struck?;

    // The fault may have come after the operation's first transaction, or in the checks that follow it.
    states.push(State { model: run.model.clone(), moment: 0, is_synced: false });
    let mut model = states[states.len() - 2].model.clone();
    model.now = run.model.now;
    let made = match &op {
        Op::Rename { from, how: Rename::Whiteout, .. } => files.lookup(from.0, &from.1).ok(),
        _ => None,
    };
    let is_new = made.is_none_or(|made| !model.nodes.contains_key(&made));
    if matches!(op, Op::Remove { .. } | Op::Rename { .. }) && model.refusals(&op).is_empty() && is_new {
        model.apply(&op, made);
        states.push(State { model, moment: 0, is_synced: false });
    }
    // This must be refused if it would write half an operation.
    let _ = files.sync();
    Some(states)
}
