// SPDX-License-Identifier: GPL-2.0

//! Mounting one image after another. An oops or a warning panics the guest; this adds a time limit, and a
//! look at what else the kernel has to say.

use std::fs::{self, File};
use std::io::{stdout, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::mpsc::{channel, RecvTimeoutError, Sender};
use std::time::Duration;

use cse451fs_fuzz::Case;
use rustix::mount::{mount, mount_remount, unmount, MountFlags, UnmountFlags};

use crate::trial::{checksum, Trial};
use crate::workload::Workload;
use crate::{device, system};

pub(crate) const MOUNT_POINT: &str = "/mnt";
/// An image takes well under a second, even when QEMU emulates.
const TIME_LIMIT: Duration = Duration::from_secs(120);

/// The kernel's warnings that report damage, or concern only the emulator.
const EXPECTED: &[&str] = &[
    "cse451fs (",
    "JBD2: ",
    "Aborting journal on device",
    // jbd2 leaves it to the buffer cache to refuse a logged block that lies far beyond the device.
    "grow_buffers: requested out-of-range block",
    "__find_get_block_slow() failed",
    "would have caused loop",
    // v1 has no times.
    "supports timestamps until",
    "callbacks suppressed",
    "hrtimer: interrupt took",
    "clocksource:",
    "sched: ",
    "hogged CPU",
];

pub(crate) fn run(seeds: Range<u64>, device: &str, file: &str) {
    let file = File::options().read(true).write(true).open(file).unwrap();
    let mut output = File::from(stdout().as_fd().try_clone_to_owned().unwrap());
    let mut log = File::options().read(true).custom_flags(libc::O_NONBLOCK).open("/dev/kmsg").unwrap();
    log.seek(SeekFrom::End(0)).unwrap();
    let (watchdog, mut failures) = (watchdog(), Vec::new());
    for seed in seeds {
        watchdog.send(()).unwrap();
        // So that the console of a guest that has crashed names the image.
        fs::write("/dev/kmsg", format!("<6>damaged-images: seed {seed}\n")).unwrap();
        let case = Case::mountable(seed);
        device::write_image(&file, &case.medium);
        // Closing the device drops what the kernel has cached of the last image.
        system::resize_loop(&File::open(device).unwrap()).unwrap();

        let met_damage = exercise(&case, device);
        let (mounted, met_damage) = (met_damage.is_some(), met_damage == Some(true));
        let pages = device::changes(&file, &case.medium);
        Trial { checksum: checksum(&case.medium), mounted, met_damage, pages }.write(&mut output);
        failures.extend(complaints(&mut log).into_iter().map(|line| format!("seed {seed}: {line}")));
    }
    assert!(failures.is_empty(), "the kernel complained: {failures:#?}");
}

/// Says whether the volume met damage, unless it cannot be mounted.
fn exercise(case: &Case, device: &str) -> Option<bool> {
    // Whatever a damaged inode turns into, nothing leads out of the volume.
    let flags = MountFlags::NODEV | MountFlags::NOSUID | MountFlags::NOSYMFOLLOW;
    // Mostly the volume stays writable after an error, so that the changes meet the damage too.
    let options = if case.plan % 4 == 0 { c"errors=remount-ro" } else { c"errors=continue" };
    let starts_read_only = case.plan / 4 % 4 == 0;
    let first = if starts_read_only { flags | MountFlags::RDONLY } else { flags };
    let mount = |flags| mount(device, MOUNT_POINT, "cse451fs", flags, options);
    mount(first).or_else(|_| mount(flags | MountFlags::RDONLY)).ok()?;

    let mut workload = Workload::default();
    if case.plan / 16 % 2 == 0 {
        workload.open_by_numbers(case.sample.inodes());
    }
    workload.walk();
    if starts_read_only {
        workload.note(mount_remount(MOUNT_POINT, flags, options));
    }
    workload.operate(&case.operations);
    unmount(MOUNT_POINT, UnmountFlags::empty()).unwrap();
    Some(workload.met_damage)
}

/// Hears of each image, and panics the guest if the next is too long in coming. Exiting would not do, with a
/// thread stuck in the kernel.
fn watchdog() -> Sender<()> {
    let (sender, signs) = channel();
    std::thread::spawn(move || {
        let end = std::iter::repeat_with(|| signs.recv_timeout(TIME_LIMIT)).find_map(Result::err);
        if end == Some(RecvTimeoutError::Timeout) {
            // The blocked tasks, the running ones, and the panic.
            for key in ["w", "l", "c"] {
                fs::write("/proc/sysrq-trigger", key).unwrap();
            }
        }
    });
    sender
}

/// The warnings and errors in the kernel's log since the last look, but for the expected ones.
fn complaints(log: &mut File) -> Vec<String> {
    const WARNING: u32 = 4;
    let (mut lines, mut record) = (Vec::new(), [0; 8192]);
    loop {
        let len = match log.read(&mut record) {
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => return lines,
            result => result.expect("the kernel's log overflowed"),
        };
        let record = String::from_utf8_lossy(&record[..len]);
        let level = record.split(',').next().unwrap().parse::<u32>().unwrap() % 8;
        if level <= WARNING && !EXPECTED.iter().any(|words| record.contains(words)) {
            lines.push(record.trim_end().to_owned());
        }
    }
}
