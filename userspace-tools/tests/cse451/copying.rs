// SPDX-License-Identifier: GPL-2.0

//! `put`, `get` and `convert`.

use crate::{furnished, json, volume, NAMED};

const TREE: &str = "mkdir -p tree/a/b tree/empty; : >tree/zero; seq 2000 >tree/a/b/numbers; echo x >tree/x
    for n in $(seq 70); do seq $n >tree/a/f$n; done; truncate -s 9000 tree/sparse; echo end >>tree/sparse";

#[test]
fn a_tree_survives_put_get_and_conversion_to_v2_in_every_format() {
    for format in NAMED {
        let bench = volume(format);
        bench.shell(TREE);
        bench.shell("cse451 put -r img tree; cse451 get -r img tree got; diff -r tree got");
        bench.check_clean();
        let before = bench.bytes();
        bench
            .shell("cse451 convert img new; $FSCK -fn new; cse451 get -r new tree again; diff -r tree again");
        assert!(bench.bytes() == before, "convert has changed a {format} volume");
        assert_eq!(json(&bench, "info new")["format"], "v2");
        bench.shell(&format!(
            "cse451 convert new back --format {format}; $FSCK -fn back; cse451 get -r back tree last; diff -r tree last"
        ));
    }
}

#[test]
fn numbered_files_survive_put_get_and_conversion() {
    let bench = volume("simplefs");
    bench.shell(
        "mkdir tree; seq 9000 >tree/0; : >tree/5; seq 3 >tree/127; cse451 put -r img tree/. /; $FSCK -fn img
         cse451 get -r img / got; diff -r tree got; cse451 convert img new; cse451 get -r new / again
         rm -rf again/lost+found; diff -r tree again
         cse451 convert new back --format simplefs; cse451 get -r back / last; diff -r tree last",
    );
}

#[test]
fn links_modes_times_and_holes_are_kept() {
    let bench = volume("v2");
    let describe = |dir| bench.shell(&format!("cd {dir}; find . -printf '%p %y %m %n %T@ %l\\n' | sort"));
    bench.shell(
        "mkdir -p tree/shut; echo a >tree/shut/a; ln tree/shut/a tree/b; ln -s nowhere tree/c; mkfifo tree/d
         truncate -s 1T tree/huge; chmod 640 tree/b; chmod 555 tree/shut; touch -d @86400.5 tree/b tree/shut
         cse451 put -r img tree; cse451 get -r -p img tree got; test $(stat -c %b got/huge) = 0",
    );
    assert_eq!(describe("got"), describe("tree"));
    bench.shell("chmod -R u+w tree got");
}

#[test]
fn a_file_that_does_not_fit_leaves_the_old_one() {
    let bench = furnished();
    let output = bench.try_shell("head -c 20000000 /dev/urandom >big; cse451 put img big dir/file");
    assert!(String::from_utf8_lossy(&output.stderr).contains("full"), "{output:?}");
    assert_eq!(bench.shell("cse451 ls img dir; cse451 cat img dir/file"), "file\nhello\n");
    bench.check_clean();
}

#[test]
fn convert_lists_what_would_be_lost_before_it_writes() {
    let bench = furnished();
    bench
        .shell("seq 9000 >big; cse451 put img big; cse451 mkdir img a-name-of-much-more-than-thirty-letters");
    let output = bench.try_shell("cse451 convert img new --format v1 2>&1");
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(!output.status.success() && !bench.path("new").exists(), "{said}");
    assert!(["/big", "/a-name-of", "--lossy"].iter().all(|word| said.contains(word)), "{said}");
    bench.shell("cse451 convert img new --format v1 --lossy; $FSCK -fn new");
    assert_eq!(bench.shell("cse451 cat new link"), "hello\n");

    bench.refused("cse451 convert new img", "-f");
    bench.refused("ln img same; cse451 convert -f img same", "same");
}
