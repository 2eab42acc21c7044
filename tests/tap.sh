# shellcheck shell=bash
# Reporting for the test scripts, on the host and in the guest: one TAP line for each check.

set -uo pipefail
FAILURES=0
finish() { ((FAILURES == 0)) || exit 1; }
trap finish EXIT

# check NAME COMMAND...: runs COMMAND in a subshell that stops at its first error. Its output is shown only
# if it fails. Lines that it writes with `figure` are always shown.
check() {
	local name=$1 output status
	shift
	{ output=$(set -e; "$@" 2>&1); status=$?; } 5>&1
	if ((status == 0)); then
		echo "ok - $name"
	else
		tail -n 60 <<<"$output" | sed 's/^/#   /'
		echo "not ok - $name"
		FAILURES=$((FAILURES + 1))
	fi
}

figure() { echo "# $*" >&5; }
skip() { echo "ok - $1 # SKIP $2"; }
fail() { echo "$*" >&2; exit 1; }

# wanted FORMAT: whether FORMATS, if it is set, names FORMAT.
wanted() { [[ -z ${FORMATS-} || ,${FORMATS// /,}, == *,$1,* ]]; }
