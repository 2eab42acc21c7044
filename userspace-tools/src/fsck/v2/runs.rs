// SPDX-License-Identifier: GPL-2.0

//! A set of blocks, kept as runs.
//!
//! Unlike a bitmap's, its cost follows the metadata that was read, whatever size a volume or an extent claims.

use std::collections::BTreeMap;
use std::ops::Range;

use disk::BlockNo;

/// A set of block numbers.
#[derive(Clone, Debug, Default)]
pub(super) struct Runs {
    /// The end of each run, by its start. Runs neither overlap nor touch.
    ends: BTreeMap<u64, u64>,
}

impl Runs {
    /// Adds `run`, and says whether all of it was new.
    pub(super) fn insert(&mut self, run: Range<u64>) -> bool {
        let (mut end, mut new) = (run.end, true);
        while let Some((&start, old_end)) = self.ends.range_mut(..=run.end).next_back() {
            if *old_end < run.start {
                break;
            }
            new &= *old_end == run.start || start == run.end;
            end = end.max(*old_end);
            if start <= run.start {
                *old_end = end;
                return new;
            }
            self.ends.remove(&start);
        }
        self.ends.insert(run.start, end);
        new
    }

    /// Adds one block, and says whether it was new.
    pub(super) fn insert_block(&mut self, block: BlockNo) -> bool {
        self.insert(block.0..block.0 + 1)
    }

    pub(super) fn contains(&self, block: BlockNo) -> bool {
        self.ends.range(..=block.0).next_back().is_some_and(|(_, &end)| block.0 < end)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.ends.iter().map(|(&start, &end)| start..end)
    }

    /// The parts of `range` that are in the set.
    pub(super) fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let first = self.ends.range(..=range.start).next_back().map_or(range.start, |(&start, _)| start);
        let parts = self.ends.range(first..range.end);
        parts
            .map(move |(&start, &end)| start.max(range.start)..end.min(range.end))
            .filter(|part| !part.is_empty())
    }

    /// The parts of `range` that are not in the set.
    pub(super) fn gaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let (mut from, end) = (range.start, range.end..range.end);
        self.within(range)
            .chain([end])
            .map(move |part| std::mem::replace(&mut from, part.end)..part.start)
            .filter(|gap| !gap.is_empty())
    }
}

impl Extend<Range<u64>> for Runs {
    fn extend<I: IntoIterator<Item = Range<u64>>>(&mut self, runs: I) {
        for run in runs {
            self.insert(run);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Runs;

    #[test]
    fn agrees_with_a_bitmap() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (mut runs, mut bits) = (Runs::default(), [false; 80]);
            for _ in 0..20 {
                let start = rng.u64(..70);
                let run = start..start + rng.u64(1..10);
                let part = &mut bits[run.start as usize..run.end as usize];
                assert_eq!(runs.insert(run), !part.contains(&true));
                part.fill(true);

                let range = rng.u64(..40)..rng.u64(40..80);
                let (inside, outside): (Vec<_>, Vec<_>) = range.clone().partition(|&bit| bits[bit as usize]);
                assert_eq!(runs.within(range.clone()).flatten().collect::<Vec<_>>(), inside);
                assert_eq!(runs.gaps(range).flatten().collect::<Vec<_>>(), outside);
            }
        }
    }
}
