#!/bin/sh
# Archives an export folder, then proves that the store holds all of it.
# Usage: nightly-archive.sh SOURCE STORE REPORT_FOLDER
# Leaves a JSON report of each step, and exits with the worse of their two statuses.
set -u
[ $# -eq 3 ] || { echo "usage: $0 SOURCE STORE REPORT_FOLDER" >&2; exit 2; }
umask 077
mkdir -p "$3" || exit 2
report="$3/$(date -u +%Y%m%dT%H%M%SZ)"

medcomp archive "$1" "$2" --json > "$report-archive.json"
archived=$?
[ "$archived" -le 1 ] || exit "$archived"

medcomp verify "$2" --quick --against "$1" --json > "$report-verify.json"
verified=$?
exit $((archived > verified ? archived : verified))
