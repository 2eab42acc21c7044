// SPDX-License-Identifier: GPL-2.0

//! A sampling profile of the whole guest. Where its clock counts instructions, so do the samples.
//!
//! `PROFILE=1` asks for one by function, and a larger number adds so many callers less one.

use std::collections::HashMap;
use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::OnceLock;
use std::{fs, io, ptr, slice};

use anyhow::{ensure, Result};
use rustix::mm::{self, MapFlags, ProtFlags};

use crate::setting;

const PERIOD_NANOSECONDS: u64 = 25_000;
const PAGE: usize = 4096;
/// A page of control and a ring that no workload fills.
const MAPPED: usize = PAGE + (32 << 20);
/// The word of the control page that says how much the kernel has written.
const HEAD: usize = 128;
const RECORD_SAMPLE: u32 = 9;
/// Entries of a call chain from here on are marks, not addresses.
const FIRST_MARK: u64 = -4095i64 as u64;

/// The start of `struct perf_event_attr`.
#[repr(C)]
#[derive(Default)]
struct Attributes {
    kind: u32,
    size: u32,
    event: u64,
    period: u64,
    sample: u64,
    _read_format: u64,
    flags: u64,
    _unused: [u32; 15],
    max_stack: u16,
    _reserved: u16,
}

pub(crate) struct Profile {
    _event: OwnedFd,
    ring: *mut u64,
}

/// The kernel's functions, by address.
fn symbols() -> &'static [(u64, String)] {
    static SYMBOLS: OnceLock<Vec<(u64, String)>> = OnceLock::new();
    SYMBOLS.get_or_init(|| {
        let parse = |line: &str| {
            let mut fields = line.split_ascii_whitespace();
            let (address, kind, name) = (fields.next()?, fields.next()?, fields.next()?);
            let is_function = matches!(kind, "t" | "T" | "W") && !name.starts_with("__pfx_");
            is_function.then(|| Some((u64::from_str_radix(address, 16).ok()?, name.to_owned())))?
        };
        let text = fs::read_to_string("/proc/kallsyms").unwrap_or_default();
        let mut symbols: Vec<_> = text.lines().filter_map(parse).collect();
        symbols.sort_unstable_by_key(|symbol| symbol.0);
        symbols
    })
}

/// The function with this index in [`symbols`], without the paths and type arguments of Rust's names.
fn name(index: usize) -> String {
    let Some((_, symbol)) = symbols().get(index.wrapping_sub(1)) else { return "(user)".into() };
    let full = format!("{:#}", rustc_demangle::demangle(symbol));
    let mut depth = -i32::from(full.starts_with('<'));
    let outer = full.chars().filter(|&letter| {
        depth = (depth + i32::from(letter == '<') - i32::from(letter == '>')).max(0);
        depth == 0 && letter != '>' && letter != '<'
    });
    let outer: String = outer.collect();
    let parts: Vec<_> = outer.split("::").filter(|part| !part.is_empty()).collect();
    parts[parts.len().saturating_sub(2)..].join("::")
}

impl Profile {
    pub(crate) fn start_if_asked() -> Result<Option<Self>> {
        const SOFTWARE: u32 = 1;
        const SAMPLE_CALLCHAIN: u64 = 1 << 5;
        const EXCLUDE_IDLE_AND_USER_CHAIN: u64 = (1 << 7) | (1 << 22);
        let depth = setting("PROFILE", 0);
        if depth == 0 {
            return Ok(None);
        }
        fs::write("/proc/sys/kernel/perf_cpu_time_max_percent", "0")?;
        let attributes = Attributes {
            kind: SOFTWARE,
            size: size_of::<Attributes>() as u32,
            period: PERIOD_NANOSECONDS,
            sample: SAMPLE_CALLCHAIN,
            flags: EXCLUDE_IDLE_AND_USER_CHAIN,
            max_stack: depth as u16,
            ..Attributes::default()
        };
        // SAFETY: The attributes are as long as they say. The arguments mean every task on processor 0.
        let event = unsafe { libc::syscall(libc::SYS_perf_event_open, &attributes, -1, 0, -1, 0) };
        ensure!(event >= 0, "perf_event_open: {}", io::Error::last_os_error());
        // SAFETY: The descriptor is new.
        let event = unsafe { OwnedFd::from_raw_fd(event as i32) };
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: The kernel chooses the address, so no existing memory is replaced.
        let ring = unsafe { mm::mmap(ptr::null_mut(), MAPPED, access, MapFlags::SHARED, &event, 0) }?.cast();
        Ok(Some(Self { _event: event, ring }))
    }

    /// Prints the costliest functions, with their millions of instructions, on standard error.
    pub(crate) fn print(self, title: &str) -> Result<()> {
        // SAFETY: Both lie in the mapping, and the kernel does not change what lies before the head.
        let mut records = unsafe {
            let written = self.ring.add(HEAD).read_volatile() as usize;
            slice::from_raw_parts(self.ring.add(PAGE / 8), written.min(MAPPED - PAGE) / 8).to_vec()
        }
        .into_iter();
        drop(self);

        let mut counts = HashMap::<Vec<usize>, u64>::new();
        while let Some(header) = records.next() {
            let body: Vec<_> = records.by_ref().take((header >> 48) as usize / 8 - 1).collect();
            if header as u32 == RECORD_SAMPLE {
                let addresses = body[1..].iter().filter(|&&address| address < FIRST_MARK);
                let chain = addresses.map(|&address| symbols().partition_point(|symbol| symbol.0 <= address));
                *counts.entry(chain.collect()).or_default() += PERIOD_NANOSECONDS;
            }
        }
        let mut counts: Vec<_> = counts.into_iter().collect();
        counts.sort_by_key(|(_, count)| !count);
        eprintln!("profile of {title}");
        for (chain, count) in counts.iter().take(setting("PROFILE_LINES", 40)) {
            let names: Vec<_> = chain.iter().map(|&index| name(index)).collect();
            eprintln!(
                "{:8.2}  {}",
                *count as f64 / 1e6,
                if names.is_empty() { name(0) } else { names.join(" < ") }
            );
        }
        Ok(())
    }
}

impl Drop for Profile {
    fn drop(&mut self) {
        // SAFETY: The range is the mapping, and nothing refers to it.
        let _ = unsafe { mm::munmap(self.ring.cast(), MAPPED) };
    }
}
