#!/bin/sh
# Records the exported API of each public package under api/, or fails if it has
# changed incompatibly since. APIDIFF names golang.org/x/exp/cmd/apidiff.
# Usage: api.sh check|record
set -eu
cd "$(dirname "$0")/.."

apidiff=${APIDIFF:-apidiff}
module=$(go list -m)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# The records hold file names, which must not depend on where the checkout is.
export GOFLAGS="${GOFLAGS:-} -trimpath"

all=$(go list -f '{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}' ./...)
packages=$(echo "$all" | sed -n "s|^$module/||p" | grep -Ev '(^|/)(internal|examples)(/|$)')

record() {
	for package in $packages; do
		"$apidiff" -w "$scratch/export" "$module/$package"
		mkdir -p "$(dirname "$scratch/api/$package")"
		gzip -9n <"$scratch/export" >"$scratch/api/$package.export.gz"
	done
	mkdir -p api
	find api -name '*.export.gz' -exec rm {} +
	cp -R "$scratch/api/." api
}

check() {
	status=0
	for package in $packages; do
		if [ ! -f "api/$package.export.gz" ]; then
			echo "$package: not recorded; run make api-record"
			status=1
			continue
		fi
		gzip -dc "api/$package.export.gz" >"$scratch/export"
		# apidiff succeeds whatever it finds.
		changes=$("$apidiff" -incompatible "$scratch/export" "$module/$package")
		if [ -n "$changes" ]; then
			printf '%s: incompatible changes\n%s\n' "$package" "$changes"
			status=1
		fi
	done
	for package in $(find api -name '*.export.gz' | sed 's|^api/||; s|\.export\.gz$||'); do
		if ! echo "$packages" | grep -Fqx "$package"; then
			echo "$package: removed"
			status=1
		fi
	done
	exit $status
}

case "$#:${1:-}" in
1:check) check ;;
1:record) record ;;
*)
	echo "usage: $0 check|record" >&2
	exit 2
	;;
esac
