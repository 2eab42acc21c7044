// SPDX-License-Identifier: GPL-2.0

//! `ls` and `tree`.

use std::collections::HashSet;
use std::ffi::OsString;
use std::io::Write;

use anyhow::{ensure, Result};
use disk::{Attributes, Ino};
use serde_json::Value;

use super::stat::{target, to_json};
use crate::output::{self, Output};
use crate::paths::Found;
use crate::session::Session;

#[derive(clap::Args)]
pub(crate) struct List {
    #[arg(value_name = "PATH", default_value = ".")]
    paths: Vec<OsString>,
    /// Show mode, links, owner, group, size and modification time (in UTC)
    #[arg(short, long)]
    long: bool,
    /// Show inode numbers
    #[arg(short, long)]
    inode: bool,
    /// Show `.` and `..` too. Other names that start with a dot are always shown
    #[arg(short, long)]
    all: bool,
    /// Print one JSON array of all the entries
    #[arg(long)]
    json: bool,
}

/// Writes a name, and after it a symlink's target.
fn name_and_target(session: &Session, name: &[u8], found: &Found, out: &mut Output) -> Result<()> {
    out.name(name)?;
    match target(session, found)? {
        Some(target) => Ok(out.line(" -> ", &target, "")?),
        None => Ok(writeln!(out)?),
    }
}

impl List {
    pub(crate) fn run(&self, session: &Session, out: &mut Output) -> Result<()> {
        let mut objects = Vec::new();
        for (index, path) in self.paths.iter().enumerate() {
            let path = session.path(path);
            let Some((is_dir, entries)) = session.attempt(self.entries(session, &path))? else { continue };
            if self.json {
                for (_, found) in &entries {
                    objects.push(Value::from(to_json(session, found)?));
                }
                continue;
            }
            if is_dir && self.paths.len() > 1 {
                out.line(if index > 0 { "\n" } else { "" }, &path, ":")?;
            }
            self.print(session, &entries, out)?;
        }
        if self.json {
            out.json(&objects.into())?;
        }
        Ok(())
    }

    /// Whether `path` is a directory, and what to show for it under which names.
    #[allow(clippy::type_complexity, reason = "it is used in one place")]
    fn entries(&self, session: &Session, path: &[u8]) -> Result<(bool, Vec<(Vec<u8>, Found)>)> {
        let itself = session.find(path, false)?;
        let followed = if self.long { None } else { session.search(path, true).ok().flatten() };
        let Some(dir) = followed.into_iter().chain([itself.clone()]).find(Found::is_dir) else {
            return Ok((false, vec![(path.into(), itself)]));
        };
        let mut entries = Vec::new();
        for name in [&b"."[..], b".."].into_iter().filter(|_| self.all && !self.json) {
            entries.push((name.into(), session.find(&[&dir.path[..], b"/", name].concat(), true)?));
        }
        entries.extend(session.children(&dir)?.into_iter().map(|found| (found.name().into(), found)));
        Ok((true, entries))
    }

    fn columns(&self, found: &Found) -> Vec<String> {
        let Attributes { kind, links, uid, gid, size, device: (major, minor), modified, .. } =
            found.attributes;
        let mut columns = Vec::from_iter(self.inode.then(|| found.ino.to_string()));
        if self.long {
            columns.push(output::mode(&found.attributes));
            columns.extend([links, uid, gid].map(|number| number.to_string()));
            columns.push(if kind.is_device() { format!("{major}, {minor}") } else { size.to_string() });
            columns.push(output::time(modified, "%Y-%m-%d %H:%M"));
        }
        columns
    }

    fn print(&self, session: &Session, entries: &[(Vec<u8>, Found)], out: &mut Output) -> Result<()> {
        let mut widths = [0; 8];
        for (_, found) in entries {
            widths
                .iter_mut()
                .zip(self.columns(found))
                .for_each(|(width, cell)| *width = cell.len().max(*width));
        }
        for (name, found) in entries {
            for (cell, width) in self.columns(found).into_iter().zip(widths) {
                write!(out, "{cell:>width$} ")?;
            }
            if self.long {
                name_and_target(session, name, found, out)?;
            } else {
                out.line("", name, "")?;
            }
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub(crate) struct Tree {
    #[arg(default_value = ".")]
    path: OsString,
    /// Print a JSON object, with the entries of each directory under "children"
    #[arg(long)]
    json: bool,
}

/// JSON is built and printed by recursion, and its readers have limits too.
const DEEPEST_JSON: usize = 1000;

/// The entries of a directory that is met for the first time. A damaged volume can lead back to one.
fn unseen_children(session: &Session, found: &Found, seen: &mut HashSet<Ino>) -> Result<Option<Vec<Found>>> {
    if !found.is_dir() || !seen.insert(found.ino) {
        return Ok(None);
    }
    Ok(Some(session.attempt(session.children(found))?.unwrap_or_default()))
}

fn nested(session: &Session, found: &Found, depth: usize, seen: &mut HashSet<Ino>) -> Result<Value> {
    ensure!(depth < DEEPEST_JSON, "the tree is more than {DEEPEST_JSON} directories deep; leave out --json");
    let mut object = to_json(session, found)?;
    if let Some(children) = unseen_children(session, found, seen)? {
        let children = children.iter().map(|child| nested(session, child, depth + 1, seen));
        object.insert("children".into(), children.collect::<Result<_>>()?);
    }
    Ok(object.into())
}

impl Tree {
    pub(crate) fn run(&self, session: &Session, out: &mut Output) -> Result<()> {
        let (top, mut seen) = (session.find(&session.path(&self.path), true)?, HashSet::new());
        if self.json {
            return out.json(&nested(session, &top, 0, &mut seen)?);
        }
        out.line("", top.shown(), "")?;
        let (mut directories, mut files) = (0, 0);
        let mut levels = Vec::from_iter(unseen_children(session, &top, &mut seen)?.map(Vec::into_iter));
        while let Some((level, outer)) = levels.split_last_mut() {
            let Some(found) = level.next() else {
                levels.pop();
                continue;
            };
            for level in outer {
                out.write_all(if level.len() > 0 { "│   " } else { "    " }.as_bytes())?;
            }
            out.write_all(if level.len() > 0 { "├── " } else { "└── " }.as_bytes())?;
            if found.is_dir() && seen.contains(&found.ino) {
                out.line("", found.name(), "  [a directory that is shown above]")?;
                continue;
            }
            name_and_target(session, found.name(), &found, out)?;
            *(if found.is_dir() { &mut directories } else { &mut files }) += 1;
            levels.extend(unseen_children(session, &found, &mut seen)?.map(Vec::into_iter));
        }
        let plural = |count, one, many| format!("{count} {}", if count == 1 { one } else { many });
        Ok(writeln!(
            out,
            "\n{}, {}",
            plural(directories, "directory", "directories"),
            plural(files, "file", "files")
        )?)
    }
}
