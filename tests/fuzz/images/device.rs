// SPDX-License-Identifier: GPL-2.0

//! Passing an image to the sparse file behind a loop device, and seeing what has become of it.

use std::fs::File;
use std::os::unix::fs::FileExt;

use cse451fs_fuzz::{Medium, PAGE_LEN};
use tools::Storage;

use crate::system::data_runs;

pub(crate) fn write_image(file: &File, medium: &Medium) {
    file.set_len(0).unwrap();
    file.set_len(medium.size()).unwrap();
    for offset in medium.pages() {
        file.write_all_at(&medium.get(offset, PAGE_LEN), offset).unwrap();
    }
}

/// The pages in which `file` differs from `medium`.
pub(crate) fn changes(file: &File, medium: &Medium) -> Vec<(u64, Vec<u8>)> {
    let mut pages = medium.pages();
    pages.extend(data_runs(file).flat_map(|run| run.unwrap().step_by(PAGE_LEN as usize)));
    let changed = |offset| {
        let old = medium.get(offset, PAGE_LEN);
        let mut new = vec![0; old.len()];
        file.read_exact_at(&mut new, offset).unwrap();
        (new != old).then_some((offset, new))
    };
    pages.into_iter().filter_map(changed).collect()
}
