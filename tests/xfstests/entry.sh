# shellcheck shell=bash
# What xfstests would know of cse451fs if its tables had a row for it. Each function replaces one that
# would otherwise skip its cases or hold them to a lower standard. The runner's copy of common/$1 ends by
# reading this file.

case $1 in
rc)
	# _try_scratch_mkfs_sized BYTES [BLOCK_SIZE [OPTION...]]
	_try_scratch_mkfs_sized() {
		local block_size=(-b "${2:-4096}")
		(($1 <= $(blockdev --getsize64 "$SCRATCH_DEV"))) || _notrun "Scratch device too small"
		[[ $MKFS_OPTIONS != *-b* ]] || block_size=()
		# shellcheck disable=SC2086 # a list of options
		mkfs.cse451fs $MKFS_OPTIONS "${block_size[@]}" "${@:3}" "$SCRATCH_DEV" $(($1 / 1024))K
	}

	_scratch_mkfs_blocksized() { mkfs.cse451fs -f -b "$1" "$SCRATCH_DEV"; }

	_filesystem_timestamp_range() { echo $((1 << 63)) $(((1 << 63) - 1)); }

	_require_names_are_bytes() { true; }

	# Makes the SEEK_HOLE cases insist on real holes.
	_fstyp_has_non_default_seek_data_hole() { true; }
	;;
attr)
	# As many entries of 8 bytes as fit in a 64 KiB attribute after its 4-byte header.
	_acl_get_max() { echo 8191; }
	;;
log)
	_require_logstate() { true; }

	# The journal starts at 128 KiB, and byte 28 of its superblock says where replay begins, or is zero.
	_print_logstate() {
		if (($(od -An -tu4 -j $((128 * 1024 + 28)) -N4 "$SCRATCH_DEV"))); then
			echo "dirty log"
		else
			echo "clean log"
		fi
	}
	;;
esac
