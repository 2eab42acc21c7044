// SPDX-License-Identifier: GPL-2.0

//! The pieces of the page: text that stays text, links, tables of fields and bytes with the fields marked.

use std::collections::HashSet;
use std::fmt::{self, Display, Write};

use super::{range_text, Link, Structure};

/// The most fields of a structure that are listed, and lines of its bytes that are shown.
const MOST_FIELDS: usize = 300;
const MOST_LINES: usize = 256;
const LINE_LEN: usize = 16;
/// The style sheet has so many colours for fields.
const COLOURS: usize = 6;

/// Text in which nothing is markup.
pub(super) struct Text<T>(pub(super) T);

impl<T: AsRef<str>> Display for Text<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.as_ref().chars().try_for_each(|letter| match letter {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(letter)),
            _ => f.write_char(letter),
        })
    }
}

impl Display for Link {
    /// The view's identifier.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Superblock => f.write_str("superblock"),
            Self::Maps => f.write_str("maps"),
            Self::Inodes => f.write_str("inodes"),
            Self::Inode(ino) => write!(f, "inode-{ino}"),
            Self::Block(block) => write!(f, "block-{block}"),
        }
    }
}

/// The views that the page has.
pub(super) struct Views(pub(super) HashSet<Link>);

impl Views {
    /// `text`, as a link if the page has its view.
    pub(super) fn link(&self, link: Option<Link>, text: impl AsRef<str>) -> String {
        match link.filter(|link| self.0.contains(link)) {
            Some(link) => format!("<a href='#{link}'>{}</a>", Text(text)),
            None => Text(text).to_string(),
        }
    }

    /// A structure's fields beside its bytes.
    pub(super) fn structure(&self, out: &mut String, structure: &Structure) -> fmt::Result {
        let fields = &structure.fields[..structure.fields.len().min(MOST_FIELDS)];
        out.push_str("<div class=pair>");
        if !fields.is_empty() {
            out.push_str("<table><tr><th>Bytes<th>Field<th>Value");
            for (index, field) in fields.iter().enumerate() {
                let bytes = range_text(&(field.bytes.start as u64..field.bytes.end as u64));
                let (colour, name) = (index % COLOURS, Text(&field.name));
                write!(
                    out,
                    "<tr><td><b class=c{colour}>{bytes}</b><td>{name}<td>{}",
                    self.link(field.link, &field.value)
                )?;
            }
            if fields.len() < structure.fields.len() {
                write!(out, "<tr><td colspan=3>and {} more", structure.fields.len() - fields.len())?;
            }
            out.push_str("</table>");
        }
        let mut owners = vec![None; structure.bytes.len()];
        for (index, field) in fields.iter().enumerate() {
            owners[field.bytes.clone()].fill(Some(index));
        }
        out.push_str("<pre>");
        dump(out, structure, &owners)?;
        out.write_str("</pre></div>")
    }
}

/// Writes the bytes in hexadecimal and as text. `owners` has the field of each.
fn dump(out: &mut String, structure: &Structure, owners: &[Option<usize>]) -> fmt::Result {
    let (mut previous, mut is_skipping, mut lines) = (None, false, 0);
    for (line, at) in
        structure.bytes.chunks(LINE_LEN).zip(owners.chunks(LINE_LEN)).zip((0..).step_by(LINE_LEN))
    {
        if previous.replace(line) == Some(line) {
            if !std::mem::replace(&mut is_skipping, true) {
                out.push_str("<i>      the same again</i>\n");
            }
            continue;
        }
        (is_skipping, lines) = (false, lines + 1);
        if lines > MOST_LINES {
            return writeln!(out, "<i>      and {} more bytes</i>", structure.bytes.len() - at);
        }
        write!(out, "<i>{at:5}</i>")?;
        let mut bytes = line.0.iter();
        for run in line.1.chunk_by(PartialEq::eq) {
            let digits: Vec<_> = bytes.by_ref().take(run.len()).map(|byte| format!("{byte:02x}")).collect();
            match run[0] {
                Some(index) => {
                    let (colour, name) = (index % COLOURS, Text(&structure.fields[index].name));
                    write!(out, " <b class=c{colour} title='{name}'>{}</b>", digits.join(" "))?;
                }
                None => write!(out, " {}", digits.join(" "))?,
            }
        }
        let letters: String =
            line.0.iter().map(|&byte| if byte.is_ascii_graphic() { byte.into() } else { '.' }).collect();
        writeln!(out, "{:gap$}  <i>{}</i>", "", Text(letters), gap = 3 * (LINE_LEN - line.0.len()))?;
    }
    Ok(())
}
