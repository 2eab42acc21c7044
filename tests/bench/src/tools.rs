// SPDX-License-Identifier: GPL-2.0

//! Times mkfs and fsck beside those of ext4, on the kernel's source tree. It runs on the host.

use std::fs::{self, File};
use std::time::Instant;

use anyhow::{ensure, Result};

use crate::figures::Key;
use crate::meter::SECONDS;
use crate::subject::{OURS, PEERS};
use crate::{setting, shell};

pub(crate) const SETTING: &str = "tools";
pub(crate) const MEMORY: &str = "memory";
pub(crate) const PROGRAMS: [(&str, &str); 2] = [("mkfs", "`mkfs -d`"), ("fsck", "`fsck -fn`")];

const COMMANDS: [(&str, [&str; 2]); 2] = [
    (OURS, ["build/bin/mkfs.cse451fs -q -d /kernel/source", "build/bin/fsck.cse451fs -fn"]),
    (PEERS[0], ["mke2fs -q -t ext4 -d /kernel/source", "e2fsck -fn"]),
];

/// Runs a command, and returns its seconds and the most bytes that it had in memory.
fn time(line: &str) -> Result<(f64, f64)> {
    let start = Instant::now();
    let child = shell::command(&format!("exec {line} >/dev/null 2>&1")).spawn()?.id();
    let mut status = 0;
    // SAFETY: Zeros are a valid `rusage`, and both pointers are to our variables.
    let (waited, usage) = unsafe {
        let mut usage = std::mem::zeroed();
        (libc::wait4(child as i32, &mut status, 0, &mut usage), usage)
    };
    ensure!(waited > 0 && status == 0, "`{line}` failed");
    Ok((start.elapsed().as_secs_f64(), usage.ru_maxrss as f64 * 1024.0))
}

pub(crate) fn measure(scratch: &str) -> Result<()> {
    let image = format!("{scratch}/tools.img");
    // Both find the source in the cache.
    shell::run("tar -cf /dev/zero -C /kernel source")?;
    for (subject, commands) in (0..setting("ROUNDS", 3)).flat_map(|_| COMMANDS) {
        File::create(&image)?.set_len(4 << 30)?;
        for ((program, _), command) in PROGRAMS.into_iter().zip(commands) {
            let (seconds, memory) = time(&format!("{command} {image}"))?;
            Key::new(SECONDS, SETTING, program, subject).print(seconds);
            Key::new(MEMORY, SETTING, program, subject).print(memory);
        }
        fs::remove_file(&image)?;
    }
    Ok(())
}
