// SPDX-License-Identifier: GPL-2.0

//! Large files and directories. These need a disk of 8 GiB, and minutes.

use super::prelude::*;

cases![
    sparse_file_of_a_tebibyte if journaled,
    directory_of_100_000_entries if journaled,
    most_links if our_classic,
    file_of_five_gibibytes if journaled,
];

const GIB: u64 = 1 << 30;

fn sparse_file_of_a_tebibyte(v: &mut Volume) {
    const SIZE: u64 = 1 << 40;
    let islands = || (0..=256).map(|n| (n * 4 * GIB).saturating_sub(5000).min(SIZE - 10_000));
    v.format(GIB);
    let before = v.space();
    let file = open("sparse");
    islands().for_each(|offset| file.write_all_at(&pattern_at(1, offset, 10_000), offset).unwrap());
    drop(file);
    v.verify();
    v.mount();
    assert_eq!(stat("sparse").len(), SIZE);
    assert!(stat("sparse").blocks() * 512 < 32 * MIB);
    let file = open("sparse");
    for offset in islands() {
        assert_holds_at(&file, offset, &pattern_at(1, offset, 10_000));
        assert_holds_at(&file, (offset + GIB) % SIZE, &[0; 10_000]);
    }
    drop(file);
    fs::remove_file("sparse").unwrap();
    assert_eq!(v.space(), before);
}

fn directory_of_100_000_entries(v: &mut Volume) {
    v.format(2 * GIB);
    let before = v.space();
    let names: Vec<_> = (0..100_000).map(|n| format!("entry-{n:06}")).collect();
    let path = |name: &str| format!("dir/{name}");
    mkdir("dir");
    names.iter().for_each(|name| put(path(name), ""));
    v.verify();

    v.mount();
    let read_before = bytes_read(&v.device);
    stat(path(&names[54_321]));
    assert_missing(path("absent"));
    let read = bytes_read(&v.device) - read_before;
    assert!(read <= 100 * v.target.block_size.max(4 * KIB), "two lookups read {read} bytes");
    assert!(list("dir") == names, "the listing differs from what was made");
    names.iter().for_each(|name| fs::remove_file(path(name)).unwrap());
    fs::remove_dir("dir").unwrap();
    assert_eq!(v.space(), before);
}

fn most_links(v: &mut Volume) {
    // Spread over directories, which are searched from end to end.
    let path = |n: u64| format!("{}/{}/{n}", n / 30_000, n / 200);
    put("file", "x");
    let mut count = 1;
    let refusal = loop {
        fs::create_dir_all(path(count).rsplit_once('/').unwrap().0).unwrap();
        match errno(fs::hard_link("file", path(count))) {
            None => count += 1,
            Some(errno) => break errno,
        }
    };
    assert_eq!(refusal, Errno::MLINK);
    assert!(count >= v.target.links.unwrap_or(65_530), "only {count} links");
    v.cycle();
    assert_eq!(links("file"), count);
    // fsck.minix counts no further than 255.
    (250..count).for_each(|n| fs::remove_file(path(n)).unwrap());
}

fn file_of_five_gibibytes(v: &mut Volume) {
    let pieces =
        || (0..5 * GIB).step_by(MIB as usize).map(|offset| (offset, pattern_at(1, offset, MIB as usize)));
    v.format(8 * GIB);
    let before = v.space();
    let mut file = open("large");
    pieces().for_each(|(_, piece)| file.write_all(&piece).unwrap());
    drop(file);
    v.verify();
    v.mount();
    assert_eq!(stat("large").len(), 5 * GIB);
    let file = open("large");
    pieces().for_each(|(offset, piece)| assert_holds_at(&file, offset, &piece));
    drop(file);
    fs::remove_file("large").unwrap();
    assert_eq!(v.space(), before);
}
