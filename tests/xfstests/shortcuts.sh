# shellcheck shell=bash
# Under emulation a process takes most of a tenth of a second to start, and xfstests starts dozens around
# each case for its own bookkeeping. These give the same answers with fewer. None of them judges anything.

_fs_type() {
	local device type
	while read -r device _ type _; do
		[[ $device != "$1" ]] || { echo "$type" && return; }
	done </proc/mounts
}

_is_block_dev() { [[ ! -b $1 ]] || stat -L -c %Hr,%Lr "$1"; }

# Only in `check` itself: the cases get the real programs.
if [[ ${iam-} == check ]]; then
	rm() {
		local file
		for file; do
			[[ $file == -f || (! -e $file && ! -L $file) ]] || { command rm "$@"; return; }
		done
	}

	date() { if [[ $# == 1 && $1 == +* ]]; then printf "%(${1#+})T\n"; else command date "$@"; fi; }
fi
