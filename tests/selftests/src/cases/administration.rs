// SPDX-License-Identifier: GPL-2.0

//! What is asked of a whole volume: its label and UUID, trimming, freezing and shutting down.

use std::time::Duration;

use super::prelude::*;

cases![
    label_and_uuid_are_kept if default_format,
    trimming_discards_only_free_space if journaled,
    frozen_volume_is_whole_and_holds_writers if features,
    shutdown_saves_what_it_is_asked_to if features,
    only_root_administers if features,
];

fn label_and_uuid_are_kept(v: &mut Volume) {
    v.unmount();
    run(&format!("{} -L first -U 00010203-0405-0607-0809-0a0b0c0d0e0f {} 32M", v.target.mkfs, v.device));
    v.mount();
    assert_eq!((label(), uuid()), ("first".into(), (0..16).collect()));
    for new in ["l".repeat(64), String::new(), "second".into()] {
        set_label(&new).unwrap();
        assert_fails(set_label(&"l".repeat(65)), Errno::INVAL);
        v.cycle();
        assert_eq!(label(), new);
    }
    v.mount_with(MountFlags::RDONLY, "");
    assert_fails(set_label("third"), Errno::ROFS);
}

fn trimming_discards_only_free_space(v: &mut Volume) {
    let device = Loop::blank(v.size, "");
    v.on_device(&device.0, |v| {
        v.format(v.size);
        put("removed", pattern(1, 8 * MIB as usize));
        put("kept", pattern(2, MIB as usize));
        v.sync();
        fs::remove_file("removed").unwrap();
        let (free, stored) = (v.space().free_blocks * v.target.block_size, stat(IMAGE).blocks() * 512);
        assert_fails(trim(v.size, MIB), Errno::INVAL);
        assert_fails(trim(0, 1), Errno::INVAL);
        let trimmed = trim(0, u64::MAX).unwrap();
        assert!((free * 9 / 10..v.size).contains(&trimmed), "{trimmed} of {free} bytes");
        assert!(stat(IMAGE).blocks() * 512 <= stored - 7 * MIB, "the image kept the removed file");
        v.cycle();
        assert_holds("kept", &pattern(2, MIB as usize));
        v.verify();
    });
}

fn frozen_volume_is_whole_and_holds_writers(v: &mut Volume) {
    v.format_small();
    put("before", pattern(1, 100_000));
    assert_fails(thaw(), Errno::INVAL);
    freeze().unwrap();
    let writes = requests(&v.device).writes;
    let writer = Child::spawn(|| put("during", "written after the thaw"));
    std::thread::sleep(Duration::from_millis(300));
    let (again, image, read) = (freeze(), v.image(), fs::read("before"));
    let written = requests(&v.device).writes - writes;
    thaw().unwrap();
    assert!(writer.wait().success());
    assert_fails(again, Errno::BUSY);
    assert_eq!((written, read.unwrap()), (0, pattern(1, 100_000)));
    assert_holds("during", b"written after the thaw");

    // A snapshot is read-only, so it must need no replay.
    let snapshot = Loop::holding(&image, "--read-only");
    v.on_device(&snapshot.0, |v| {
        v.mount_with(MountFlags::RDONLY, "");
        assert_holds("before", &pattern(1, 100_000));
        assert_missing("during");
        v.unmount();
        v.verify();
    });
}

fn shutdown_saves_what_it_is_asked_to(v: &mut Volume) {
    for save in [Save::Everything, Save::Journal, Save::Nothing] {
        let name = format!("{save:?}");
        v.mount_with(MountFlags::empty(), "commit=600");
        v.sync();
        let file = open(&name);
        file.write_all_at(&pattern(1, 9000), 0).unwrap();
        shut_down(save).unwrap();
        assert_fails(file.write_all_at(b"late", 0), Errno::IO);
        assert!(file.sync_all().is_err() && fs::create_dir("late").is_err());
        drop(file);
        v.cycle();
        assert_eq!(fs::exists(&name).unwrap(), save != Save::Nothing, "{name}");
    }
    assert_holds("Everything", &pattern(1, 9000));
    v.log.drain();
}

fn only_root_administers(_: &mut Volume) {
    as_user(1000, 1000, || {
        assert_eq!(label(), "");
        for result in [set_label("mine"), trim(0, u64::MAX).map(drop), freeze(), shut_down(Save::Nothing)] {
            assert_fails(result, Errno::PERM);
        }
    });
}
