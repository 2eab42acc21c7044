// SPDX-License-Identifier: GPL-2.0

//! `stat`, and the JSON for a file that `ls` and `tree` print too.

use std::ffi::OsString;
use std::io::Write;

use anyhow::{Context, Result};
use cse451fs_tools::text::quoted;
use disk::{Attributes, Kind};
use serde_json::{json, Map, Value};

use crate::output::{self, add_name, Output};
use crate::paths::Found;
use crate::session::{Explain, Session};

#[derive(clap::Args)]
pub(crate) struct Stat {
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,
    /// Follow a symlink at the end of a path
    #[arg(short = 'L', long)]
    dereference: bool,
    /// Print a JSON object for each
    #[arg(long)]
    json: bool,
}

/// A symlink's target, and nothing for anything else.
pub(super) fn target(session: &Session, found: &Found) -> Result<Option<Vec<u8>>> {
    let read =
        || session.volume().read_link(found.ino).on(session.volume()).with_context(|| quoted(&found.path));
    (found.attributes.kind == Kind::Symlink).then(|| session.attempt(read())).unwrap_or(Ok(None))
}

pub(super) fn to_json(session: &Session, found: &Found) -> Result<Map<String, Value>> {
    let Attributes { kind, permissions, uid, gid, links, size, blocks, device, .. } = found.attributes;
    let Attributes { accessed, modified, changed, born, .. } = found.attributes;
    let mut object = Map::new();
    add_name(&mut object, "name", if found.path.is_empty() { b"/" } else { found.name() });
    add_name(&mut object, "path", found.shown());
    if let Some(target) = target(session, found)? {
        add_name(&mut object, "target", &target);
    }
    let mut add = |key: &str, value| object.insert(key.into(), value);
    add("type", json!(output::kind(kind).1));
    add("mode", json!(format!("{permissions:04o}")));
    let numbers = [found.ino.0, links.into(), uid.into(), gid.into(), size, blocks];
    for (key, number) in ["inode", "links", "uid", "gid", "size", "blocks"].into_iter().zip(numbers) {
        add(key, json!(number));
    }
    for (key, time) in [("atime", accessed), ("mtime", modified), ("ctime", changed), ("btime", born)] {
        add(key, json!(time.seconds));
        add(&format!("{key}_nsec"), json!(time.nanoseconds));
    }
    if kind.is_device() {
        add("device", json!([device.0, device.1]));
    }
    Ok(object)
}

impl Stat {
    pub(crate) fn run(&self, session: &Session, out: &mut Output) -> Result<()> {
        for path in &self.paths {
            let found = session.find(&session.path(path), self.dereference);
            session.attempt(found.and_then(|found| self.show(session, &found, out)))?;
        }
        Ok(())
    }

    fn show(&self, session: &Session, found: &Found, out: &mut Output) -> Result<()> {
        let (volume, attributes) = (session.volume(), &found.attributes);
        let mut xattrs = volume.list_xattrs(found.ino).on(volume).with_context(|| quoted(found.shown()))?;
        xattrs.sort_unstable();
        if self.json {
            let mut object = to_json(session, found)?;
            object.insert(
                "xattrs".into(),
                xattrs.iter().map(|name| json!(String::from_utf8_lossy(name))).collect(),
            );
            object.insert("flags".into(), json!(attributes.flags.0));
            return out.json(&object.into());
        }
        out.line("    Path: ", found.shown(), "")?;
        writeln!(out, "    Type: {}", output::kind(attributes.kind).1)?;
        if let Some(target) = target(session, found)? {
            out.line("  Target: ", &target, "")?;
        }
        if attributes.kind.is_device() {
            writeln!(out, "  Device: {}, {}", attributes.device.0, attributes.device.1)?;
        }
        let Attributes { size, blocks, links, permissions, uid, gid, flags, .. } = *attributes;
        writeln!(out, "   Inode: {}\n    Size: {size}\n  Blocks: {blocks}\n   Links: {links}", found.ino)?;
        writeln!(out, "    Mode: {permissions:04o} ({})\n   Owner: {uid}:{gid}", output::mode(attributes))?;
        let Attributes { accessed, modified, changed, born, .. } = *attributes;
        for (title, time) in
            [("Accessed", accessed), ("Modified", modified), ("Changed", changed), ("Born", born)]
        {
            writeln!(out, "{title:>8}: {}", output::time(time, "%Y-%m-%d %H:%M:%S%.f UTC"))?;
        }
        if flags.0 != 0 {
            writeln!(out, "   Flags: {:#x}", flags.0)?;
        }
        Ok(xattrs.iter().try_for_each(|name| out.line("   Xattr: ", name, ""))?)
    }
}
