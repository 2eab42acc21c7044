// SPDX-License-Identifier: GPL-2.0

//! Reading, writing and truncating, and the other ways that bytes enter and leave a file.

use std::io::{IoSlice, IoSliceMut, Read};
use std::process::Command;

use rustix::fs::{fadvise, Advice};
use rustix::io::{preadv2, ReadWriteFlags};
use rustix::pipe::{pipe, splice, SpliceFlags};
use rustix::process::{setrlimit, Resource, Rlimit};

use super::attributes::chmod;
use super::prelude::*;

cases![
    sizes_around_each_boundary,
    appends_grow_a_file_bytewise,
    holes_read_as_zeroes,
    a_tiny_file_that_was_lengthened_is_read_ahead if not_v1,
    far_offsets if not_v1,
    scattered_blocks if not_v1,
    truncation_leaves_no_old_bytes,
    new_blocks_show_no_old_bytes,
    random_operations_match_a_model,
    faulting_writes_keep_what_was_copied,
    size_limit_shortens_a_write,
    splice_and_its_kin if splices,
    programs_run,
];

/// Writes a file's pages back and drops them, so that the next access goes to the device.
pub(super) fn evict(file: &File) {
    file.sync_data().unwrap();
    fadvise(file, 0, None, Advice::DontNeed).unwrap();
}

fn sizes_around_each_boundary(v: &mut Volume) {
    let edges = [1, 64, 128, 256, 512, KIB, 4 * KIB, 7 * KIB, 13 * KIB, 32 * KIB, 263 * KIB, 519 * KIB];
    let sizes = edges.into_iter().flat_map(|edge| edge - 1..=edge + 1).map(|size| v.target.fit(size));
    let sizes: Vec<_> = sizes.collect();
    sizes.iter().for_each(|&size| put(format!("{size}"), pattern(size as u64, size)));
    v.cycle();
    sizes.iter().for_each(|&size| assert_holds(format!("{size}"), &pattern(size as u64, size)));
}

fn appends_grow_a_file_bytewise(v: &mut Volume) {
    let content = pattern(1, 9000);
    put("file", "");
    for (number, piece) in content.chunks(23).enumerate() {
        let mut file = File::options().append(true).open("file").unwrap();
        let (first, second) = piece.split_at(3);
        assert_eq!(file.write_vectored(&[IoSlice::new(first), IoSlice::new(second)]).unwrap(), piece.len());
        // Often at first, while the file outgrows its inode.
        if number < 20 || number % 50 == 0 {
            evict(&file);
        }
    }
    v.cycle();
    assert_holds("file", &content);
    assert_eq!(open("file").read_at(&mut [0; 8], 9000).unwrap(), 0);
}

fn holes_read_as_zeroes(v: &mut Volume) {
    let len = v.target.fit(2 * MIB);
    put("file", "");
    let before = v.space();
    let mut expected = vec![0; len];
    open("file").set_len(len as u64).unwrap();
    assert_holds("file", &expected);
    for offset in [len / 2 + 5, 3] {
        open("file").write_all_at(b"island", offset as u64).unwrap();
        expected[offset..][..6].copy_from_slice(b"island");
    }
    v.cycle();
    assert_holds("file", &expected);
    let used = before.free_blocks - v.space().free_blocks;
    assert!(used <= 6, "two small writes took {used} blocks");
}

fn a_tiny_file_that_was_lengthened_is_read_ahead(v: &mut Volume) {
    put("file", "tiny");
    v.cycle();
    let file = open("file");
    file.set_len(MIB).unwrap();
    fadvise(&file, MIB / 2, None, Advice::WillNeed).unwrap();
    // Holes need no device, so what has been read ahead is there at once.
    let mut page = [1; PAGE];
    let read = preadv2(&file, &mut [IoSliceMut::new(&mut page)], MIB / 2, ReadWriteFlags::NOWAIT);
    assert_eq!((read, page), (Ok(PAGE), [0; PAGE]));
    assert_holds("file", &[&b"tiny"[..], &vec![0; MIB as usize - 4]].concat());
}

