// SPDX-License-Identifier: GPL-2.0

//! POSIX ACLs and idmapped mounts: who may do what, beyond the mode.

use std::os::unix::fs::PermissionsExt;

use super::prelude::*;
use super::xattrs::{get, set};

cases![
    grant_access_and_follow_the_mode if features,
    defaults_are_inherited if features,
    largest_default_is_inherited if v2,
    outsider_clears_set_group_id if features,
    idmapped_mount_translates_owners if features,
];

const ACCESS: &str = "system.posix_acl_access";
const DEFAULT: &str = "system.posix_acl_default";

/// An ACL with the permissions of `mode`, whose group bits are the mask, and `rwx` for `users`.
fn acl(mode: u16, users: impl IntoIterator<Item = u32>) -> Vec<u8> {
    let class = |tag, permissions| (tag, permissions & 7, u32::MAX);
    let mut entries = vec![class(0x01_u16, mode >> 6)];
    entries.extend(users.into_iter().map(|user| (0x02, 7, user)));
    entries.extend([class(0x04, 0), class(0x10, mode >> 3), class(0x20, mode)]);
    let mut bytes = 2_u32.to_le_bytes().to_vec();
    for (tag, permissions, id) in entries {
        bytes.extend([&tag.to_le_bytes()[..], &permissions.to_le_bytes(), &id.to_le_bytes()].concat());
    }
    bytes
}

fn chmod(path: &str, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

fn mode(path: &str) -> u32 {
    stat(path).mode() & 0o7777
}

fn grant_access_and_follow_the_mode(v: &mut Volume) {
    put("file", "secret");
    set("file", ACCESS, &acl(0o660, [1000])).unwrap();
    v.cycle();
    assert_eq!(mode("file"), 0o660);
    as_user(1000, 1000, || put("file", "changed"));
    as_user(1001, 1001, || assert_fails(File::open("file"), Errno::ACCESS));

    chmod("file", 0o640);
    v.cycle();
    assert_eq!(get("file", ACCESS).unwrap(), acl(0o640, [1000]));
    as_user(1000, 1000, || {
        assert_holds("file", b"changed");
        assert_fails(fs::write("file", ""), Errno::ACCESS);
    });

    rustix::fs::removexattr("file", ACCESS).unwrap();
    as_user(1000, 1000, || assert_fails(File::open("file"), Errno::ACCESS));
    assert_fails(set("file", DEFAULT, &acl(0o777, [1000])), Errno::ACCESS);
}

fn defaults_are_inherited(v: &mut Volume) {
    mkdir("dir");
    set("dir", DEFAULT, &acl(0o775, [1000])).unwrap();
    put("dir/file", "");
    mkdir("dir/below");
    symlink("file", "dir/link").unwrap();
    rustix::fs::mknodat(CWD, "dir/pipe", FileType::Fifo, Mode::from(0o640), 0).unwrap();
    super::temporary::link(&super::temporary::create("dir"), "dir/temporary").unwrap();
    v.cycle();
    // The default stands in for the umask.
    for (path, permissions) in
        [("dir/file", 0o664), ("dir/below", 0o775), ("dir/pipe", 0o640), ("dir/temporary", 0o664)]
    {
        assert_eq!(
            (mode(path), get(path, ACCESS)),
            (permissions.into(), Ok(acl(permissions, [1000]))),
            "{path}"
        );
    }
    assert_eq!(get("dir/below", DEFAULT).unwrap(), acl(0o775, [1000]));
    assert_fails(get("dir/file", DEFAULT), Errno::NODATA);
    assert_eq!(mode("dir/link"), 0o777);
}

fn largest_default_is_inherited(v: &mut Volume) {
    let (before, largest) = (v.space(), acl(0o777, 1..=8187));
    mkdir("dir");
    set("dir", DEFAULT, &largest).unwrap();
    mkdir("dir/below");
    v.cycle();
    for name in [ACCESS, DEFAULT] {
        assert_same(name, &get("dir/below", name).unwrap(), &largest);
    }
    fs::remove_dir_all("dir").unwrap();
    assert_eq!(v.space(), before);
}

fn outsider_clears_set_group_id(v: &mut Volume) {
    put("file", "");
    chown("file", Some(1000), Some(2000)).unwrap();
    chmod("file", 0o2755);
    as_user(1000, 1000, || set("file", ACCESS, &acl(0o775, [1001])).unwrap());
    v.cycle();
    assert_eq!(mode("file"), 0o775);
}

fn idmapped_mount_translates_owners(_: &mut Volume) {
    let owner = |path| (stat(path).uid(), stat(path).gid());
    mkdir("stored");
    mkdir("mapped");
    chown("stored", Some(1000), Some(1000)).unwrap();
    in_parallel(1, |_| {
        // SAFETY: Only the mounts are unshared, so that this one ends with the process.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNS) }, 0);
        run("mount --bind -o X-mount.idmap=b:1000:5000:10 /mnt/stored /mnt/mapped");
        assert_eq!(owner("mapped"), (5000, 5000));
        as_user(5000, 5001, || {
            put("mapped/file", "");
            mkdir("mapped/dir");
            set("mapped/file", ACCESS, &acl(0o660, [5002])).unwrap();
        });
        as_user(1000, 1000, || assert_fails(chown("mapped/file", None, Some(5000)), Errno::PERM));
        chown("mapped/dir", Some(5003), None).unwrap();
        assert_fails(File::create("mapped/by-unmapped-root"), Errno::OVERFLOW);
    });
    assert_eq!((owner("stored/file"), owner("stored/dir")), ((1000, 1001), (1003, 1001)));
    assert_eq!(get("stored/file", ACCESS).unwrap(), acl(0o660, [1002]));
}
