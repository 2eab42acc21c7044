// SPDX-License-Identifier: GPL-2.0

//! What is left behind rather than spent: space, extents, memory, and waiting for locks.

use std::{env, fs};

use anyhow::{Context, Result};

use crate::figures::Key;
use crate::shell::run;
use crate::subject::{Subject, Volume, OURS, PEERS};
use crate::workloads::{self, in_folder, FOLDER};

pub(crate) const MEASURE: &str = "shape";
pub(crate) const SETTING: &str = "fresh";

pub(crate) const TREE_BYTES: &str = "tree-bytes";
pub(crate) const TREE_DF_BYTES: &str = "tree-df-bytes";
pub(crate) const INODE_BYTES: &str = "inode-bytes";
pub(crate) const EXTENTS: [&str; 2] = ["extents-alone", "extents-together"];
pub(crate) const WAITS: &str = "lock-waits";

/// The names of the figures, and what each is.
pub(crate) const ROWS: [(&str, &str); 6] = [
    (TREE_BYTES, "Bytes that the unpacked tree takes, inodes included"),
    (TREE_DF_BYTES, "The same by `df`, which leaves out ext4's inode tables"),
    (INODE_BYTES, "Bytes of a cached inode"),
    (EXTENTS[0], "Extents of a 1 GiB file"),
    (EXTENTS[1], "The most when two are written at once"),
    (WAITS, "Waits for a lock of ours, with 4 writers in 4 directories"),
];

fn fresh<'a>(name: &str, disk: &'a str) -> Result<Volume<'a>> {
    let volume = Volume::fresh(Subject::named(name), disk)?;
    fs::create_dir(FOLDER)?;
    volume.chill().map(|()| volume)
}

fn print(workload: &str, subject: &str, value: u64) {
    Key::new(MEASURE, SETTING, workload, subject).print(value as f64);
}

fn number(text: &str) -> Result<u64> {
    text.trim().parse().with_context(|| format!("{text:?} is not a number"))
}

fn tree(disk: &str) -> Result<()> {
    // ext4's inodes lie in tables that `df` counts neither as used nor as free. Ours lie in ordinary blocks.
    for (subject, cache, table_bytes) in [(OURS, "cse451fs", 0), (PEERS[0], "ext4_inode_cache", 256)] {
        let volume = fresh(subject, disk)?;
        let before = volume.space()?.0;
        workloads::named("unpack").run()?;
        volume.chill()?;
        let used = volume.space()?.0 - before;
        print(TREE_DF_BYTES, subject, used);
        print(TREE_BYTES, subject, used + table_bytes * number(&in_folder("find linux | wc -l")?)?);
        print(
            INODE_BYTES,
            subject,
            number(&fs::read_to_string(format!("/sys/kernel/slab/{cache}/slab_size"))?)?,
        );
    }
    Ok(())
}

fn extents(disk: &str) -> Result<()> {
    for (name, files) in EXTENTS.into_iter().zip(["a", "a b"]) {
        let _volume = fresh(OURS, disk)?;
        let counts = in_folder(&format!(
            "for file in {files}; do dd if=/dev/zero of=$file bs=1M count=1024 conv=fsync & done; wait
             for file in {files}; do test $(stat -c %s $file) = 1073741824; filefrag $file | cut -d' ' -f2; done"
        ))?;
        let counts = counts.lines().map(number).collect::<Result<Vec<_>>>()?;
        print(name, OURS, counts.into_iter().max().context("no file")?);
    }
    Ok(())
}

/// Counts how often the module found one of its own sleeping locks taken, by the kernel's tracepoint.
fn waits(disk: &str) -> Result<()> {
    const TRACING: &str = "/sys/kernel/tracing";
    let _volume = fresh(OURS, disk)?;
    in_folder("mkdir a b c d")?;
    let event = format!("{TRACING}/events/lock/contention_begin");
    run(&format!("mount -t tracefs tracefs {TRACING}; echo hist:keys=common_stacktrace >{event}/trigger"))?;
    workloads::named("parallel").run()?;
    let histogram = fs::read_to_string(format!("{event}/hist"))?;
    run(&format!("echo '!hist:keys=common_stacktrace' >{event}/trigger"))?;

    let mut waits = 0;
    for entry in histogram.split("common_stacktrace:").skip(1) {
        let is_locking =
            |frame: &&str| ["lock", "contention", "trace"].iter().any(|word| frame.contains(word));
        let caller = entry.lines().skip(1).find(|frame| frame.contains("[cse451fs]") || !is_locking(frame));
        if caller.is_some_and(|frame| frame.contains("[cse451fs]")) && entry.contains("mutex_lock") {
            let count = entry.split("hitcount:").nth(1).and_then(|rest| rest.split_whitespace().next());
            waits += number(count.context("no count")?)?;
        }
    }
    print(WAITS, OURS, waits);
    Ok(())
}

pub(crate) fn measure() -> Result<()> {
    let disk = env::var("DISK0")?;
    tree(&disk)?;
    waits(&disk)?;
    extents(&disk)
}
