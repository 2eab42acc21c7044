// SPDX-License-Identifier: GPL-2.0

//! Memory, overlays and image files.

use std::io::ErrorKind;

use cse451fs_tools::{Access, Image, Memory, Overlay, Storage};

use crate::read;

#[test]
fn an_overlay_keeps_changes_until_they_are_applied() {
    const SIZE: usize = 30_001;
    let base = Memory::filled(SIZE as u64, 7);
    let overlay = Overlay::new(base.clone());
    overlay.write_at(5, &[7; 5000]).unwrap();
    assert!(!overlay.is_changed());

    let (mut rng, mut expected) = (fastrand::Rng::with_seed(1), vec![7; SIZE]);
    for _ in 0..300 {
        let start = rng.usize(..=SIZE);
        let bytes = &mut expected[start..SIZE.min(start + rng.usize(..9000))];
        assert_eq!(read(&overlay, start as u64, bytes.len()), bytes);
        if rng.u8(..5) == 0 {
            bytes.fill(0);
            overlay.zero(start as u64, bytes.len() as u64).unwrap();
        } else {
            rng.fill(bytes);
            overlay.write_at(start as u64, bytes).unwrap();
        }
    }
    let before = base.snapshot();
    overlay.apply().unwrap();
    assert_eq!(read(&*base, 0, SIZE), expected);
    assert_eq!(read(&*before, 0, SIZE), [7; SIZE]);
}

#[test]
fn an_image_has_one_writer_and_a_fixed_size() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("image");
    let mut image = Image::create(&path).unwrap();
    image.grow(1000).unwrap();
    assert_eq!(Image::open(&path, Access::Write).unwrap_err().kind(), ErrorKind::ResourceBusy);
    assert!(Image::open(&path, Access::Read).unwrap().write_at(0, b"x").is_err());
    for offset in [1000, u64::MAX] {
        assert_eq!(image.write_at(offset, b"x").unwrap_err().kind(), ErrorKind::UnexpectedEof);
    }
}
