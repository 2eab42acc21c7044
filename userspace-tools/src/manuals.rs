// SPDX-License-Identifier: GPL-2.0

//! Manual pages and shell completions, made from a program's own description of its arguments.

use std::path::{Path, PathBuf};
use std::{env, fs, io, process};

use clap::Command;
use clap_complete::Shell;

const SEE_ALSO: &[u8] =
    b".SH \"SEE ALSO\"\n.BR cse451fs (5),\n.BR cse451 (1),\n.BR mkfs.cse451fs (8),\n.BR fsck.cse451fs (8)\n";

fn create(path: PathBuf, content: &[u8]) -> io::Result<()> {
    fs::create_dir_all(path.parent().unwrap_or(&path))?;
    fs::write(path, content)
}

fn write_page(command: &Command, section: u8, share: &Path) -> io::Result<()> {
    let (name, mut page) = (command.get_display_name().unwrap_or(command.get_name()), Vec::new());
    let source = concat!("cse451fs ", env!("CARGO_PKG_VERSION"));
    clap_mangen::Man::new(command.clone()).section(section.to_string()).source(source).render(&mut page)?;
    // That is the generator's title for the text after the options.
    let page = String::from_utf8_lossy(&page).replace(".SH EXTRA", ".SH NOTES");
    create(share.join(format!("man/man{section}/{name}.{section}")), &[page.as_bytes(), SEE_ALSO].concat())?;
    command.get_subcommands().try_for_each(|inner| write_page(inner, section, share))
}

fn write(command: Command, section: u8, share: &Path) -> io::Result<()> {
    let (name, mut command) = (command.get_name().to_owned(), command.disable_help_subcommand(true));
    command.build();
    write_page(&command, section, share)?;
    let scripts = [
        (Shell::Bash, format!("bash-completion/completions/{name}")),
        (Shell::Zsh, format!("zsh/site-functions/_{name}")),
        (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
    ];
    scripts.into_iter().try_for_each(|(shell, path)| {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, &name, &mut script);
        create(share.join(path), &script)
    })
}

/// If the arguments are `--write-manuals DIRECTORY`, fills that as `/usr/share` would be and exits.
pub fn write_if_asked<Arguments: clap::CommandFactory>(section: u8) {
    let arguments: Vec<_> = env::args_os().skip(1).collect();
    let [option, share] = &arguments[..] else { return };
    if option == "--write-manuals" {
        let share = Path::new(share);
        let written = write(Arguments::command(), section, share);
        process::exit(written.inspect_err(|error| eprintln!("{}: {error}", share.display())).is_err().into());
    }
}
