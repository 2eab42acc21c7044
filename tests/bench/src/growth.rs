// SPDX-License-Identifier: GPL-2.0

//! How the instructions for one operation grow when everything is ten times as large.

use std::fs;

use anyhow::Result;

use crate::figures::Key;
use crate::meter::Meter;
use crate::subject::{ram_disk, Subject, Volume, OURS};
use crate::workloads::{self, in_folder, FOLDER};

pub(crate) const MEASURE: &str = "growth";
pub(crate) const SIZES: [&str; 2] = ["small", "large"];

/// The names of the figures, and what each is per.
pub(crate) const OPERATIONS: [(&str, &str); 7] = [
    ("create", "Create a file, among 10,000 and 100,000"),
    ("stat", "List and stat one, cold"),
    ("remove", "Remove one, cold"),
    ("write", "Write 1 MiB, of 100 MiB and 1 GiB"),
    ("read", "Read 1 MiB, cold"),
    ("unpack", "Unpack the tree, on 100 GiB and 1 TiB"),
    ("remove-tree", "Remove the tree"),
];

pub(crate) fn measure() -> Result<()> {
    for (size, entries, mebibytes, gibibytes) in
        [(SIZES[0], 10_000, 100, 100), (SIZES[1], 100_000, 1024, 1024)]
    {
        let step = |volume: &Volume<'_>, name, count: u32, work: &dyn Fn() -> Result<()>| {
            volume.chill()?;
            let readings = Meter::Instructions.measure(work)?;
            Key::new(MEASURE, size, name, OURS).print(readings[0].1 / f64::from(count));
            anyhow::Ok(())
        };
        let fresh = |gibibytes: u64| {
            let volume = Volume::fresh(Subject::named(OURS), ram_disk(gibibytes << 30)?)?;
            fs::create_dir(FOLDER).map(|()| volume).map_err(anyhow::Error::from)
        };

        let volume = fresh(4)?;
        in_folder(&format!("seq -f file%g {entries} >/tmp/many; mkdir many"))?;
        let write = format!("dd if=/dev/zero of=file bs=1M count={mebibytes} conv=fsync");
        let count = format!("test $(find many -type f -printf '%s\\n' | wc -l) = {entries}");
        let read = format!("dd if=file of=/dev/null bs=1M 2>&1 | grep -q '^{mebibytes}+0 records in'");
        for (name, count, line) in [
            ("create", entries, "cd many; xargs -a /tmp/many touch; sync -f ."),
            ("stat", entries, &count),
            ("remove", entries, "rm -r many; sync -f ."),
            ("write", mebibytes, &write),
            ("read", mebibytes, &read),
        ] {
            step(&volume, name, count, &|| in_folder(line).map(drop))?;
        }
        drop(volume);

        let volume = fresh(gibibytes)?;
        for (name, workload) in [("unpack", "unpack"), ("remove-tree", "remove")] {
            let workload = workloads::named(workload);
            step(&volume, name, 1, &|| workload.run())?;
            workload.check()?;
        }
    }
    Ok(())
}
