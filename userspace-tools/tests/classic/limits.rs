// SPDX-License-Identifier: GPL-2.0

//! Each limit gives its error and leaks nothing, and space is counted exactly.

use cse451fs_tools::files::Changes;
use disk::classic::{Options, ROOT};
use disk::{
    Attributes, Engine, Error, FileBlock, Format, Funding, Ino, Kind, Span, Target, Transaction, Work,
};

use crate::fixture::{attributes, make, pattern, put, variants, Disk, Mounted, FORMATS, KIB, MIB};

/// Asserts that `attempt` gives `error` and takes nothing.
#[track_caller]
fn refused<T>(
    files: &mut Mounted,
    error: Error,
    attempt: impl FnOnce(&mut Mounted) -> cse451fs_tools::files::Result<T>,
) {
    let before = files.usage();
    assert_eq!(attempt(files).err(), Some(error.into()));
    assert_eq!(files.usage(), before);
}

#[test]
fn a_file_reaches_every_level_and_the_last_byte() {
    for options in variants() {
        let disk = Disk::new(options, MIB);
        let empty = disk.view().usage();
        let limit = disk.view().limits().file_size;
        let expected = match options.format {
            Format::V1 => 13 * KIB,
            Format::Minix1 => 268_966_912,
            _ => (1 << 31) - 1,
        };
        assert_eq!(limit, expected);
        let edges =
            disk.layout.roots().skip(1).map(|(_, span)| (span.start.0 << disk.layout.block_bits()) - 50);
        let offsets: Vec<u64> = edges.filter(|&offset| offset < limit).chain([limit - 100]).collect();

        let file = disk.change(|files| {
            let file = make(files, "/sparse", Kind::File);
            offsets.iter().for_each(|&offset| files.write_all(file, offset, &pattern(offset, 100)).unwrap());
            refused(files, Error::FileTooBig, |files| files.write(file, limit, b"x"));
            refused(files, Error::FileTooBig, |files| files.truncate(file, limit + 1));
            assert_eq!(files.stat(file).unwrap().blocks, empty.free_blocks - files.usage().free_blocks);
            file
        });
        disk.assert_clean();
        disk.change(|files| {
            for &offset in offsets.iter().rev() {
                let mut bytes = [1; 101];
                assert_eq!(files.read(file, offset - 1, &mut bytes), Ok(101));
                assert_eq!((bytes[0], &bytes[1..]), (0, &*pattern(offset, 100)));
                files.truncate(file, offset).unwrap();
            }
            files.unlink(ROOT, b"sparse").unwrap();
            assert_eq!(files.usage(), empty);
        });
    }
}

#[test]
fn names_targets_owners_and_devices_that_do_not_fit_are_refused() {
    for options in variants() {
        let disk = Disk::new(options, MIB);
        let limits = *disk.view().limits();
        let name = |extra| vec![b'n'; limits.name_len as usize + extra];
        let target = |extra| vec![b't'; limits.target_len as usize + extra];
        let (file, link) = (attributes(Kind::File), attributes(Kind::Symlink));
        let (major, minor) = if options.format == Format::V1 { (4095, (1 << 20) - 1) } else { (255, 255) };
        let largest = Attributes {
            uid: limits.uid,
            gid: limits.gid,
            device: (major, minor),
            ..attributes(Kind::BlockDevice)
        };

        let (symlink, device) = disk.change(|files| {
            refused(files, Error::NameTooLong, |files| files.create(ROOT, &name(1), &file));
            refused(files, Error::NameTooLong, |files| files.symlink(ROOT, b"x", &link, &target(1)));
            for attributes in [
                Attributes { uid: limits.uid + 1, ..largest },
                Attributes { gid: limits.gid + 1, ..largest },
                Attributes { device: (major + 1, 0), ..largest },
                Attributes { device: (0, minor + 1), ..largest },
            ] {
                refused(files, Error::Overflow, |files| files.create(ROOT, b"x", &attributes));
            }
            let chown = Changes { gid: Some(limits.gid + 1), ..Changes::default() };
            refused(files, Error::Overflow, |files| files.set_attributes(ROOT, &chown));
            (
                files.symlink(ROOT, &name(0), &link, &target(0)).unwrap(),
                files.create(ROOT, b"x", &largest).unwrap(),
            )
        });
        let files = disk.view();
        assert_eq!((files.lookup(ROOT, &name(0)), files.read_link(symlink)), (Ok(symlink), Ok(target(0))));
        let found = files.stat(device).unwrap();
        assert_eq!((found.uid, found.gid, found.device), (largest.uid, largest.gid, largest.device));
        disk.assert_clean();
    }
}

#[test]
fn names_that_start_or_end_alike_are_told_apart() {
    for options in variants() {
        let disk = Disk::new(options, MIB);
        let lengths = 1..=disk.layout.entries.name_len();
        let names: Vec<String> =
            lengths.flat_map(|len| ["a".repeat(len), format!("{:a<len$}", "b")]).collect();
        let inos: Vec<Ino> = disk
            .change(|files| names.iter().map(|name| make(files, &format!("/{name}"), Kind::File)).collect());
        disk.set_entry("/", 2, inos[0], "a\0leftovers");
        let files = disk.view();
        names
            .iter()
            .zip(inos)
            .for_each(|(name, ino)| assert_eq!(files.lookup(ROOT, name.as_bytes()), Ok(ino)));
    }
}

