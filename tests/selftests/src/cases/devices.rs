// SPDX-License-Identifier: GPL-2.0

//! mkfs and fsck on block devices of every kind.

use super::prelude::*;

cases![
    random_bytes_do_not_matter,
    size_comes_from_a_loop_device if ours,
    partition_keeps_to_itself if default_format,
    usb_disk if ours,
    large_sectors if ours,
    default_blocks_suit_large_sectors if default_format,
    mounted_device_is_refused if ours,
    other_filesystem_needs_force if default_format,
];

/// Formats the whole of `device`, which has `size` bytes, and uses it.
fn format_and_use(v: &mut Volume, device: &str, size: u64) {
    v.on_device(device, |v| {
        run(&format!("{} {device}", v.target.mkfs));
        v.mount();
        let found = rustix::fs::statvfs(".").unwrap();
        let usable = found.f_blocks * found.f_frsize;
        assert!((size / 4..=size).contains(&usable), "{usable} bytes on a device of {size}");
        mkdir("dir");
        put("dir/file", pattern(1, v.target.fit(300 * KIB)));
        v.verify();
    });
}

fn random_bytes_do_not_matter(v: &mut Volume) {
    let mut noise = vec![0; v.target.small_size as usize];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    v.unmount();
    write_device(&v.device, 0, &noise);
    v.format_small();
    for dir in 0..8 {
        mkdir(format!("{dir}"));
        (0..20).for_each(|n| put(format!("{dir}/{n}"), pattern(n, n as usize * 100)));
    }
    mkdir("rest");
    super::space::fill(v, "rest");
}

fn size_comes_from_a_loop_device(v: &mut Volume) {
    // Not a whole number of blocks.
    let size = v.target.small_size + 512;
    format_and_use(v, &Loop::blank(size, "").0, size);
}

fn partition_keeps_to_itself(v: &mut Volume) {
    const SIZE: u64 = 16 * MIB;
    let mut image = pattern(1, (SIZE + 2 * MIB) as usize);
    let [start, sectors] = [MIB, SIZE].map(|bytes| ((bytes / 512) as u32).to_le_bytes());
    image[0x1be..0x1fe].fill(0);
    image[0x1be..][..16].copy_from_slice(&[[0; 4], [0x83, 0, 0, 0], start, sectors].concat());
    image[0x1fe..0x200].copy_from_slice(&[0x55, 0xaa]);
    let disk = Loop::holding(&image, "--partscan");
    let partition = format!("{}p1", disk.0);

    let (code, output) = command(&format!("mkfs.cse451fs {}", disk.0));
    assert!(code != 0 && output.contains("partition table"), "{output}");
    format_and_use(v, &partition, SIZE);
    v.on_device(&partition, |v| {
        v.mount();
        assert_ne!(
            command(&format!("mkfs.cse451fs -f {}", disk.0)).0,
            0,
            "formatted over a mounted partition"
        );
    });
    let found = fs::read(IMAGE).unwrap();
    for outside in [0..MIB as usize, (MIB + SIZE) as usize..image.len()] {
        assert_same("outside the partition", &found[outside.clone()], &image[outside]);
    }
}

fn usb_disk(v: &mut Volume) {
    let Ok(device) = std::env::var("DISK1") else {
        v.skipped = Some("the guest has no second disk");
        return;
    };
    let sysfs = fs::canonicalize(device.replace("/dev/", "/sys/block/")).unwrap();
    assert!(sysfs.to_string_lossy().contains("/usb"), "$DISK1 is not a USB disk");
    let sectors: u64 = fs::read_to_string(sysfs.join("size")).unwrap().trim().parse().unwrap();
    format_and_use(v, &device, sectors * 512);
}

fn large_sectors(v: &mut Volume) {
    v.format_small();
    v.unmount();
    let device = Loop::holding(&v.image(), "--sector-size 4096");
    if v.target.block_size >= 4 * KIB {
        return format_and_use(v, &device.0, v.size);
    }
    v.on_device(&device.0, |v| {
        assert_fails(v.try_mount(MountFlags::empty(), ""), Errno::INVAL);
        v.log.expect(&["cse451fs", "sector"]);
    });
    let (code, output) = command(&format!("{} {}", v.target.mkfs, device.0));
    // Of the classic formats, only this one lets mkfs choose larger blocks. fsck.minix cannot read them.
    if v.target.name == "minix3" {
        assert_eq!(code, 0, "{output}");
        v.on_device(&device.0, |v| {
            v.mount();
            put("file", pattern(1, 90_000));
            v.cycle();
            assert_holds("file", &pattern(1, 90_000));
        });
        run(&format!("fsck.cse451fs -fn {}", device.0));
        return;
    }
    let format = v.target.name.split('-').next().unwrap();
    assert!(code != 0 && output.contains("4096") && (v.target.v2() || output.contains(format)), "{output}");
}

fn default_blocks_suit_large_sectors(v: &mut Volume) {
    // A device this small would otherwise get 1 KiB blocks.
    let device = Loop::blank(8 * MIB, "--sector-size 4096");
    run(&format!("mkfs.cse451fs -q {}", device.0));
    v.on_device(&device.0, |v| {
        v.mount();
        put("file", pattern(1, 9000));
        v.verify();
    });
}

fn mounted_device_is_refused(v: &mut Volume) {
    put("file", "kept");
    for flags in [MountFlags::empty(), MountFlags::RDONLY] {
        v.mount_with(flags, "");
        for program in [v.target.mkfs, "fsck.cse451fs -fy"] {
            let (code, output) = command(&format!("{program} {}", v.device));
            assert!(code != 0 && output.contains("mounted"), "`{program}` exited with {code}: {output}");
        }
    }
    v.cycle();
    assert_holds("file", b"kept");
}

fn other_filesystem_needs_force(v: &mut Volume) {
    let device = Loop::blank(16 * MIB, "");
    run(&format!("mkfs.ext4 -q {}", device.0));
    let (code, output) = command(&format!("mkfs.cse451fs {}", device.0));
    assert!(code != 0 && output.contains("ext4"), "{output}");
    assert_ne!(command(&format!("fsck.cse451fs -y {}", device.0)).0, 0);
    run(&format!("e2fsck -fn {}", device.0));
    format_and_use(v, &device.0, 16 * MIB);
    assert_eq!(command(&format!("blkid -p {}", device.0)).1, "");
}
