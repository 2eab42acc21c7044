// SPDX-License-Identifier: GPL-2.0

//! Draws our instructions against the best peer's, as an SVG of two bars for each workload.

use std::fmt::{Error, Write};

use crate::compare::{AGED, FRESH};
use crate::figures::{Figures, Key};
use crate::goals::ratio;
use crate::meter::INSTRUCTIONS;
use crate::subject::{OURS, PEERS};
use crate::workloads;

const LEFT: f64 = 400.0;
const TOP: f64 = 64.0;
const ROW: f64 = 30.0;
/// The length of a bar that equals the best peer.
const UNIT: f64 = 300.0;
const STATES: [(&str, &str, &str); 2] =
    [(FRESH, "#1f6fb2", "fresh volume"), (AGED, "#e08a1e", "aged, 90% full")];

pub(crate) fn draw(figures: &Figures) -> Result<String, Error> {
    let bottom = TOP + ROW * workloads::all().count() as f64;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='880' height='{}' font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='10' y='22' font-size='15'>Instructions of cse451fs over those of the best of ext4, XFS and Btrfs \
         (shorter is better)</text>\n",
        bottom + 24.0
    );
    for ((_, colour, title), x) in STATES.into_iter().zip([LEFT, LEFT + 130.0]) {
        writeln!(svg, "<rect x='{x}' y='36' width='11' height='11' fill='{colour}'/>")?;
        writeln!(svg, "<text x='{}' y='46'>{title}</text>", x + 16.0)?;
    }
    let even = LEFT + UNIT;
    writeln!(svg, "<path d='M{even} {}V{bottom}' stroke='#999'/>", TOP - 6.0)?;
    writeln!(svg, "<text x='{even}' y='{}' text-anchor='middle'>best peer</text>", bottom + 14.0)?;
    for (row, workload) in workloads::all().enumerate() {
        let (top, title) = (TOP + ROW * row as f64, workload.title.replace('`', ""));
        writeln!(svg, "<text x='{}' y='{}' text-anchor='end'>{title}</text>", LEFT - 8.0, top + 15.0)?;
        for ((state, colour, _), y) in STATES.into_iter().zip([top, top + 12.0]) {
            if let Some(ratio) = ratio(figures, Key::new(INSTRUCTIONS, state, workload.name, OURS), &PEERS) {
                let length = (ratio * UNIT).round();
                writeln!(svg, "<rect x='{LEFT}' y='{y}' width='{length}' height='11' fill='{colour}'/>")?;
                let (x, y) = (LEFT + length.max(UNIT) + 5.0, y + 10.0);
                writeln!(svg, "<text x='{x}' y='{y}' font-size='11'>{ratio:.2}</text>")?;
            }
        }
    }
    Ok(svg + "</svg>\n")
}
