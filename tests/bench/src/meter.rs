// SPDX-License-Identifier: GPL-2.0

//! What a piece of work costs.

use std::fs;
use std::time::Instant;

use anyhow::{Context, Result};

/// How a boot measures.
#[derive(Clone, Copy)]
pub(crate) enum Meter<'a> {
    /// In a guest whose clock counts instructions.
    Instructions,
    /// By the wall clock, and by the counters of this device if there is one.
    Device(Option<&'a str>),
}

/// The names of measures, and their amounts.
pub(crate) type Readings = Vec<(&'static str, f64)>;

pub(crate) const INSTRUCTIONS: &str = "instructions";
pub(crate) const SECONDS: &str = "seconds";
pub(crate) const REQUESTS: &str = "requests";
pub(crate) const READ: &str = "read";
pub(crate) const WRITTEN: &str = "written";
pub(crate) const FLUSHES: &str = "flushes";

fn numbers(line: &str) -> Vec<f64> {
    line.split_whitespace().filter_map(|field| field.parse().ok()).collect()
}

/// The time that every task but the idle one has run. The clock itself jumps over a sleep.
fn busy_nanoseconds() -> Result<f64> {
    let statistics = fs::read_to_string("/proc/schedstat")?;
    let processor = statistics.lines().find(|line| line.starts_with("cpu0 "));
    processor.and_then(|line| numbers(line).get(6).copied()).context("/proc/schedstat has no running time")
}

fn device_counters(device: &str) -> Result<Readings> {
    let fields = numbers(&fs::read_to_string(device.replace("/dev/", "/sys/block/") + "/stat")?);
    Ok(vec![
        (REQUESTS, fields[0] + fields[4]),
        (READ, fields[2] * 512.0),
        (WRITTEN, fields[6] * 512.0),
        (FLUSHES, fields[15]),
    ])
}

impl Meter<'_> {
    fn read(self, start: Instant) -> Result<Readings> {
        match self {
            Self::Instructions => Ok(vec![(INSTRUCTIONS, busy_nanoseconds()?)]),
            Self::Device(device) => {
                let mut readings = device.map_or(Ok(Vec::new()), device_counters)?;
                readings.push((SECONDS, start.elapsed().as_secs_f64()));
                Ok(readings)
            }
        }
    }

    pub(crate) fn measure(self, work: impl FnOnce() -> Result<()>) -> Result<Readings> {
        // A task's time is added up when it leaves the processor.
        std::thread::sleep(std::time::Duration::from_millis(1));
        let start = Instant::now();
        let before = self.read(start)?;
        work()?;
        let after = self.read(start)?;
        Ok(after.into_iter().zip(before).map(|((name, after), (_, before))| (name, after - before)).collect())
    }
}
