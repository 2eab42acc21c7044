// SPDX-License-Identifier: GPL-2.0

//! Logs as a faulty module would have written them, which show that the checks can fail.

use anyhow::{bail, ensure, Result};

use super::coverage::{metadata_address, Geometry};
use super::log::{Event, Write};
use super::oracle::{Fault, Oracle};
use super::states::explore;
use super::{inspect, Recording};

/// What is taken out of the log.
#[derive(Clone, Copy)]
pub(super) enum Sabotage {
    Flushes,
    Data,
    Checkpoints,
}

impl Sabotage {
    pub(super) const ALL: [(Self, &str); 3] = [
        (Self::Flushes, "its flushes"),
        (Self::Data, "its file data"),
        (Self::Checkpoints, "the checkpoints of its maps"),
    ];

    fn expected(self) -> Fault {
        match self {
            Self::Flushes => Fault::Names,
            Self::Data => Fault::Content,
            Self::Checkpoints => Fault::Damage,
        }
    }

    fn apply(self, geometry: &Geometry, events: &[Event]) -> Vec<Event> {
        let is_kept = |write: &Write| {
            let is_metadata = metadata_address(&write.bytes).is_some();
            geometry.journal.contains(&write.offset)
                || match self {
                    Self::Flushes => true,
                    Self::Data => is_metadata,
                    // Losing them all would leave the empty volume, which is sound.
                    Self::Checkpoints => !is_metadata || write.bytes[4..8] != *b"c4MP",
                }
        };
        let (mut changed, mut cached) = (Vec::new(), Vec::new());
        for event in events {
            match (event, self) {
                (Event::Mark(_), _) => changed.push(event.clone()),
                (Event::Durable(writes), Self::Flushes) => cached.extend_from_slice(writes),
                (Event::Durable(writes), _) => {
                    changed.push(Event::Durable(
                        writes.iter().filter(|write| is_kept(write)).cloned().collect(),
                    ));
                }
            }
        }
        changed.push(Event::Durable(cached));
        changed
    }

    /// Succeeds if the sabotaged log is rejected, and for the right reason.
    pub(super) fn is_caught(self, recording: &Recording) -> Result<()> {
        let Recording { scenario, blank, events } = recording;
        let oracle = Oracle::new(scenario, events)?;
        let events = self.apply(&Geometry::of(blank)?, events);
        let result = explore(blank.clone(), &events, 0, |crash| {
            oracle.check(&inspect::view(crash.disk.storage())?.tree, crash.marks)
        });
        let Err(error) = result else { bail!("every state passed") };
        ensure!(error.downcast_ref() == Some(&self.expected()), "it failed for another reason: {error:#}");
        Ok(())
    }
}
