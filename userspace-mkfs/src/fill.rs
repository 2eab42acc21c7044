// SPDX-License-Identifier: GPL-2.0

//! Copying a directory into a new volume.

use std::collections::HashMap;
use std::fs::{self, Metadata};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail, ensure, Context, Result};
use disk::{Attributes, Ino, Kind, Time};
use tools::files::{self, Changes, HostEngine};
use tools::Files;

use crate::source;

/// Data moves in aligned pieces of this size: whole blocks of any format, and small enough to stay in
/// the processor's cache.
const PIECE_LEN: u64 = 256 << 10;

/// What to copy.
#[derive(Clone, Copy)]
pub(crate) struct Job<'a> {
    pub(crate) directory: &'a Path,
    /// The image, which may lie in the directory and is left out.
    pub(crate) image: &'a Path,
    pub(crate) epoch: Option<Time>,
    /// Writes zeros in place of the files' bytes. That takes the same space, so it shows what will happen.
    pub(crate) is_rehearsal: bool,
}

/// What has been copied.
#[derive(Default)]
pub(crate) struct Report {
    pub(crate) entries: u64,
    pub(crate) warnings: Vec<String>,
}

type FileId = (u64, u64);

fn id(file: &Metadata) -> FileId {
    (file.dev(), file.ino())
}

struct Copier<'a, E: HostEngine> {
    job: Job<'a>,
    files: &'a mut Files<E>,
    image: Option<FileId>,
    /// The copies of files that have several names.
    linked: HashMap<FileId, Ino>,
    /// Directories that have been made and are still empty.
    waiting: Vec<(PathBuf, Ino, Attributes)>,
    buffer: Vec<u8>,
    /// How many extended attributes the volume cannot hold, and the first.
    dropped: Option<(u64, String)>,
    report: Report,
}

impl Job<'_> {
    /// Copies the directory's content into the root, and its owners, permissions and times onto it.
    pub(crate) fn run<E: HostEngine>(self, files: &mut Files<E>) -> Result<Report> {
        // With the dot, a symlink to a directory is followed, here alone.
        let top = self.directory.join(".");
        let attributes = source::attributes(&fs::metadata(&top)?, self.epoch)?;
        let mut copier = Copier {
            job: self,
            image: fs::metadata(self.image).ok().as_ref().map(id),
            linked: HashMap::new(),
            waiting: vec![(top, files.root(), attributes)],
            buffer: vec![0; PIECE_LEN as usize],
            dropped: None,
            report: Report::default(),
            files,
        };
        while let Some((path, ino, attributes)) = copier.waiting.pop() {
            copier.copy_directory(&path, ino, &attributes)?;
        }
        if let Some((count, first)) = copier.dropped {
            let format = copier.files.limits().format;
            let warning =
                format!("left out {count} extended attributes that {format} cannot hold, such as {first}");
            copier.report.warnings.push(warning);
        }
        Ok(copier.report)
    }
}

