// SPDX-License-Identifier: GPL-2.0

//! Disks that fail: the error reaches the caller, nothing hangs, and the volume recovers.

use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

use super::prelude::*;
use crate::turmoil::Turmoil;

cases![
    failed_read_is_an_error_while_it_lasts if fallible,
    failed_write_is_reported_by_fsync if fallible,
    failed_commit_turns_the_volume_read_only if default_format,
    failed_read_leaves_no_half_made_link if default_format,
    disk_dies_while_busy if fallible,
    usb_disk_is_pulled_while_busy if fallible,
];

const KEPT_LEN: usize = 9000;

/// Makes a file that must outlive whatever happens next.
pub(super) fn plant_witness(v: &Volume) {
    mkdir("safe");
    put("safe/witness", pattern(1, KEPT_LEN));
    v.sync();
}

/// Checks a volume whose disk works again. v2 needs no repair, and the others get one.
pub(super) fn assert_recovers(v: &mut Volume) {
    v.unmount();
    if v.target.classic() {
        let (code, output) = command(&format!("fsck.cse451fs -fy {}", v.device));
        assert!(code <= 1, "{output}");
    }
    v.log.drain();
    v.mount();
    assert_holds("safe/witness", &pattern(1, KEPT_LEN));
    put("safe/new", "writable again");
    v.verify();
    let complaints: Vec<_> = v.log.drain().into_iter().filter(|line| line.contains("run fsck")).collect();
    assert!(complaints.is_empty(), "{complaints:#?}");
}

/// Runs `work` on a volume that holds the witness and is on a disk that can be made to fail.
fn on_fallible_disk(v: &mut Volume, work: impl FnOnce(&mut Volume, &Fallible)) {
    v.unmount();
    let disk = Fallible::over(&v.device, v.size);
    v.on_device(&disk.path, |v| {
        v.mount();
        plant_witness(v);
        work(v, &disk);
        v.unmount();
        disk.fail(Failure::None);
        assert_recovers(v);
    });
}

fn failed_read_is_an_error_while_it_lasts(v: &mut Volume) {
    on_fallible_disk(v, |v, disk| {
        // The inodes fill several blocks, so that the last is not read with the first.
        mkdir("dir");
        (0..200).for_each(|n| put(format!("dir/{n:020}"), ""));
        v.cycle();
        let (file, dir) = (File::open("safe/witness").unwrap(), File::open("dir").unwrap());
        disk.fail(Failure::Reads);
        assert_fails(file.read_at(&mut [0; 10], 0), Errno::IO);
        assert_fails(fs::metadata(format!("dir/{:020}", 199)), Errno::IO);
        assert_fails(fs::read_dir("dir").and_then(Iterator::collect::<Result<Vec<_>, _>>), Errno::IO);
        disk.fail(Failure::None);
        assert_holds_at(&file, 0, &pattern(1, KEPT_LEN));
        assert_eq!(list("dir").len(), 200);
        put("dir/new", "still writable");
        dir.sync_all().unwrap();
    });
}

fn failed_write_is_reported_by_fsync(v: &mut Volume) {
    for offset in [0, 8 * KIB] {
        v.format(v.size);
        on_fallible_disk(v, |_, disk| {
            put("file", pattern(2, 8 * KIB as usize));
            let (writer, bystander) = (open("file"), open("file"));
            writer.sync_all().unwrap();
            writer.write_all_at(&pattern(3, PAGE), offset).unwrap();
            disk.fail(Failure::Writes);
            assert_fails(writer.sync_all(), Errno::IO);
            assert_fails(bystander.sync_data(), Errno::IO);
        });
    }
}

fn failed_commit_turns_the_volume_read_only(v: &mut Volume) {
    on_fallible_disk(v, |v, disk| {
        let file = open("file");
        file.write_all_at(b"short", 0).unwrap();
        file.sync_all().unwrap();
        mkdir("lost");
        disk.fail(Failure::Writes);
        assert_fails(File::open("lost").unwrap().sync_all(), Errno::IO);
        disk.fail(Failure::None);
        assert!(v.options().contains(&"emergency_ro".into()));
        assert_fails(file.write_at(b"beyond the end", 5000), Errno::ROFS);
        assert_fails(file.set_len(3), Errno::ROFS);
        assert_fails(trim(0, u64::MAX), Errno::ROFS);
        assert_fails(v.remount(MountFlags::empty(), ""), Errno::ROFS);
        assert_holds("file", b"short");
    });
    v.mount();
    assert_missing("lost");
}

fn failed_read_leaves_no_half_made_link(v: &mut Volume) {
    on_fallible_disk(v, |v, disk| {
        mkdir("dir");
        (0..200).for_each(|n| put(format!("dir/{n:020}"), ""));
        v.cycle();
        assert_missing("dir/link");
        let _held = File::open("safe/witness").unwrap();
        // The names stay cached, but the blocks that the link changes have to be read again.
        run(&format!("blockdev --flushbufs {}", v.device));
        disk.fail(Failure::Reads);
        assert_fails(fs::hard_link("safe/witness", "dir/link"), Errno::IO);
    });
    v.mount();
    assert_missing("dir/link");
    assert_eq!(links("safe/witness"), 1);
}

/// Keeps the volume busy while `disaster` strikes. Every process must then meet an error.
fn strike_while_busy(v: &Volume, disaster: impl Fn()) {
    in_parallel(4, |n| {
        if n == 0 {
            sleep(Duration::from_millis(700));
            return disaster();
        }
        let mut turmoil = Turmoil::new(n as u64, MIB).allowing_old_bytes(v.target.classic());
        let errno = std::iter::repeat_with(|| turmoil.step()).flatten().next().unwrap();
        assert!([Errno::IO, Errno::ROFS, Errno::NODEV].contains(&errno), "{errno:?}");
    });
}

fn disk_dies_while_busy(v: &mut Volume) {
    on_fallible_disk(v, |v, disk| strike_while_busy(v, || disk.fail(Failure::Everything)));
}

fn usb_disk_is_pulled_while_busy(v: &mut Volume) {
    let Ok(device) = std::env::var("DISK1") else {
        v.skipped = Some("the guest has no second disk");
        return;
    };
    let sysfs = fs::canonicalize(device.replace("/dev/", "/sys/block/")).unwrap();
    let switch = sysfs.ancestors().map(|path| path.join("port/disable")).find(|path| path.exists());
    let switch: PathBuf = fs::canonicalize(switch.expect("$DISK1 is not a USB disk")).unwrap();
    v.on_device(&device, |v| {
        v.format(16 * MIB);
        plant_witness(v);
        strike_while_busy(v, || put(&switch, "1"));
        assert!(v.options().contains(&"shutdown".into()));
        v.unmount();
        run("rmmod cse451fs");
        run("insmod /guest/cse451fs.ko");
        put(&switch, "0");
        // Without power management, nothing else makes the hub look at its ports again.
        let hub = switch.ancestors().nth(3).unwrap().join("authorized");
        ["0", "1"].iter().for_each(|value| put(&hub, value));
        while File::open(&device).is_err() {
            sleep(Duration::from_millis(50));
        }
        assert_recovers(v);
    });
}
