package tck

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/expiry"
)

// A row is one outcome of one operation, with all of its effects.
type row struct {
	name   string
	before state
	do     operation
	result string

	loader, writer, hook, event, statistics string
}

// A state is how things stand before the operation.
type state struct{ cached, noReadThrough, noRow bool }

var (
	cached       = state{cached: true}
	cachedNoLoad = state{cached: true, noReadThrough: true}
	absent       = state{}
	absentNoLoad = state{noReadThrough: true}
	nowhere      = state{noRow: true}
)

// tableCases check each row on a cache with every component. They check it again
// on a bare cache, which the manager may serve by a faster path, and with an
// expired entry in the place of an absent one.
func tableCases() []testCase {
	rows := slices.Clone(effects)
	for _, p := range processorEffects {
		one, all := p.row, p.row
		one.name, one.do = "invoke/"+p.name, invoke(p.steps)
		all.name, all.do = "invokeAll/"+p.name, invokeAll(p.steps)
		rows = append(rows, one, all)
	}
	var cases []testCase
	for _, r := range rows {
		needs := always
		if strings.HasPrefix(r.name, "removeEverything/") || strings.HasPrefix(r.name, "iterator/") {
			needs = listing
		}
		cases = append(cases, testCase{"table/" + r.name, needs, r.rule(), func(t *trial) {
			r.check(t, false)
			r.checkBare(t)
			if !r.before.cached {
				r.check(t, true)
			}
		}})
	}
	return cases
}

func (r row) rule() string {
	or := func(effect string) string { return cmp.Or(effect, "none") }
	return fmt.Sprintf("The effects of %s are these, and an expired entry is absent. Loader: %s. Writer: %s. Expiry hook: %s. Event: %s. Statistics: %s.",
		r.name, or(r.loader), or(r.writer), or(r.hook), or(r.event), or(r.statistics))
}

// after returns the value that the operation leaves.
func (r row) after() string {
	switch {
	case r.writer == "write":
		return "new"
	case r.event == "Created" || r.event == "Updated":
		return "row"
	case r.before.cached && r.event == "" && !strings.HasPrefix(r.name, "clear/"):
		return "old"
	}
	return ""
}

func (r row) prepare(t *trial, s setup, old bool) *fixture {
	s.NoReadThrough = r.before.noReadThrough && s.with&loader != 0
	f := t.fixture(s)
	if old {
		f.put("k", "old")
		f.peeks("k", "old") // which fills any near tier
	}
	if f.src.set("k", "row"); r.before.noRow {
		f.src.set("k", "")
	}
	f.forget()
	return f
}

func (r row) check(t *trial, expired bool) {
	var hooks journal[string]
	f := r.prepare(t, setup{with: loader | writer | events, opts: options{Expiry: &expiry.Policy[string, string]{
		Create: func(k, v string) time.Duration { hooks.add("creation " + k + "=" + v); return life },
		Update: func(k, v string, _ time.Duration) time.Duration { hooks.add("update " + k + "=" + v); return life },
		Access: func(k, v string, _ time.Duration) time.Duration {
			hooks.add("access " + k + "=" + v)
			return expiry.Unchanged
		},
	}}}, r.before.cached || expired)
	hooks.take()
	on := ""
	if expired {
		t.clock.Advance(life)
		on = " with an expired entry"
	}

	equal(t, "the result"+on, r.do(t.ctx, f.cache), r.result)
	heard := f.events.take()
	detail := map[string]string{
		"load": "k", "write": "k=new", "delete": "k",
		"creation": "k=" + r.after(), "update": "k=" + r.after(), "access": "k=old",
		"Created": "k=" + r.after(), "Updated": "k=" + r.after() + "<old", "Removed": "k=old",
	}
	detailed := func(effects ...string) (all []string) {
		for _, effect := range effects {
			if effect != "" {
				all = append(all, effect+" "+detail[effect])
			}
		}
		return all
	}
	t.same("calls of the source"+on, f.src.calls.take(), detailed(r.loader, r.writer)...)
	t.same("calls of the policy"+on, hooks.take(), detailed(r.hook)...)
	f.counted(r.statistics)
	equal(t, "the count of loads"+on, int(f.Stats().Loads), len(detailed(r.loader)))

	want := detailed(r.event)
	if expired {
		f.cleanUp()
		heard = append(heard, f.events.take()...)
		// Clear races the sweep for the expired entry, and announces nothing.
		if len(heard) > 0 || !strings.HasPrefix(r.name, "clear/") {
			want = slices.Insert(want, 0, "Expired k=old")
		}
	}
	t.same("events"+on, heard, want...)
	f.peeks("k", r.after())
}

func (r row) checkBare(t *trial) {
	var s setup
	if r.loader != "" || strings.Contains(r.name, "oadAll") {
		s.with = loader
	}
	f := r.prepare(t, s, r.before.cached)
	equal(t, "the result on a bare cache", r.do(t.ctx, f.cache), r.result)
	f.counted(r.statistics)
	f.peeks("k", r.after())
}
