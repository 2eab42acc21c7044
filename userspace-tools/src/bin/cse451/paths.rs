// SPDX-License-Identifier: GPL-2.0

//! Paths within a volume. Symlinks are followed as if the volume were the root filesystem.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use anyhow::{bail, ensure, Context, Result};
use cse451fs_tools::files::Error;
use cse451fs_tools::text::quoted;
use disk::{Attributes, Ino, Kind};

use crate::session::{Explain, Session};

const MOST_SYMLINKS: u32 = 40;

/// What a path leads to.
#[derive(Clone)]
pub(crate) struct Found {
    pub(crate) ino: Ino,
    pub(crate) attributes: Attributes,
    /// The way there from the root, with no symlink or dots in it. The root's is empty.
    pub(crate) path: Vec<u8>,
}

impl Found {
    pub(crate) fn is_dir(&self) -> bool {
        self.attributes.kind == Kind::Directory
    }

    pub(crate) fn shown(&self) -> &[u8] {
        if self.path.is_empty() {
            b"/"
        } else {
            &self.path
        }
    }

    pub(crate) fn name(&self) -> &[u8] {
        split(&self.path).1
    }
}

/// A path's directory, and its last name. That is empty for the root.
pub(crate) fn split(path: &[u8]) -> (&[u8], &[u8]) {
    let end = path.iter().rposition(|&byte| byte != b'/').map_or(0, |last| last + 1);
    match path[..end].iter().rposition(|&byte| byte == b'/') {
        Some(slash) => (&path[..=slash], &path[slash + 1..end]),
        None if end == 0 => (path, b""),
        None => (b"", &path[..end]),
    }
}

/// Whether a last name is one that an entry can have.
pub(crate) fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/')
}

impl Session {
    /// A path as the user has written it. GTU's own tools separate names with backslashes.
    pub(crate) fn path(&self, written: &OsStr) -> Vec<u8> {
        let parts = self.layout().format().parts_paths_at_backslash();
        written.as_bytes().iter().map(|&byte| if parts && byte == b'\\' { b'/' } else { byte }).collect()
    }

    /// What the entry `name` of `dir`, which names `ino`, leads to.
    pub(crate) fn child(&self, dir: &Found, name: &[u8], ino: Ino) -> Result<Found> {
        let path = [&dir.path[..], b"/", name].concat();
        let attributes = self.volume().stat(ino).on(self.volume()).with_context(|| quoted(&path))?;
        Ok(Found { ino, attributes, path })
    }

    /// What the entry `name` of `dir` leads to, if there is one.
    pub(crate) fn entry(&self, dir: &Found, name: &[u8]) -> Result<Option<Found>> {
        match self.volume().lookup(dir.ino, name) {
            Err(Error::Disk(disk::Error::NotFound)) => Ok(None),
            found => self.child(dir, name, found.on(self.volume())?).map(Some),
        }
    }

    /// The entries of `dir` in the order of their names, numbers by their values. Those that cannot be read
    /// are reported and left out.
    pub(crate) fn children(&self, dir: &Found) -> Result<Vec<Found>> {
        let (volume, mut entries, mut position) = (self.volume(), Vec::new(), 0);
        // After damage has spoilt a batch, single steps rescue the entries that come before it.
        for most in [1000, 1] {
            let outcome = loop {
                match volume.read_dir(dir.ino, position, most) {
                    Ok((batch, next)) if !batch.is_empty() => (_, position) = (entries.extend(batch), next),
                    end => break end,
                }
            };
            if outcome.is_ok() || most == 1 {
                self.attempt(outcome.on(volume).with_context(|| quoted(dir.shown())))?;
                break;
            }
        }
        if !self.volume().limits().numbered {
            entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        }
        let found = entries.iter().map(|found| self.attempt(self.child(dir, &found.name, found.entry.ino)));
        found.filter_map(Result::transpose).collect()
    }

    /// Follows `path`, and with `follow` a symlink at its end. Nothing is found if only its last name is missing.
    pub(crate) fn search(&self, path: &[u8], follow: bool) -> Result<Option<Found>> {
        self.walk(path, follow).with_context(|| quoted(path))
    }

    /// Follows a `path` that must exist.
    pub(crate) fn find(&self, path: &[u8], follow: bool) -> Result<Found> {
        let found = self.search(path, follow)?.ok_or(disk::Error::NotFound.into());
        found.on(self.volume()).with_context(|| quoted(path))
    }

    pub(crate) fn find_directory(&self, path: &[u8]) -> Result<Found> {
        let found = Some(self.find(path, true)?).filter(Found::is_dir).ok_or(Error::NotDirectory);
        found.on(self.volume()).with_context(|| quoted(path))
    }

    /// The directory of `path`, and the name that it has or is to have there.
    pub(crate) fn place<'p>(&self, path: &'p [u8]) -> Result<(Found, &'p [u8])> {
        let (dir, name) = split(path);
        ensure!(
            is_name(name),
            "{}: the root, `.` and `..` cannot be made, moved or removed; give a name",
            quoted(path)
        );
        Ok((self.find_directory(if dir.is_empty() { b"." } else { dir })?, name))
    }

    fn walk(&self, path: &[u8], follow: bool) -> Result<Option<Found>> {
        ensure!(!path.is_empty(), "a path cannot be empty; write `.` or `/`");
        let volume = self.volume();
        let root = Found {
            ino: volume.root(),
            attributes: volume.stat(volume.root()).on(volume)?,
            path: Vec::new(),
        };
        let backwards = |path: &[u8]| {
            path.rsplit(|&byte| byte == b'/')
                .filter(|name| !name.is_empty())
                .map(<[u8]>::to_vec)
                .collect::<Vec<_>>()
        };
        let mut names = backwards(path);
        if !path.starts_with(b"/") {
            names.extend(backwards(&self.directory));
        }
        let wants_dir = path.ends_with(b"/");
        let (mut above, mut here, mut symlinks) = (Vec::new(), root.clone(), 0);
        while let Some(name) = names.pop() {
            if !here.is_dir() {
                return Err(Error::NotDirectory).on(volume);
            }
            if !is_name(&name) {
                here = if name == b".." { above.pop().unwrap_or(here) } else { here };
                continue;
            }
            match self.entry(&here, &name)? {
                None if names.is_empty() => return Ok(None),
                None => return Err(disk::Error::NotFound.into()).on(volume),
                Some(link)
                    if link.attributes.kind == Kind::Symlink
                        && (follow || wants_dir || !names.is_empty()) =>
                {
                    symlinks += 1;
                    if symlinks > MOST_SYMLINKS {
                        bail!("its symlinks go round in a circle; `ls -l` shows where they lead");
                    }
                    let target = volume.read_link(link.ino).on(volume)?;
                    if target.starts_with(b"/") {
                        (above, here) = (Vec::new(), root.clone());
                    }
                    names.extend(backwards(&target));
                }
                Some(next) => above.push(std::mem::replace(&mut here, next)),
            }
        }
        if wants_dir && !here.is_dir() {
            return Err(Error::NotDirectory).on(volume);
        }
        Ok(Some(here))
    }
}