impl<E: HostEngine> Copier<'_, E> {
    fn copy_directory(&mut self, path: &Path, dir: Ino, attributes: &Attributes) -> Result<()> {
        let first_child = self.waiting.len();
        for name in source::names(path).map_err(|error| self.explain(path, error.into()))? {
            let child = path.join(&name);
            self.copy_entry(&child, dir, name.as_bytes()).map_err(|error| self.explain(&child, error))?;
        }
        // Subdirectories are filled in the order of their names, which is the order of most readers.
        self.waiting[first_child..].reverse();
        self.copy_xattrs(path, dir)
            .and_then(|()| self.stamp(dir, attributes))
            .map_err(|error| self.explain(path, error))
    }

    fn copy_entry(&mut self, path: &Path, dir: Ino, name: &[u8]) -> Result<()> {
        let metadata = fs::symlink_metadata(path)?;
        if metadata.is_file() && Some(id(&metadata)) == self.image {
            self.report.warnings.push(format!("left out {:?}, which is the image itself", shown(path)));
            return Ok(());
        }
        self.report.entries += 1;
        let attributes = source::attributes(&metadata, self.job.epoch)?;
        if let Some(&ino) = self.linked.get(&id(&metadata)) {
            let first = self.files.stat(ino)?;
            self.files.link(ino, dir, name)?;
            return self.stamp(ino, &first);
        }
        let ino = match attributes.kind {
            Kind::Symlink => {
                self.files.symlink(dir, name, &attributes, fs::read_link(path)?.as_os_str().as_bytes())?
            }
            _ => self.files.create(dir, name, &attributes)?,
        };
        if attributes.kind == Kind::Directory {
            self.waiting.push((path.into(), ino, attributes));
            return Ok(());
        }
        if metadata.nlink() > 1 {
            self.linked.insert(id(&metadata), ino);
        }
        // Attributes come first, so that they and not a tiny file's data get the room in the inode.
        self.copy_xattrs(path, ino)?;
        if attributes.kind == Kind::File && metadata.len() > 0 {
            self.copy_data(path, &metadata, ino)?;
        }
        self.stamp(ino, &attributes)
    }

    fn copy_data(&mut self, path: &Path, metadata: &Metadata, ino: Ino) -> Result<()> {
        let (file, size) = (source::open(path)?, metadata.len());
        ensure!(size <= self.files.limits().file_size, files::Error::Disk(disk::Error::FileTooBig));
        let mut at = 0;
        while at < size {
            let has_holes = metadata.blocks() * 512 < size || size > PIECE_LEN;
            let run = if has_holes { source::next_data(&file, at..size)? } else { Some(at..size) };
            let Some(run) = run else { return Ok(self.files.truncate(ino, size)?) };
            at = run.start;
            while at < run.end {
                let piece = &mut self.buffer[..(run.end - at).min(PIECE_LEN - at % PIECE_LEN) as usize];
                if !self.job.is_rehearsal {
                    match file.read_exact_at(piece, at) {
                        Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                            bail!("it shrank while it was read")
                        }
                        read => read?,
                    }
                }
                self.files.write_all(ino, at, piece)?;
                at += piece.len() as u64;
            }
        }
        Ok(())
    }

    fn copy_xattrs(&mut self, path: &Path, ino: Ino) -> Result<()> {
        const KEPT: [&[u8]; 4] = [b"user.", b"trusted.", b"security.", b"system.posix_acl_"];
        for (name, value) in source::xattrs(path).context("cannot read its extended attributes")? {
            if E::JOURNALED && KEPT.iter().any(|prefix| name.starts_with(prefix)) {
                self.files.set_xattr(ino, &name, Some(&value))?;
            } else {
                let first = || (0, format!("{} of {:?}", name.escape_ascii(), shown(path)));
                self.dropped.get_or_insert_with(first).0 += 1;
            }
        }
        Ok(())
    }

    /// Sets what filling an inode has changed, and what the root was made without.
    fn stamp(&mut self, ino: Ino, attributes: &Attributes) -> Result<()> {
        let changes = Changes {
            permissions: Some(attributes.permissions),
            uid: Some(attributes.uid),
            gid: Some(attributes.gid),
            accessed: Some(attributes.accessed),
            modified: Some(attributes.modified),
            changed: Some(attributes.changed),
            flags: None,
        };
        Ok(self.files.set_attributes(ino, &changes)?)
    }

    /// Adds the path to an error, and the limit and the remedy if the volume has refused.
    fn explain(&self, path: &Path, error: anyhow::Error) -> anyhow::Error {
        let context = format!("cannot copy {:?}", shown(path));
        if let Some(cause) = self.files.device().take_io_error() {
            return anyhow!("{context}: cannot write the volume: {cause}");
        }
        let Some(&files::Error::Disk(refusal)) = error.downcast_ref() else { return error.context(context) };
        let limits = self.files.limits();
        let limit = match refusal {
            disk::Error::NoSpace => return anyhow!("{context}: {}", self.explain_lack_of_space()),
            disk::Error::NameTooLong => {
                format!("names of {} bytes and symlink targets of {}", limits.name_len, limits.target_len)
            }
            disk::Error::FileTooBig => format!("files of {} bytes", limits.file_size),
            disk::Error::TooManyLinks => format!("{} links", limits.links),
            disk::Error::Overflow => format!("owner {} and group {}", limits.uid, limits.gid),
            _ => return error.context(context),
        };
        let remedy = if E::JOURNALED { "leave it out" } else { "use --format v2" };
        anyhow!("{context}: {refusal} ({} allows up to {limit}); {remedy}", limits.format)
    }

    fn explain_lack_of_space(&self) -> &'static str {
        /// No one step of a classic format needs more blocks.
        const FEW_BLOCKS: u64 = 8;
        let usage = self.files.usage();
        if E::JOURNALED || usage.available_blocks < FEW_BLOCKS {
            "the volume is full; give a larger SIZE or use a larger device"
        } else if usage.free_inodes == 0 {
            "the volume has no inodes left; ask for more with -N, or use --format v2"
        } else {
            "its directory has more entries than this format allows; use --format v2"
        }
    }
}

/// `path` without the dot that [`Job::run`] has put in.
fn shown(path: &Path) -> PathBuf {
    path.components().collect()
}
