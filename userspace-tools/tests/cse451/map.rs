// SPDX-License-Identifier: GPL-2.0

//! `map`, in the terminal and as a page.

use std::collections::BTreeSet;

use crate::{json, volume, Bench, NAMED};

fn page(bench: &Bench) -> String {
    bench.shell("cse451 map img --html page.html");
    std::fs::read_to_string(bench.path("page.html")).unwrap()
}

fn values<'a>(page: &'a str, start: &'a str) -> BTreeSet<&'a str> {
    page.split(start)
        .skip(1)
        .map(|rest| rest.trim_start_matches('\'').split(['\'', ' ', '>']).next().unwrap())
        .collect()
}

#[test]
fn every_format_has_regions_and_a_page_whose_links_all_lead_somewhere() {
    for format in NAMED.into_iter().chain(["simplefs"]) {
        let bench = volume(format);
        bench.shell("seq 2500 >f; cse451 put img f 1");
        assert!(bench.shell("cse451 map img").contains("blocks in use"), "{format}");
        assert!(json(&bench, "map img")["regions"].is_array(), "{format}");
        let page = page(&bench);
        let (links, places) = (values(&page, "href='#"), values(&page, " id="));
        assert!(links.len() > 3, "{format}: {links:?}");
        assert_eq!(links.difference(&places).collect::<Vec<_>>(), [&""; 0], "{format}");
        assert!(!page.contains("<script") && !page.contains("://"), "{format} is not self-contained");
    }
}

#[test]
fn names_and_content_stay_text() {
    let bench = volume("v2");
    bench.shell(
        r#"echo '<script>' >'"><img src=x>'; cse451 put img '"><img src=x>'; cse451 ln -s img '<img>' l"#,
    );
    let page = page(&bench);
    assert!(page.contains("&#60;img src=x&#62;") && !page.contains("<img") && !page.contains("<script"));
}

#[test]
fn the_page_of_a_large_volume_is_small() {
    let bench = Bench::new();
    bench.shell("mkdir t; (cd t; seq 20000 | xargs touch); $MKFS -q -d t img 1T");
    assert!(page(&bench).len() < 8 << 20);
}

#[test]
fn the_page_does_not_overwrite_the_image() {
    volume("v1").refused("cse451 map img --html ./img", "img");
}
