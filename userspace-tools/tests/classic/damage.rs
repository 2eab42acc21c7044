// SPDX-License-Identifier: GPL-2.0

//! The engine meets damage with an error.

use disk::classic::{Options, Record, ROOT};
use disk::{Engine, Error, Format, Ino, Kind};

use crate::fixture::{attributes, is_damage, variants, Disk, FORMATS};

#[test]
fn a_directory_block_of_zeros_or_junk_is_an_error() {
    for disk in variants().map(Disk::populated) {
        let many = disk.ino("/many");
        for (block, byte) in (0..3).flat_map(|block| [(block, 0), (block, 0xa5)]) {
            let disk = disk.copy();
            disk.edit_block(disk.record("/many").pointers[block], |bytes| bytes.fill(byte));
            assert!(is_damage(disk.view().list(many)), "block {block} of {:?}", disk.layout);
            assert!(is_damage(disk.view().lookup(many, b"absent")));
        }
        disk.edit("/many", |record| record.pointers[1] = 0);
        assert!(is_damage(disk.view().list(many)));
    }
}

#[test]
fn an_impossible_entry_is_an_error() {
    for disk in FORMATS.map(|format| Disk::populated(Options::new(format))) {
        for (ino, name) in [(60_000, "x"), (2, ""), (2, "../x"), (2, "..")] {
            let disk = disk.copy();
            disk.set_entry("/", 3, Ino(ino), name);
            assert!(is_damage(disk.view().list(ROOT)), "{name:?}");
        }
        // Only v1 gives a blank entry a meaning.
        disk.set_entry("/", 3, Ino(0), "");
        assert_eq!(is_damage(disk.view().list(ROOT)), disk.layout.dialect.format == Format::V1);
    }
}

#[test]
fn an_impossible_inode_is_not_loaded() {
    type Change = fn(&mut Record);
    let cases: [(&str, Change); 9] = [
        ("/small", |record| record.mode = 0o170644),
        ("/small", |record| record.links = 0),
        ("/small", |record| record.pointers[0] = 1),
        ("/small", |record| record.pointers[8] = 600),
        ("/a", |record| record.size += 1),
        ("/a", |record| record.size = 0),
        ("/a", |record| record.size = 1 << 24),
        ("/symlink", |record| record.size = 5000),
        ("/", |record| record.mode = 0o100755),
    ];
    for disk in FORMATS.map(|format| Disk::populated(Options::new(format))) {
        for (path, change) in cases {
            let (disk, ino) = (disk.copy(), disk.ino(path));
            disk.edit(path, change);
            assert!(matches!(disk.engine().load(ino), Err(Error::Damaged(_))), "{path}");
            assert_eq!(disk.engine().load_untrusted(ino).unwrap_err(), Error::Stale);
        }
        for ino in [0, 100, u64::MAX].map(Ino) {
            assert!(matches!(disk.engine().load(ino), Err(Error::Damaged(_))));
            assert_eq!(disk.engine().load_untrusted(ino).unwrap_err(), Error::Stale);
        }
        disk.edit_block(disk.record("/symlink").pointers[0], |bytes| bytes.fill(0));
        assert!(is_damage(disk.view().read_link(disk.ino("/symlink"))));
    }
}

#[test]
fn maps_that_contradict_the_inodes_are_noticed() {
    for disk in FORMATS.map(|format| Disk::populated(Options::new(format))) {
        let copy = disk.copy();
        copy.flip(disk.layout.block_map, disk.record("/a/large").pointers[3]);
        assert!(is_damage(copy.mount().unlink(disk.ino("/a"), b"large")));

        disk.flip(disk.layout.inode_map, disk.ino("/small"));
        assert!(is_damage(disk.mount().create(ROOT, b"new", &attributes(Kind::File))));
    }
}

#[test]
fn an_indirect_block_cannot_lead_into_metadata_or_round_in_circles() {
    let disk = Disk::populated(Options::new(Format::Minix3));
    let (large, table) = (disk.ino("/a/large"), disk.record("/a/large").pointers[7]);
    let fill = |value: u32| {
        disk.edit_block(table, |bytes| {
            bytes.chunks_mut(4).for_each(|slot| slot.copy_from_slice(&value.to_le_bytes()))
        });
    };
    fill(4);
    assert!(is_damage(disk.view().read(large, 8 << 10, &mut [0])));
    fill(table);
    disk.edit("/a/large", |record| record.pointers.swap(7, 9));
    assert!(is_damage(disk.mount().truncate(large, 0)));
}