fn far_offsets(v: &mut Volume) {
    // Where each level of Minix's pointer trees begins, and where 32 bits run out.
    let edges = [7, 263, 519, 1031, 65_799, 131_335, 262_144, 2 << 20, 4 << 20, 1 << 30].map(|kib| kib * KIB);
    let edges: Vec<_> = edges.into_iter().filter(|&edge| v.target.fit(edge + 100) as u64 > edge).collect();
    put("file", "");
    let before = v.space();
    for &edge in &edges {
        open("file").write_all_at(&pattern(edge, 200), edge - 100).unwrap();
    }
    for &edge in edges.iter().rev() {
        v.cycle();
        let file = open("file");
        assert_holds_at(&file, edge - 5100, &[&[0; 5000][..], &pattern(edge, 200)].concat());
        file.set_len(edge - 100).unwrap();
    }
    open("file").set_len(0).unwrap();
    assert_eq!(v.space(), before);
}

fn scattered_blocks(v: &mut Volume) {
    // Every other block, in random order: more extents than one tree node holds with 4 KiB blocks.
    let stride = 2 * v.target.block_size.max(PAGE as u64);
    let mut offsets: Vec<_> = (0..400).map(|n| n * stride).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut offsets);
    put("file", "");
    let before = v.space();
    let file = open("file");
    offsets.iter().for_each(|&offset| file.write_all_at(&pattern(offset, 100), offset).unwrap());
    drop(file);
    for kept in [400, 150, 3] {
        open("file").set_len(kept * stride).unwrap();
        v.cycle();
        let file = open("file");
        for offset in (0..kept).map(|n| n * stride) {
            assert_holds_at(&file, offset, &[pattern(offset, 100), vec![0; 100]].concat());
        }
    }
    open("file").set_len(0).unwrap();
    assert_eq!(v.space(), before);
}

fn truncation_leaves_no_old_bytes(v: &mut Volume) {
    let mut expected = Vec::new();
    for (len, kept) in [(50, 10), (12_000, 0), (12_000, 20), (12_000, 1024), (12_000, 4097), (12_000, 11_999)]
    {
        for written_back in [false, true] {
            let name = format!("{len}-{kept}-{written_back}");
            put(&name, pattern(1, len));
            let file = open(&name);
            if written_back {
                evict(&file);
            }
            file.set_len(kept as u64).unwrap();
            // A file grows again by a write or by a truncation.
            if written_back {
                file.write_all_at(&[0], 12_999).unwrap();
            } else {
                file.set_len(13_000).unwrap();
            }
            let mut content = pattern(1, kept);
            content.resize(13_000, 0);
            assert_holds(&name, &content);
            expected.push((name, content));
        }
    }
    v.cycle();
    expected.iter().for_each(|(name, content)| assert_holds(name, content));
}

fn new_blocks_show_no_old_bytes(v: &mut Volume) {
    v.format_small();
    mkdir("old");
    super::space::fill(v, "old");
    v.sync();
    fs::remove_dir_all("old").unwrap();
    v.cycle();
    let len = v.target.fit(100 * KIB);
    let mut expected = vec![0; len];
    let file = open("file");
    for offset in (700..len).step_by(5000) {
        file.write_all_at(b"x", offset as u64).unwrap();
        expected[offset] = b'x';
    }
    evict(&file);
    file.set_len(len as u64).unwrap();
    drop(file);
    v.cycle();
    assert_holds("file", &expected);
}

fn random_operations_match_a_model(v: &mut Volume) {
    let mut random = fastrand::Rng::with_seed(451);
    for limit in [400, v.target.fit(300 * KIB)] {
        let name = format!("{limit}");
        let file = open(&name);
        let mut model = Vec::new();
        for step in 0..300 {
            let start = random.usize(..limit);
            let end = limit.min(start + 1 + random.usize(..limit / 5));
            let bytes = pattern(step, end - start);
            match random.u32(..10) {
                0..3 => {
                    file.write_all_at(&bytes, start as u64).unwrap();
                    model.resize(model.len().max(end), 0);
                    model[start..end].copy_from_slice(&bytes);
                }
                3..5 if end <= model.len() => {
                    Mapping::shared(&file, end).store(start, &bytes);
                    model[start..end].copy_from_slice(&bytes);
                }
                5 | 6 => {
                    file.set_len(start as u64).unwrap();
                    model.resize(start, 0);
                }
                7 => evict(&file),
                _ => assert_same(&format!("step {step} on {name}"), &fs::read(&name).unwrap(), &model),
            }
        }
        drop(file);
        v.cycle();
        assert_holds(&name, &model);
    }
}