#[test]
fn link_counts_stop_where_linux_stops() {
    for (format, most) in FORMATS.into_iter().zip([65535, 250, 65530, 65530]) {
        let disk = Disk::populated(Options::new(format));
        disk.edit("/small", |record| record.links = most - 1);
        disk.edit("/a", |record| record.links = most - 1);
        let (file, dir) = (disk.ino("/small"), disk.ino("/a"));
        disk.change(|files| {
            files.link(file, ROOT, b"last").unwrap();
            refused(files, Error::TooManyLinks, |files| files.link(file, ROOT, b"more"));
            make(files, "/a/last", Kind::Directory);
            refused(files, Error::TooManyLinks, |files| {
                files.create(dir, b"more", &attributes(Kind::Directory))
            });
        });
    }
}

#[test]
fn a_directory_that_was_filled_and_emptied_gives_its_blocks_back() {
    for options in variants() {
        let disk = Disk::new(options, 8 * MIB);
        disk.change(|files| {
            let empty = files.usage();
            (0..414).for_each(|n| _ = make(files, &format!("/{n}"), Kind::File));
            if options.format == Format::V1 {
                refused(files, Error::NoSpace, |files| {
                    files.create(ROOT, b"x", &attributes(Kind::Directory))
                });
            }
            let mut order: Vec<u32> = (0..414).collect();
            fastrand::Rng::with_seed(1).shuffle(&mut order);
            order.iter().for_each(|n| files.unlink(ROOT, n.to_string().as_bytes()).unwrap());
            assert_eq!(files.usage(), empty);
        });
        disk.assert_clean();
    }
}

#[test]
fn a_chain_of_indirect_blocks_is_made_whole_or_not_at_all() {
    let disk = Disk::new(Options::new(Format::Minix3), 100 * KIB);
    disk.change(|files| {
        let file = make(files, "/file", Kind::File);
        let free = files.usage().free_blocks;
        for left in 0..4 {
            files.engine().reserve(free - left, Funding::Available).unwrap();
            refused(files, Error::NoSpace, |files| files.write(file, 1 << 30, b"x"));
            files.engine().unreserve(free - left);
        }
        files.engine().reserve(free - 4, Funding::Available).unwrap();
        files.write_all(file, 1 << 30, b"x").unwrap();
        assert_eq!(files.engine().reserve(1, Funding::Available), Err(Error::NoSpace));
        refused(files, Error::NoSpace, |files| files.symlink(ROOT, b"x", &attributes(Kind::Symlink), b"y"));
    });
    disk.assert_clean();
}

#[test]
fn the_footprint_is_what_filling_a_hole_takes_and_runs_are_long() {
    let mut random = fastrand::Rng::with_seed(1);
    for options in variants().filter(|options| options.format != Format::V1) {
        let disk = Disk::new(options, 32 * MIB);
        let ino = disk.change(|files| make(files, "/file", Kind::File));
        let engine = disk.engine();
        let (empty, mut file) = (engine.usage(), engine.load(ino).unwrap());
        let end = disk.layout.blocks_for(engine.limits().file_size);
        let edges: Vec<u64> =
            disk.layout.roots().map(|(_, span)| span.start.0).filter(|&at| at < end).collect();
        let tx = engine.begin(Work::Map).unwrap();
        for _ in 0..40 {
            let start =
                (random.choice(&edges).unwrap() + random.u64(..600)).saturating_sub(random.u64(..600));
            let span = Span::new(FileBlock(start), random.u64(1..1500));
            engine.reserve(engine.footprint(span), Funding::Available).unwrap();
            let (mut rest, mut runs) = (span, 0);
            while !rest.is_empty() {
                let run = engine.allocate(&tx, &mut file, rest, Funding::Reserved).unwrap();
                assert_eq!(engine.map(&file, Span::new(rest.start, run.len)), Ok(run));
                (rest.start, runs) = (rest.start.plus(run.len), runs + 1);
            }
            engine.unreserve(engine.footprint(span));
            assert!(runs <= span.len() / 256 + 5, "{runs} runs for {span:?}");
            assert_eq!(empty.free_blocks - engine.usage().free_blocks, engine.footprint(span), "{span:?}");
            let after = engine.map(&file, Span::onwards(span.end)).unwrap();
            assert!(after.target == Target::Hole && after.len > 10_000, "{after:?}");

            // Two pieces, in either order, leave no empty indirect block behind.
            let middle = span.start.plus(random.u64(..span.len()));
            let mut pieces = [Span { end: middle, ..span }, Span { start: middle, ..span }];
            random.shuffle(&mut pieces);
            pieces.into_iter().for_each(|piece| _ = engine.unmap(&tx, &mut file, piece).unwrap());
            assert_eq!(engine.usage(), empty);
        }
        tx.end().unwrap();
    }
}

#[test]
fn names_asked_for_in_order_cost_a_few_blocks_each_in_a_large_directory() {
    let disk = Disk::new(Options::new(Format::Minix3), MIB);
    let file = disk.change(|files| put(files, "/file", b""));
    let engine = disk.engine();
    let mut root = engine.load(ROOT).unwrap();
    let entry = disk::Entry { ino: file, kind: None };
    let tx = engine.begin(Work::Name).unwrap();
    for step in 0..3 {
        let before = engine.device().counts().lookups;
        for name in (0..5000).map(|n| n.to_string().into_bytes()) {
            match step {
                0 => engine.add_entry(&tx, &mut root, &name, entry).unwrap(),
                1 => assert_eq!(engine.lookup(&root, &name), Ok(Some(entry))),
                _ => engine.change_entry(&tx, &mut root, &name, file, None).unwrap(),
            }
        }
        assert!(engine.device().counts().lookups - before < 4 * 5000, "step {step}");
    }
}
