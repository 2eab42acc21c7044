// SPDX-License-Identifier: GPL-2.0

//! The commands that report, and those that change names.

use crate::{furnished, json, volume, NAMED};

#[test]
fn names_are_made_moved_and_removed_in_every_format() {
    for format in NAMED {
        let bench = volume(format);
        let free = json(&bench, "info img")["free_blocks"].clone();
        bench.shell(
            "seq 2000 >file; cse451 mkdir -p img a/b/c x; cse451 put img file a/b; cse451 mv img a/b x
             cse451 mv img x/b/file x/b/c/moved; cse451 rmdir img a; cse451 cat img /x/b/c/moved | cmp - file",
        );
        assert_eq!(bench.shell("cse451 ls img; cse451 dir img x/b"), "x\nc\n", "{format}");
        bench.check_clean();
        bench.shell("cse451 rm -r img x");
        assert_eq!(json(&bench, "dumpe2fs img")["free_blocks"], free, "{format}");
        bench.check_clean();
    }
}

#[test]
fn reports_come_as_text_and_as_json() {
    let bench = furnished();
    bench.shell("cse451 ln img dir/file second");
    assert_eq!(bench.shell("cse451 cat img link second"), "hello\nhello\n");
    assert!(bench.shell("cse451 ls -l img").contains("link -> dir/file"));
    assert!(bench.shell("cse451 tree img").contains("file"));
    assert_eq!(json(&bench, "info img")["format"], "v2");
    let stat = json(&bench, "stat img second");
    assert_eq!((&stat["size"], &stat["links"]), (&6.into(), &2.into()), "{stat}");
    assert_eq!(json(&bench, "ls img dir")[0]["inode"], stat["inode"]);
    assert!(json(&bench, "tree img").to_string().contains("\"file\""));
}

#[test]
fn probe_speaks_as_blkid_does_to_udev() {
    let (bench, uuid) = (crate::Bench::new(), "01234567-89ab-cdef-0123-456789abcdef");
    let said = bench.shell(&format!("$MKFS -q -U {uuid} -L 'my/é disk' img 8M; cse451 probe img"));
    for line in ["ID_FS_TYPE=cse451fs", &format!("ID_FS_UUID_ENC={uuid}"), r"ID_FS_LABEL_ENC=my\x2fé\x20disk"]
    {
        assert!(said.lines().any(|found| found == line), "{said}");
    }
    bench.refused("truncate -s 1M blank; cse451 probe blank", "blank");
}

#[test]
fn errors_name_the_image_the_path_and_the_cause() {
    let bench = furnished();
    for (command, words) in [
        ("cat img missing", &["img", "missing"][..]),
        ("cat img dir", &["img", "dir", "directory"]),
        ("rmdir img dir", &["img", "dir", "not empty"]),
        ("rm img dir", &["img", "dir", "-r"]),
        ("mkdir img a/b", &["img", "a/"]),
        ("mv img dir dir/inside", &["img", "dir"]),
        ("ls file", &["file", "mkfs"]),
        ("ls absent", &["absent", "no such file"]),
    ] {
        let output = bench.try_shell(&format!("cse451 {command}"));
        let error = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1), "{command}");
        assert!(words.iter().all(|word| error.contains(word)), "{command}: {error}");
    }
    bench.check_clean();
}

#[test]
fn paths_may_have_spaces_accents_and_any_bytes() {
    let bench = volume("minix3");
    bench.shell(
        r#"name=$(printf 'caf\303\251 \377\376'); mv img "$name.img"; echo x >"$name"
           cse451 mkdir "$name.img" "d $name"; cse451 put "$name.img" "$name" "d $name"
           test "$(cse451 ls "$name.img" "d $name")" = "$name"
           mkdir out; cse451 get -r "$name.img" / out; cmp "$name" "out/d $name/$name"
           mv "$name.img" img"#,
    );
    assert_eq!(json(&bench, "ls img").as_array().unwrap().len(), 1);
}

#[test]
fn a_closed_pipe_is_no_error() {
    let bench = volume("v2");
    bench.shell("mkdir many; (cd many; seq -f 'a-rather-long-name-%g' 5000 | xargs touch); seq 900000 >big");
    bench.shell("cse451 put -r img many big /");
    for command in ["ls -l img many", "tree img", "cat img big", "ls --json img many", "get img big -"] {
        assert_eq!(bench.shell(&format!("cse451 {command} | head -c 1 >/dev/null")), "", "{command}");
    }
}
