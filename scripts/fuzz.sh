#!/bin/sh
# Runs each fuzz target of the root module in turn, and fails if any does. An
# input that fails is left in its package's testdata. Usage: fuzz.sh FUZZTIME
set -eu
cd "$(dirname "$0")/.."

if [ $# -ne 1 ]; then
	echo "usage: $0 FUZZTIME (such as 5m, or 1000x)" >&2
	exit 2
fi

# Reading the source finds the targets without building every test.
files=$(go list -f '{{range .TestGoFiles}}{{$.ImportPath}} {{$.Dir}}/{{.}}
{{end}}{{range .XTestGoFiles}}{{$.ImportPath}} {{$.Dir}}/{{.}}
{{end}}' ./...)
targets=$(echo "$files" | while read -r package file; do
	[ -z "$file" ] || sed -n "s|^func \(Fuzz[[:alnum:]_]*\)(.*\*testing\.F).*|$package:\1|p" "$file"
done)
if [ -z "$targets" ]; then
	echo "there is no fuzz target" >&2
	exit 1
fi

failed=
for target in $targets; do
	echo "== $target"
	go test -run '^$' -fuzz "^${target##*:}\$" -fuzztime "$1" "${target%:*}" || failed="$failed $target"
done
if [ -n "$failed" ]; then
	echo "failed:$failed" >&2
	exit 1
fi
