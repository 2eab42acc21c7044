// SPDX-License-Identifier: GPL-2.0

//! The results, as lines of a measure, a setting, a workload, a filesystem and a number, between tabs.

use std::fs;

use anyhow::{Context, Result};

/// What a figure is of.
#[derive(Clone, Copy)]
pub(crate) struct Key<'a> {
    pub(crate) measure: &'a str,
    /// The state or size of the volume.
    pub(crate) setting: &'a str,
    pub(crate) workload: &'a str,
    pub(crate) subject: &'a str,
}

impl<'a> Key<'a> {
    pub(crate) fn new(measure: &'a str, setting: &'a str, workload: &'a str, subject: &'a str) -> Self {
        Self { measure, setting, workload, subject }
    }

    fn prefix(&self) -> String {
        [self.measure, self.setting, self.workload, self.subject].join("\t")
    }

    pub(crate) fn print(&self, value: f64) {
        println!("{}\t{value}", self.prefix());
    }
}

/// Every figure of one run. A key has one for each round.
pub(crate) struct Figures(Vec<(String, f64)>);

impl Figures {
    pub(crate) fn read(path: &str) -> Result<Self> {
        let text = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
        let parse = |line: &str| {
            let (key, value) = line.rsplit_once('\t')?;
            Some((key.to_owned(), value.parse().ok()?))
        };
        let lines =
            text.lines().map(|line| parse(line).with_context(|| format!("{path}: bad line {line:?}")));
        lines.collect::<Result<_>>().map(Self)
    }

    fn sorted(&self, key: Key<'_>) -> Vec<f64> {
        let prefix = key.prefix();
        let mut values: Vec<_> = self.0.iter().filter(|(key, _)| *key == prefix).map(|line| line.1).collect();
        values.sort_by(f64::total_cmp);
        values
    }

    pub(crate) fn median(&self, key: Key<'_>) -> Option<f64> {
        let values = self.sorted(key);
        Some((values.get(values.len() / 2)? + values[(values.len() - 1) / 2]) / 2.0)
    }

    /// The least and the greatest.
    pub(crate) fn range(&self, key: Key<'_>) -> Option<(f64, f64)> {
        let values = self.sorted(key);
        Some((*values.first()?, *values.last()?))
    }
}
