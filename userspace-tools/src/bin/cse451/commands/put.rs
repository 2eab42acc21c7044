// SPDX-License-Identifier: GPL-2.0

//! `put`.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::PathBuf;

use anyhow::{bail, ensure, Context, Result};
use cse451fs_tools::copy::{Copier, HostSource, Loss, Settings};
use cse451fs_tools::text::{quoted, trim, Remedies};
use cse451fs_tools::volume::Volume;
use disk::Ino;
use tempfile::NamedTempFile;

use super::names::landing;
use crate::output::Output;
use crate::paths::{is_name, split};
use crate::progress::Progress;
use crate::session::{Explain, Session};

#[derive(clap::Args, Default)]
#[command(override_usage = "cse451 put [OPTIONS] <IMAGE> <FILE>... [PATH]")]
pub(crate) struct Put {
    /// Files of the host, or - for standard input. Of two or more, the last is where they go in the volume: a
    /// directory, or the name of the copy. DIRECTORY/. stands for what is in DIRECTORY
    #[arg(required = true, value_name = "FILE")]
    pub(crate) paths: Vec<OsString>,
    /// Copy directories, with all that is in them
    #[arg(short, long, short_alias = 'R')]
    pub(crate) recursive: bool,
    /// Give every copy this owner and group [default: the file's]
    #[arg(long, value_name = "UID:GID", value_parser = parse_owner)]
    pub(crate) owner: Option<(u32, u32)>,
    /// Show no progress
    #[arg(short, long)]
    pub(crate) quiet: bool,
}

fn parse_owner(text: &str) -> Result<(u32, u32), &'static str> {
    let parse =
        || trim(text).split_once(':').and_then(|(uid, gid)| Some((uid.parse().ok()?, gid.parse().ok()?)));
    parse().ok_or("write two numbers, as in 0:0")
}

/// The first name from `from` on that a numbered volume has free.
pub(crate) fn lowest_free_number(volume: &Volume, from: u64) -> Result<u64> {
    let free = (from..volume.usage().inodes)
        .find(|number| volume.lookup(volume.root(), number.to_string().as_bytes()).is_err());
    free.ok_or(disk::Error::NoSpace.into()).on(volume)
}

/// A file of the host, and where it goes. With no name, it is a directory whose content goes into `dir`.
struct Job {
    source: PathBuf,
    dir: Ino,
    name: Option<Vec<u8>>,
    /// Holds what was read from a pipe.
    _spool: Option<NamedTempFile>,
}

/// Reads a stream to its end into a file, whose size is then known.
fn spool(mut stream: impl io::Read) -> io::Result<NamedTempFile> {
    let mut file = tempfile::Builder::new().permissions(Permissions::from_mode(0o600)).tempfile()?;
    io::copy(&mut stream, &mut file)?;
    Ok(file)
}

impl Put {
    fn plan(&self, session: &Session, written: &OsStr, destination: &[u8], is_one: bool) -> Result<Job> {
        let describe = || format!("cannot copy {}", quoted(written.as_bytes()));
        let advise =
            |error: io::Error| anyhow::anyhow!("{}: {error}; check that path on the host", describe());
        let is_stdin = written == "-";
        let kind = if is_stdin { None } else { Some(fs::metadata(written).map_err(advise)?.file_type()) };
        let is_dir = kind.is_some_and(|kind| kind.is_dir());
        ensure!(!is_dir || self.recursive, "{}: it is a directory; use -r", describe());

        let own_name = split(written.as_bytes()).1;
        let destination =
            if is_dir && is_one && destination != b"/" { destination.strip_suffix(b"/") } else { None }
                .unwrap_or(destination);
        let (dir, name) = landing(session, destination, if is_stdin { b"" } else { own_name }, is_one)?;
        if is_stdin && !is_name(&name) {
            bail!("{}: standard input has no name; give the path of the copy", describe());
        }
        let spooled = match kind {
            None => Some(spool(io::stdin().lock())),
            Some(kind) if kind.is_fifo() && !self.recursive => Some(File::open(written).and_then(spool)),
            Some(_) => None,
        };
        let spooled = spooled.transpose().with_context(describe)?;
        // A symlink that the user names is followed, unlike those in a tree.
        let source = match &spooled {
            Some(file) => file.path().into(),
            None if fs::symlink_metadata(written).is_ok_and(|file| file.is_symlink()) => {
                fs::canonicalize(written).map_err(advise)?
            }
            None => written.into(),
        };
        Ok(Job { source, dir: dir.ino, name: is_name(&name).then_some(name), _spool: spooled })
    }

    /// Gives a free number to each file that goes to a numbered volume under a name of its own that is none.
    fn number(session: &Session, jobs: &mut [Job], out: &mut Output) -> Result<()> {
        let taken: Vec<_> = jobs.iter().filter_map(|job| job.name.clone()).collect();
        let mut next = 0;
        for job in jobs.iter_mut().filter(|job| job.source.is_file()) {
            let Some(name) = job.name.as_mut().filter(|name| !name.iter().all(u8::is_ascii_digit)) else {
                continue;
            };
            let written = name.clone();
            while taken.contains(name) {
                let number = lowest_free_number(session.volume(), next)?;
                (*name, next) = (number.to_string().into(), number + 1);
            }
            out.line("", &written, &format!(" becomes {}", next - 1))?;
        }
        Ok(out.flush()?)
    }

    pub(crate) fn run(&self, session: &mut Session, out: &mut Output) -> Result<()> {
        let (destination, sources) = match self.paths.split_last() {
            Some((last, sources @ [_, ..])) => (session.path(last), sources),
            _ => (b".".into(), &self.paths[..]),
        };
        let mut jobs = Vec::new();
        for source in sources {
            jobs.extend(session.attempt(self.plan(session, source, &destination, sources.len() == 1))?);
        }
        if session.volume().limits().numbered
            && session.search(&destination, true)?.is_some_and(|found| found.is_dir())
        {
            Self::number(session, &mut jobs, out)?;
        }

        let (progress, host) = (Progress::start(self.quiet), HostSource::default());
        let settings = Settings {
            is_strict: false,
            is_rehearsal: false,
            image: HostSource::identify(&session.location.image),
            owner: self.owner,
            remedies: &Remedies::IN_PLACE,
            progress: &|bytes| progress.advance(bytes),
        };
        let mut copier = Copier::new(&host, session.volume_mut(), settings);
        let copied = jobs.iter().try_for_each(|job| match &job.name {
            Some(name) => copier.copy(&job.source, job.dir, name),
            None => copier.merge(&job.source, job.dir),
        });
        let report = copier.finish()?;
        drop(progress);
        report.reasons().for_each(|reason| session.fail(&anyhow::anyhow!(reason)));
        // Whoever puts a file on SimpleFS knows that it keeps only bytes.
        let limits = session.volume().limits();
        for warning in report.warnings(limits.format, if limits.numbered { Loss::Loop } else { Loss::Xattr })
        {
            session.warn(&format!("warning: {warning}"));
        }
        copied
    }
}
