// SPDX-License-Identifier: GPL-2.0

//! The parts of a file whose dirty data will need space, and what is reserved for them.

use core::cmp::Reverse;

use kernel::rbtree::RBTree;

use crate::{
    disk::{self, Engine, FileBlock, Funding, Span},
    vfs::support,
};

/// Holes. Their data and its place in the map are reserved.
pub(super) type Delayed = Runs<true>;

/// Unwritten blocks. What marking them written may add to the map is reserved.
pub(super) type Converting = Runs<false>;

/// Runs of blocks that neither overlap nor touch. The engine has the cost of each in reserve.
pub(super) struct Runs<const HOLES: bool> {
    /// From the start of each run to its end. The order is reversed so that a search finds the last run
    /// that starts at or before a block, and a run grows without changing its key.
    runs: RBTree<Reverse<FileBlock>, FileBlock>,
    blocks: u64,
}

fn to_span((start, end): (&Reverse<FileBlock>, &FileBlock)) -> Span {
    Span { start: start.0, end: *end }
}

impl<const HOLES: bool> Runs<HOLES> {
    pub(super) fn new() -> Self {
        Self { runs: RBTree::new(), blocks: 0 }
    }

    /// The number of blocks in all runs.
    pub(super) fn blocks(&self) -> u64 {
        self.blocks
    }

    /// The last run that starts at or before `block`, and the run after that.
    fn around(&self, block: FileBlock) -> (Option<Span>, Option<Span>) {
        if self.blocks == 0 {
            return (None, None);
        }
        match self.runs.cursor_lower_bound(&Reverse(block)) {
            Some(cursor) => (Some(to_span(cursor.current())), cursor.peek_prev().map(to_span)),
            None => (None, self.runs.cursor_back().map(|cursor| to_span(cursor.current()))),
        }
    }

    /// Whether `span` starts in a run, and the start of `span` for which the answer is the same.
    pub(super) fn classify(&self, span: Span) -> (bool, Span) {
        let (inside, end) = match self.around(span.start) {
            (Some(run), _) if run.end > span.start => (true, run.end),
            (_, next) => (false, next.map_or(span.end, |run| run.start)),
        };
        (inside, Span { end: end.min(span.end), ..span })
    }

    /// How many blocks come before `block` in its run.
    pub(super) fn reach_back(&self, block: FileBlock) -> u64 {
        let run = self.around(block).0.filter(|run| run.end > block);
        run.map_or(0, |run| Span { end: block, ..run }.len())
    }

    /// Reserves space for `span`, which is in no run.
    pub(super) fn insert(&mut self, engine: &impl Engine, span: Span) -> disk::Result {
        let (before, after) = self.around(span.start);
        let before = before.filter(|run| run.end == span.start);
        let after = after.filter(|run| run.start == span.end);
        let merged = Span { start: before.unwrap_or(span).start, end: after.unwrap_or(span).end };
        // Preallocated blocks are for writing to when the volume is full.
        let funding = if HOLES { Funding::Available } else { Funding::Spare };
        Self::settle(engine, &[before, after], &[Some(merged), None], funding)?;
        if let Some(after) = after {
            self.runs.remove(&Reverse(after.start));
        }
        self.put(merged);
        self.blocks = self.blocks.saturating_add(span.len());
        Ok(())
    }

    /// Takes `span` out of the runs, and gives back what they no longer need.
    pub(super) fn remove(&mut self, engine: &impl Engine, span: Span) {
        let last = FileBlock(span.end.0.saturating_sub(1));
        while let Some(run) = self.around(last).0.filter(|run| run.end > span.start && !span.is_empty()) {
            let kept = |part: Span| (!part.is_empty()).then_some(part);
            let (head, tail) = (kept(Span { end: span.start, ..run }), kept(Span { start: span.end, ..run }));
            // With this funding it cannot fail.
            let _ = Self::settle(engine, &[Some(run), None], &[head, tail], Funding::Reserved);
            if head.is_none() {
                self.runs.remove(&Reverse(run.start));
            }
            [head, tail].into_iter().flatten().for_each(|part| self.put(part));
            let taken = Span { start: run.start.max(span.start), end: run.end.min(span.end) };
            self.blocks = self.blocks.saturating_sub(taken.len());
        }
    }

    fn put(&mut self, run: Span) {
        match self.runs.get_mut(&Reverse(run.start)) {
            Some(end) => *end = run.end,
            // An allocation this small waits for memory, and does not fail.
            None => drop(self.runs.try_create_and_insert(Reverse(run.start), run.end, support::no_fs(0))),
        }
    }

    /// Changes the reservation from the cost of the `old` runs to that of the `new`.
    fn settle(
        engine: &impl Engine,
        old: &[Option<Span>; 2],
        new: &[Option<Span>; 2],
        funding: Funding,
    ) -> disk::Result {
        let cost = |&run: &Span| engine.footprint(run).saturating_sub(if HOLES { 0 } else { run.len() });
        let total = |runs: &[Option<Span>; 2]| runs.iter().flatten().map(cost).fold(0, u64::saturating_add);
        let (old, new) = (total(old), total(new));
        if new > old {
            return engine.reserve(new - old, funding);
        }
        engine.unreserve(old - new);
        Ok(())
    }
}
