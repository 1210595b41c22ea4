package tck

import (
	"context"
	"fmt"
	"runtime/pprof"
	"strings"
	"time"
)

// label marks this goroutine, and all that it starts from now on.
func label(name string) {
	pprof.SetGoroutineLabels(pprof.WithLabels(context.Background(), pprof.Labels("tck", name)))
}

// goroutines counts and lists the goroutines that carry a label.
func goroutines(name string) (count int, stacks string) {
	var profile strings.Builder
	_ = pprof.Lookup("goroutine").WriteTo(&profile, 1) // a Builder does not fail
	_, groups, _ := strings.Cut(profile.String(), "\n")
	for group := range strings.SplitSeq(groups, "\n\n") {
		var n int
		if _, err := fmt.Sscanf(group, "%d @", &n); err == nil && strings.Contains(group, `"`+name+`"`) {
			count += n
			stacks += group + "\n\n"
		}
	}
	return count, stacks
}

// leavesNoGoroutines fails the case if each call of use leaves a goroutine
// behind. Those that a provider starts once, such as a connection pool's, are
// allowed for by trying several rounds.
func (t *trial) leavesNoGoroutines(use func()) {
	const rounds, uses = 4, 5
	for round := 1; ; round++ {
		name := t.uniqueName()
		t.parallel(1, func(int) {
			label(name)
			for range uses {
				use()
			}
		})
		wait := 50 * time.Millisecond
		if round == rounds {
			wait = t.patience
		}
		var left int
		var stacks string
		if t.within(wait, func() bool { left, stacks = goroutines(name); return left < uses }) {
			return
		}
		t.check(round < rounds, "%d goroutines outlive %d calls of Close:\n%s", left, uses, stacks)
	}
}
