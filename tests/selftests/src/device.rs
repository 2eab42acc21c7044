// SPDX-License-Identifier: GPL-2.0

//! Block devices of the guest: their bytes, their request counters, loop devices and failing ones.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use crate::system::{command, list, run};

/// The file behind a [`Loop`].
pub(crate) const IMAGE: &str = "/tmp/selftest.img";

/// What a device has been asked to do since it appeared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Requests {
    pub(crate) writes: u64,
    pub(crate) discards: u64,
    pub(crate) flushes: u64,
}

fn counters(device: &str) -> Vec<u64> {
    let path = device.replace("/dev/", "/sys/class/block/") + "/stat";
    fs::read_to_string(path).unwrap().split_whitespace().map(|field| field.parse().unwrap()).collect()
}

pub(crate) fn requests(device: &str) -> Requests {
    let fields = counters(device);
    Requests { writes: fields[6], discards: fields[11], flushes: fields[15] }
}

pub(crate) fn bytes_read(device: &str) -> u64 {
    counters(device)[2] * 512
}

/// Reads what the device itself holds, not what the kernel has cached of it.
pub(crate) fn read_device(device: &str, len: u64) -> Vec<u8> {
    use std::os::unix::fs::OpenOptionsExt;
    const ALIGNMENT: usize = 4096;

    let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(device).unwrap();
    let mut bytes = vec![0; len as usize + ALIGNMENT];
    let start = bytes.as_ptr().align_offset(ALIGNMENT);
    file.read_exact_at(&mut bytes[start..][..len as usize], 0).unwrap();
    bytes.drain(..start);
    bytes.truncate(len as usize);
    bytes
}

pub(crate) fn write_device(device: &str, offset: u64, bytes: &[u8]) {
    let file = File::options().write(true).open(device).unwrap();
    file.write_all_at(bytes, offset).unwrap();
    file.sync_all().unwrap();
}

/// A loop device on [`IMAGE`].
pub(crate) struct Loop(pub(crate) String);

impl Loop {
    /// Attaches the image as it is, with losetup's `options`.
    pub(crate) fn attach(options: &str) -> Self {
        Self(run(&format!("losetup --find --show {options} {IMAGE}")).trim().to_owned())
    }

    pub(crate) fn blank(size: u64, options: &str) -> Self {
        File::create(IMAGE).unwrap().set_len(size).unwrap();
        Self::attach(options)
    }

    pub(crate) fn holding(bytes: &[u8], options: &str) -> Self {
        fs::write(IMAGE, bytes).unwrap();
        Self::attach(options)
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        // A device that a failed test left mounted detaches itself at the unmount.
        command(&format!("losetup --detach {}", self.0));
        let _ = fs::remove_file(IMAGE);
    }
}

/// What a [`Fallible`] disk refuses.
#[derive(Clone, Copy)]
pub(crate) enum Failure {
    None,
    Reads,
    Writes,
    Everything,
}

/// A device-mapper device that passes requests on to another, until it is told to fail.
pub(crate) struct Fallible {
    pub(crate) path: String,
    below: String,
    sectors: u64,
}

fn dmsetup(arguments: &[&str]) {
    let output = Command::new("dmsetup").arg("--noudevsync").args(arguments).output().unwrap();
    assert!(output.status.success(), "dmsetup {arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
}

impl Fallible {
    const NAME: &str = "fallible";

    pub(crate) fn over(below: &str, size: u64) -> Self {
        if !fs::exists("/sys/class/misc/device-mapper").unwrap() {
            run("modprobe dm-flakey");
        }
        let sectors = size / 512;
        dmsetup(&["create", Self::NAME, "--table", &format!("0 {sectors} linear {below} 0")]);
        let holders = list(below.replace("/dev/", "/sys/block/") + "/holders");
        Self { path: format!("/dev/{}", holders[0]), below: below.into(), sectors }
    }

    /// Takes effect at once, with no sync or freeze of the volume.
    pub(crate) fn fail(&self, failure: Failure) {
        let target = match failure {
            Failure::None => format!("linear {} 0", self.below),
            Failure::Reads => format!("flakey {} 0 0 9999 1 error_reads", self.below),
            Failure::Writes => format!("flakey {} 0 0 9999 1 error_writes", self.below),
            Failure::Everything => "error".into(),
        };
        dmsetup(&["load", Self::NAME, "--table", &format!("0 {} {target}", self.sectors)]);
        dmsetup(&["resume", "--nolockfs", Self::NAME]);
    }
}

impl Drop for Fallible {
    fn drop(&mut self) {
        command(&format!("dmsetup --noudevsync remove --deferred {}", Self::NAME));
    }
}
