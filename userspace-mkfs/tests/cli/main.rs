// SPDX-License-Identifier: GPL-2.0

//! `mkfs.cse451fs` as a user meets it, on image files.

mod arguments;
mod directory;
mod signatures;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, Output};
use std::sync::Arc;

use disk::Layout;
use tempfile::TempDir;
use tools::{fsck, volume, Access, Image};

const FORMATS: [&str; 5] = ["v2", "v1", "minix1", "minix2", "minix3"];
const UUID: &str = "01234567-89ab-cdef-0123-456789abcdef";

fn skip(reason: &str) {
    // Unlike `eprintln!`, this is not captured.
    let _ =
        writeln!(io::stderr(), "ok - {} # SKIP {reason}", std::thread::current().name().unwrap_or("mkfs"));
}

/// A scratch directory in which commands run. The image in it is called `img`.
struct Bench(TempDir);

impl Bench {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// `None`, and a note of the skip, unless all of `programs` are installed.
    fn with(programs: &[&str]) -> Option<Self> {
        let bench = Self::new();
        let missing = programs
            .iter()
            .find(|program| !bench.try_shell(&format!("command -v {program}")).status.success());
        missing.inspect(|program| skip(&format!("{program} is not installed"))).is_none().then_some(bench)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Runs a script, in which `$MKFS` is the program.
    fn try_shell(&self, script: &str) -> Output {
        let mut shell = Command::new("sh");
        shell.args(["-ec", script]).env("MKFS", env!("CARGO_BIN_EXE_mkfs-cse451fs"));
        shell.env_remove("SOURCE_DATE_EPOCH").current_dir(&self.0).output().unwrap()
    }

    /// Runs a script that must succeed, and returns all that it printed.
    #[track_caller]
    fn shell(&self, script: &str) -> String {
        let output = self.try_shell(script);
        assert!(output.status.success(), "{script}: {output:?}");
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned()
    }

    /// Checks that a script is refused with a message that holds `reason`, and leaves the image as it was.
    #[track_caller]
    fn refused(&self, script: &str, reason: &str) {
        let before = self.bytes();
        let output = self.try_shell(script);
        let is_refusal = matches!(output.status.code(), Some(1 | 2));
        assert!(
            is_refusal && String::from_utf8_lossy(&output.stderr).contains(reason),
            "{script}: {output:?}"
        );
        assert!(self.bytes() == before, "{script} has changed the image");
    }

    fn bytes(&self) -> Option<Vec<u8>> {
        std::fs::read(self.path("img")).ok()
    }

    fn image(&self) -> Arc<Image> {
        Arc::new(Image::open(&self.path("img"), Access::Read).unwrap())
    }

    fn layout(&self) -> Layout {
        volume::probe(&*self.image(), None).unwrap()
    }

    #[track_caller]
    fn check_clean(&self) {
        assert_eq!(fsck::check(self.image()).unwrap(), [""; 0]);
    }
}
