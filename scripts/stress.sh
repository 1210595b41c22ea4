#!/bin/sh
# Runs the concurrent tests COUNT times each on 1, 2 and 16 processors, with the
# race detector, and fails if any run does. Usage: stress.sh COUNT
#
# Tests that are sequential, or that take seconds to wait for a server, are left
# to "make test", and the soak to "make soak". Three long ones run a tenth as often.
set -eu
cd "$(dirname "$0")/.."

case "$#:${1:-}" in
1: | 1:0* | 1:*[!0-9]* | [!1]*)
	echo "usage: $0 COUNT" >&2
	exit 2
	;;
esac
count=$1
skip='^$'
failed=

# stress PATTERN PACKAGE... runs the matching tests. A pattern that has ceased
# to match is a failure.
stress() {
	pattern=$1
	shift
	for package in "$@"; do
		output=$(go test -race -count "$count" -cpu 1,2,16 -timeout 2h -run "$pattern" -skip "$skip" "./$package" 2>&1) || failed="$failed $package"
		printf '%s\n' "$output"
		case $output in
		*"no tests to run"* | *"no test files"*) failed="$failed $package" ;;
		esac
	done
}

export LARDERTEST_REQUIRE_REDIS=1
kit='^(order|load|refresh|async|events|behind|failure|lifecycle|admin|outdated|tags|model)$'
models='TestOrderUnderChaos|TestSourceEqualsModelDespiteFailures'

skip="$models|TestLongChain|TestBurst"
stress . internal/gate internal/percpu internal/pool internal/waits internal/delivery internal/writing internal/keylock internal/exec internal/loading internal/future internal/tags internal/bus
skip='^$'
stress 'Provider|Move|Reload|Update|Writer|Listener|Queue|Destroy|Overwrite|Lens|Removal|Invalidat|MaxConcurrent|InLine|NestedLoad|BesideAClear' manager
stress "TestConcurrentUse|TestSplitsAndMerges|TestGetRaces|TestConformance/$kit" providers/native
stress 'Contention|InOrder|FullQueue|GetRaces|NeverMissed|ChangeSides|TestConformance/^(order|model)$' providers/ristretto
stress 'ConcurrentEviction|DuringCopying|TestConformance/^(order|model)$' providers/bigcache
stress 'TestReference(Shared|Tiers)/^(order|model|fleet|tiers)$' tck
stress 'ThreeManagers|Linearizable|ColdKeyOnce|SlowLoad|CancelledCalls|NearCopies' providers/redis

# Each of these takes seconds, in which it repeats itself many times.
count=$(((count + 9) / 10))
stress "$models" internal/delivery internal/writing
stress 'TestMoveHides' internal/table
stress 'DuringCompaction|TestConformance$/^(order|model)$' providers/disk

if [ -n "$failed" ]; then
	echo "failed:$failed" >&2
	exit 1
fi
