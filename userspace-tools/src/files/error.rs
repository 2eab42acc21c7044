// SPDX-License-Identifier: GPL-2.0

//! Why an operation on files failed.

use std::fmt;

use rustix::io::Errno;

/// The result of an operation on files.
pub type Result<T = ()> = std::result::Result<T, Error>;

/// The errors of `disk`, and those that the VFS would give before it came that far.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The engine refused, or met a fault.
    Disk(disk::Error),
    /// A directory was needed.
    NotDirectory,
    /// Anything but a directory was needed.
    IsDirectory,
    /// The inode is immutable or append-only, or is a directory and cannot be linked.
    NotPermitted,
}

impl Error {
    /// What a system call would return.
    pub fn errno(self) -> Errno {
        use disk::Error as Disk;
        match self {
            Self::Disk(Disk::Io) => Errno::IO,
            Self::NotDirectory => Errno::NOTDIR,
            Self::IsDirectory => Errno::ISDIR,
            Self::NotPermitted => Errno::PERM,
            Self::Disk(Disk::NoMemory) => Errno::NOMEM,
            Self::Disk(Disk::Damaged(_)) => Errno::UCLEAN,
            Self::Disk(Disk::Checksum(_)) => Errno::BADMSG,
            Self::Disk(Disk::ReadOnly) => Errno::ROFS,
            Self::Disk(Disk::NoSpace) => Errno::NOSPC,
            Self::Disk(Disk::NotFound) => Errno::NOENT,
            Self::Disk(Disk::Exists) => Errno::EXIST,
            Self::Disk(Disk::NotEmpty) => Errno::NOTEMPTY,
            Self::Disk(Disk::NameTooLong) => Errno::NAMETOOLONG,
            Self::Disk(Disk::FileTooBig) => Errno::FBIG,
            Self::Disk(Disk::TooManyLinks) => Errno::MLINK,
            Self::Disk(Disk::Overflow) => Errno::OVERFLOW,
            Self::Disk(Disk::Unsupported) => Errno::OPNOTSUPP,
            Self::Disk(Disk::Invalid) => Errno::INVAL,
            Self::Disk(Disk::NoAttribute) => Errno::NODATA,
            Self::Disk(Disk::Range) => Errno::RANGE,
            Self::Disk(Disk::Stale) => Errno::STALE,
        }
    }

    /// Whether this is a failure of the storage, the memory or the volume, and not a refusal.
    pub fn is_fault(self) -> bool {
        match self {
            Self::Disk(error) => error.is_fault(),
            _ => false,
        }
    }
}

impl From<disk::Error> for Error {
    fn from(error: disk::Error) -> Self {
        Self::Disk(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Disk(error) => error.fmt(f),
            Self::NotDirectory => f.write_str("not a directory"),
            Self::IsDirectory => f.write_str("is a directory"),
            Self::NotPermitted => f.write_str("operation not permitted"),
        }
    }
}

impl std::error::Error for Error {}
