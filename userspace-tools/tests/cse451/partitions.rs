// SPDX-License-Identifier: GPL-2.0

//! `--partition` in all three programs, on tables that sfdisk wrote.

use crate::Bench;

/// Each has a partition of 8 MiB at 10 MiB, and its number.
const TABLES: [(&str, u32); 3] = [
    (r"label: dos\n1M,8M\n10M,8M\n", 2),
    (r"label: dos\n1M,1M\n2M,20M,5\n3M,6M\n10M,8M\n", 6),
    (r"label: gpt\n1M,4M\n5M,5M\n10M,8M\n", 3),
];

#[test]
fn a_partition_is_formatted_used_and_checked_and_nothing_else_changes() {
    for (table, number) in TABLES {
        let Some(bench) = Bench::with(&["sfdisk"]) else { return };
        bench.shell(&format!("truncate -s 24M img; printf '{table}' | sfdisk -q img; seq 50000 >f"));
        let before = bench.bytes().unwrap();
        for program in ["$MKFS", "$FSCK -n", "cse451 ls"] {
            let said = bench.shell(&format!("! {program} img"));
            assert!(said.contains("--partition") && said.contains("8 MiB"), "{program}: {said}");
            assert!(bench.shell(&format!("! {program} --partition 9 img")).contains("9"));
        }
        assert!(bench.bytes().unwrap() == before);
        bench.shell(&format!(
            "p='--partition {number}'; $MKFS -q $p img; cse451 put $p img f; $FSCK -fn $p img
             dd if=img of=part bs=1M skip=10 count=8; cse451 cat part f | cmp - f; cse451 convert $p img copy"
        ));
        let after = bench.bytes().unwrap();
        assert!(after[..10 << 20] == before[..10 << 20] && after[18 << 20..] == before[18 << 20..]);
    }
}

#[test]
fn an_image_without_a_table_has_no_partitions() {
    crate::volume("v2").refused("cse451 ls --partition 1 img", "partition");
}
