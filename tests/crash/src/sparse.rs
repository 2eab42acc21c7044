// SPDX-License-Identifier: GPL-2.0

//! Reading and copying files at the cost of their data, not of their length.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use rustix::fs::{seek, SeekFrom};
use rustix::io::Errno;

const PIECE: usize = 256 << 10;

/// Shows `visit` all of `file` but its holes, with the offset of each piece.
pub(crate) fn for_each_piece(
    file: &File,
    mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let (mut buffer, mut end) = (vec![0; PIECE], 0);
    loop {
        let start = match seek(file, SeekFrom::Data(end)) {
            Err(Errno::NXIO) => return Ok(()),
            start => start?,
        };
        end = seek(file, SeekFrom::Hole(start))?;
        for offset in (start..end).step_by(PIECE) {
            let piece = &mut buffer[..PIECE.min((end - offset) as usize)];
            file.read_exact_at(piece, offset)?;
            visit(offset, piece)?;
        }
    }
}

/// Writes the data of `from` to the same places in `to`.
pub(crate) fn copy(from: &File, to: &File) -> io::Result<()> {
    for_each_piece(from, |offset, piece| to.write_all_at(piece, offset))
}