fn faulting_writes_keep_what_was_copied(v: &mut Volume) {
    // Two pages can be read. The third is past the end of the file, and faults.
    put("source", pattern(1, 2 * PAGE));
    let source = open("source");
    let buffer = Mapping::shared(&source, 3 * PAGE);
    let file = open("file");
    let before = v.space();
    assert_fails(buffer.write_to(2 * PAGE, &file, 5000), Errno::FAULT);
    // Linux may grow the file as far as the offset, but no further.
    assert_holds("file", &vec![0; stat("file").len().min(5000) as usize]);
    file.set_len(0).unwrap();
    assert_eq!(v.space(), before);

    let written = buffer.write_to(0, &file, 100).unwrap();
    assert!((1..=2 * PAGE).contains(&written), "{written} bytes written");
    let mut expected = [vec![0; 100], pattern(1, written)].concat();
    assert_holds("file", &expected);
    file.set_len(13_000).unwrap();
    expected.resize(13_000, 0);

    // The fault is on a page of the very file that is being written.
    evict(&source);
    let own = Mapping::shared(&source, PAGE);
    assert_eq!(own.write_to(0, &source, 0).unwrap(), PAGE);
    drop((own, buffer, source, file));
    v.cycle();
    assert_holds("file", &expected);
    assert_holds("source", &pattern(1, 2 * PAGE));
}

fn size_limit_shortens_a_write(_: &mut Volume) {
    in_parallel(1, |_| {
        // SAFETY: Ignoring a signal installs no handler.
        unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
        setrlimit(Resource::Fsize, Rlimit { current: Some(5000), maximum: Some(5000) }).unwrap();
        let mut file = open("file");
        assert_eq!(file.write(&pattern(1, 9000)).unwrap(), 5000);
        assert_fails(file.write(b"x"), Errno::FBIG);
        assert_fails(file.set_len(5001), Errno::FBIG);
    });
    assert_holds("file", &pattern(1, 5000));
}

fn splice_and_its_kin(v: &mut Volume) {
    let content = pattern(1, 12_000);
    put("source", &content);
    v.cycle();
    let source = open("source");
    let (reader, writer) = pipe().unwrap();
    assert_eq!(splice(&source, Some(&mut 100), &writer, None, 20_000, SpliceFlags::empty()), Ok(11_900));
    let mut piped = vec![0; 11_900];
    File::from(reader).read_exact(&mut piped).unwrap();
    assert_same("spliced to a pipe", &piped, &content[100..]);

    assert_eq!(rustix::fs::sendfile(open("sent"), &source, Some(&mut 0), 12_000), Ok(12_000));
    assert_eq!(rustix::fs::copy_file_range(&source, Some(&mut 7), open("copied"), None, 9000), Ok(9000));
    drop(source);
    v.cycle();
    assert_holds("sent", &content);
    assert_holds("copied", &content[7..9007]);
}

/// A program small enough for every format. Its code, on its third page, exits with 42.
fn tiny_program() -> Vec<u8> {
    const BASE: u64 = 0x40_0000;
    const CODE: &[u8] = b"\xb8\x3c\0\0\0\xbf\x2a\0\0\0\x0f\x05";
    let (entry, len) = (2 * PAGE as u64, (2 * PAGE + CODE.len()) as u64);
    // The ELF header and one program header, as eight-byte words.
    let header = [0x0001_0102_464c_457f, 0, 0x0001_003e_0002, BASE + entry, 64, 0, 0x0038_0040 << 32, 1];
    let segment = [0x0005_0000_0001, 0, BASE, BASE, len, len, PAGE as u64];
    let mut program: Vec<u8> = header.into_iter().chain(segment).flat_map(u64::to_le_bytes).collect();
    program.resize(2 * PAGE, 0);
    [&program, CODE].concat()
}

fn programs_run(v: &mut Volume) {
    put("program", tiny_program());
    put("script", "#!/mnt/program\n");
    assert_fails(Command::new("./program").status(), Errno::ACCESS);
    chmod("program", 0o755);
    chmod("script", 0o755);
    assert_eq!(Command::new("./program").status().unwrap().code(), Some(42));
    v.cycle();
    assert_eq!(Command::new("./script").status().unwrap().code(), Some(42));
}
