// SPDX-License-Identifier: GPL-2.0

//! The cause of an error, with the limit that was met and the remedy.

use disk::Error::{
    Checksum, Damaged, Exists, FileTooBig, NameTooLong, NoSpace, NotEmpty, NotFound, Overflow, TooManyLinks,
    Unsupported,
};
use disk::Kind;

use crate::files::Error;
use crate::volume::Volume;

/// What a user can do, which depends on whether the volume is being made.
pub struct Remedies {
    full: &'static str,
    inodes: &'static str,
    format: &'static str,
}

impl Remedies {
    /// For a volume that is being made.
    pub const NEW: Self = Self {
        full: "give a larger SIZE or use a larger device",
        inodes: "ask for more with -N, or use --format v2",
        format: "use --format v2",
    };

    /// For one that exists.
    pub const IN_PLACE: Self = Self {
        full: "remove something, or copy it to a larger one with `cse451 convert --size`",
        inodes: "remove something, or copy it to v2 with `cse451 convert`",
        format: "copy the volume to v2 with `cse451 convert`",
    };
}

/// Says why `volume` has given `error`, and what to do.
pub fn explain(volume: &Volume, error: Error, remedies: &Remedies) -> String {
    if let Some(cause) = volume.device().take_io_error() {
        return format!(
            "the device has failed: {cause}; check it and the room that it has, then run fsck.cse451fs"
        );
    }
    let (limits, usage) = (volume.limits(), volume.usage());
    let format = limits.format;
    let other_format = if volume.is_journaled() { "leave it out" } else { remedies.format };
    let beyond = |limit: String| format!("{error} (the most on {format}: {limit}); {other_format}");
    let advise = |remedy: &str| format!("{error}; {remedy}");
    match error {
        Error::Disk(NoSpace) if volume.lacks_blocks() => {
            format!("the volume is full; {}", remedies.full)
        }
        Error::Disk(NoSpace) if usage.free_inodes == 0 => {
            format!("the volume has no inodes left; {}", remedies.inodes)
        }
        Error::Disk(NoSpace) => {
            format!("its directory has more entries than this format allows; {other_format}")
        }
        Error::Disk(Unsupported | NameTooLong | TooManyLinks) if limits.numbered => format!(
            "{format} holds only regular files, each with one name: its number, from 0 to {}; {other_format}",
            usage.inodes - 1
        ),
        Error::Disk(NameTooLong) if volume.is_journaled() => advise("choose a shorter one"),
        Error::Disk(NameTooLong) => {
            beyond(format!("names of {} bytes and symlink targets of {}", limits.name_len, limits.target_len))
        }
        Error::Disk(FileTooBig) => beyond(format!("files of {} bytes", limits.file_size)),
        Error::Disk(TooManyLinks) => beyond(format!("{} links", limits.file_links)),
        Error::Disk(Overflow) => beyond(format!("owner {} and group {}", limits.uid, limits.gid)),
        Error::Disk(Unsupported) if !limits.kinds.has(Kind::Fifo) => {
            let kinds = if limits.kinds.has(Kind::Symlink) {
                "files, directories and symlinks"
            } else {
                "files and directories"
            };
            format!("{format} holds only {kinds}; {other_format}")
        }
        Error::Disk(Unsupported) => advise(other_format),
        Error::Disk(Damaged(_) | Checksum(_)) => advise("run fsck.cse451fs"),
        Error::Disk(NotFound) | Error::NotDirectory => advise("`ls` shows what there is"),
        Error::Disk(Exists) => advise("choose another, or remove that first"),
        Error::Disk(NotEmpty) => advise("`rm -r` removes it with all that is in it"),
        Error::IsDirectory => advise("name a file in it, or use -r where the command has that"),
        Error::NotPermitted => {
            advise("a directory has one name, and what chattr made immutable or append-only stays")
        }
        _ => error.to_string(),
    }
}
