// SPDX-License-Identifier: GPL-2.0

//! The lines of standard input, however the editor that saved them ends lines and marks its encoding.

use std::io::{self, BufRead, Read};

use anyhow::{ensure, Context, Result};
use cse451fs_tools::text::BYTE_ORDER_MARK;

type Lines = Box<dyn Iterator<Item = Result<Vec<u8>>>>;

/// All of standard input as UTF-8, if it starts with the mark of UTF-16, which PowerShell writes.
fn from_utf16() -> Result<Option<Vec<u8>>> {
    let mut stdin = io::stdin().lock();
    let decode = match stdin.fill_buf()? {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return Ok(None),
    };
    let mut bytes = Vec::new();
    stdin.read_to_end(&mut bytes)?;
    let units: Vec<_> = bytes.chunks_exact(2).map(|unit| decode([unit[0], unit[1]])).collect();
    let text = String::from_utf16(&units).ok().filter(|_| bytes.len() % 2 == 0);
    Ok(Some(text.context("the script starts like UTF-16 and is not; save it as UTF-8")?.into_bytes()))
}

/// What lies between two line feeds: one line, or several that end with carriage returns.
fn tidy(text: &[u8]) -> Vec<Result<Vec<u8>>> {
    let text = text.strip_prefix(BYTE_ORDER_MARK.to_string().as_bytes()).unwrap_or(text);
    // DOS ends a file with Ctrl-Z.
    let end = text.iter().rposition(|byte| !b"\r\x1a".contains(byte)).map_or(0, |last| last + 1);
    let check = |line: &[u8]| {
        ensure!(
            !line.contains(&0),
            "it holds a NUL, as UTF-16 or a binary file would; save the script as UTF-8"
        );
        Ok(line.to_vec())
    };
    text[..end].split(|&byte| byte == b'\r').map(check).collect()
}

/// Reads each line only when it is wanted, so that a program can wait for our answers.
pub(super) fn lines() -> Result<Lines> {
    if let Some(text) = from_utf16()? {
        return Ok(Box::new(
            text.split(|&byte| byte == b'\n').flat_map(tidy).collect::<Vec<_>>().into_iter(),
        ));
    }
    let pieces = std::iter::from_fn(|| {
        let mut text = Vec::new();
        let len = io::stdin().lock().read_until(b'\n', &mut text).ok().filter(|&len| len > 0)?;
        text.truncate(len - usize::from(text.ends_with(b"\n")));
        Some(text)
    });
    Ok(Box::new(pieces.flat_map(|text| tidy(&text))))
}
