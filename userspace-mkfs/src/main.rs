// SPDX-License-Identifier: GPL-2.0

//! `mkfs.cse451fs`: makes a volume, after checking all that can be checked without writing.

#![forbid(unsafe_code)]

mod arguments;
mod fill;
mod signatures;
mod source;
mod target;

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{anyhow, bail, ensure, Context, Result};
use clap::Parser;
use disk::{Attributes, Kind, Layout, Time, Usage};
use tools::volume::{self, Mode, Options};
use tools::{with_files, Memory, Storage};
use uuid::Uuid;

use crate::arguments::Arguments;
use crate::fill::{Job, Report};
use crate::target::Target;

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    match run(&arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            complain(&arguments, &format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn complain(arguments: &Arguments, message: &str) {
    // With standard error closed, only the exit status is left to speak.
    let _ = writeln!(io::stderr(), "mkfs.cse451fs: {}: {message}", arguments.device.display());
}

fn run(arguments: &Arguments) -> Result<()> {
    let epoch = arguments::source_date_epoch()?;
    let mut job = None;
    if let Some(directory) = &arguments.directory {
        let found = directory.metadata().with_context(|| format!("cannot copy {directory:?}"))?;
        ensure!(found.is_dir(), "cannot copy {directory:?}: not a directory; give -d a directory");
        job = Some(Job { directory, image: &arguments.device, epoch, is_rehearsal: false });
    }
    let target = Target::open(&arguments.device, arguments.size)?;
    let options = arguments.options(target.sector_size())?;
    let layout = options.plan(target.size).map_err(|reason| anyhow!(reason))?;
    let occupant = target.occupant.clone();
    if let (Some(occupant), false) = (&occupant, arguments.force) {
        bail!("it holds {occupant}; use -f to overwrite that");
    }

    let now = epoch.unwrap_or_else(tools::files::now);
    let size = target.size;
    let rehearse =
        || build(Memory::zeroed(size), &layout, now, job.map(|job| Job { is_rehearsal: true, ..job }));
    let (usage, mut report) = if arguments.dry_run {
        rehearse()?
    } else {
        if job.is_some() && !target.is_blank() {
            rehearse()?;
        }
        target.write(|storage| build(storage, &layout, now, job))?
    };

    let used = layout.blocks() * u64::from(layout.block_size());
    if size - used >= 1 << 20 {
        let (format, used, size) = (layout.format(), in_units(used), in_units(size));
        report
            .warnings
            .push(format!("format {format} can use only {used} of these {size}; v2 can use it all"));
    }
    for warning in &report.warnings {
        complain(arguments, &format!("warning: {warning}"));
    }
    if !arguments.quiet {
        let summary = summary(arguments, &options, &layout, occupant, usage, &report);
        let outcome = if arguments.dry_run { "nothing was written" } else { "the volume is made" };
        io::stdout()
            .write_all(summary.as_bytes())
            .with_context(|| format!("{outcome}, but its summary cannot be printed"))?;
    }
    Ok(())
}

/// Formats `storage`, and fills it if there is a `job`.
fn build(
    storage: Arc<dyn Storage>,
    layout: &Layout,
    now: Time,
    job: Option<Job<'_>>,
) -> Result<(Usage, Report)> {
    volume::format(storage.clone(), layout, &Attributes::new(Kind::Directory, 0o755, now))
        .context("cannot write the volume")?;
    let mode = if job.is_some() { Mode::Fill } else { Mode::Read };
    with_files!(volume::open(storage, Some(layout.format()), mode)?, mut files => {
        files.fix_time(now);
        let report = job.map(|job| job.run(&mut files)).transpose()?.unwrap_or_default();
        if job.is_some() {
            files.sync().map_err(|error| volume::Error::on(files.device(), error)).context("cannot write the volume")?;
        }
        let usage = files.usage();
        files.close().context("cannot write the volume")?;
        Ok((usage, report))
    })
}

fn summary(
    arguments: &Arguments,
    options: &Options<'_>,
    layout: &Layout,
    occupant: Option<String>,
    usage: Usage,
    report: &Report,
) -> String {
    let (blocks, block_size) = (layout.blocks(), u64::from(layout.block_size()));
    let mut rows = vec![
        ("Format", layout.format().name().to_owned()),
        ("Size", format!("{}, in {blocks} blocks of {block_size} bytes", in_units(blocks * block_size))),
        ("Available", in_units(usage.available_blocks * block_size)),
    ];
    match layout {
        Layout::Classic(_) => rows.push(("Inodes", usage.inodes.to_string())),
        Layout::V2(layout) => rows.extend([
            ("Journal", in_units(layout.journal().1 * block_size)),
            ("UUID", Uuid::from_bytes(options.uuid).to_string()),
        ]),
    }
    if !options.label.is_empty() {
        rows.push(("Label", String::from_utf8_lossy(options.label).into_owned()));
    }
    if let Some(directory) = &arguments.directory {
        rows.push(("Entries", format!("{} from {}", report.entries, directory.display())));
    }
    rows.extend(occupant.map(|occupant| ("Replaces", occupant)));

    let verb = if arguments.dry_run { "Would make" } else { "Made" };
    let title = format!("{verb} a volume on {}\n", arguments.device.display());
    rows.iter().fold(title, |text, (name, value)| text + &format!("  {name:<10} {value}\n"))
}

/// `bytes` in the largest binary unit that leaves at least 1.
fn in_units(bytes: u64) -> String {
    const UNITS: [&str; 6] = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = bytes.max(1024).ilog2() / 10;
    let number = format!("{:.1}", bytes as f64 / (1u64 << (10 * power)) as f64);
    format!("{} {}", number.trim_end_matches(".0"), UNITS[power as usize - 1])
}
