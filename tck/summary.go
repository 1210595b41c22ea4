package tck

import (
	"fmt"
	"strings"
)

// An outcome is how one case went.
type outcome struct {
	name    string
	skipped string // the reason, if it was
	failed  bool
}

// summary says what was checked, what was skipped, and how to check more.
func (s *suite) summary(outcomes []outcome) string {
	var ran, failed []string
	var groups, skipped lists
	for _, o := range outcomes {
		if o.skipped != "" {
			skipped.add(o.skipped, o.name)
			continue
		}
		group, _, _ := strings.Cut(o.name, "/")
		groups.add(group, o.name)
		if ran = append(ran, o.name); o.failed {
			failed = append(failed, o.name)
		}
	}

	lines := []string{fmt.Sprintf("%d cases ran, %d failed, %d skipped", len(ran), len(failed), len(outcomes)-len(ran))}
	if len(failed) > 0 {
		lines = append(lines, "fix first: "+failed[0])
	}
	var counts []string
	for _, group := range groups.keys {
		counts = append(counts, fmt.Sprint(group, " ", len(groups.items[group])))
	}
	if len(counts) > 0 {
		lines = append(lines, "checked: "+strings.Join(counts, ", "))
	}
	for _, reason := range skipped.keys {
		lines = append(lines, "skipped, because "+reason+": "+strings.Join(skipped.items[reason], ", "))
	}
	return strings.Join(append(lines, s.further()...), "\n")
}

// further says what each option, trait and interface that the run lacks would check.
func (s *suite) further() (lines []string) {
	stores := !s.busOnly && !s.tiered()
	bytes, shared := stores && !s.objects(), stores && s.shared()
	for _, hint := range []struct {
		applies bool
		text    string
	}{
		{s.another == nil && s.shared() && !s.busOnly, "WithAnother would check that entries, leases and atomicity hold between two instances, and not only within one"},
		{s.another == nil && stores && s.reopens, "WithAnother would check that entries reach the disk, and not only the memory of one instance"},
		{s.another == nil && s.bus && !s.tiered(), "WithAnother would check that messages pass between two instances"},
		{s.discardDelay == nil && shared, "WithDiscardDelay would check that items go after their TTL"},
		{s.leaseTime == nil && shared, "WithLeaseTime would check that a lease is renewed, and runs out when its holder is gone"},
		{s.pause == nil && (bytes || s.busOnly), "WithPause would check that a call which waits for the backend heeds its context"},
		{!s.traits.Persistent && bytes && !shared, "Traits.Persistent would check that every change outlasts the store"},
		{stores, "WithNearTiers, in a run of its own, would check the provider behind tiers"},
	} {
		if hint.applies {
			lines = append(lines, hint.text)
		}
	}

	var absent []string
	for _, i := range []struct {
		name        string
		suits, have bool
	}{
		{"Resizer", stores && !s.traits.Unbounded, s.resizer},
		{"SizeLimiter", bytes, s.sizeLimiter},
		{"WeightReporter", bytes && !s.traits.Unbounded, s.scale},
		{"BatchGetter", bytes, s.batchGetter},
		{"HeaderRanger", bytes && !s.traits.Unlisted, s.headerRanger},
		{"HeaderSwapper", shared, s.headerSwapper},
		{"Watcher", shared, s.watcher},
		{"EmptyKeeper", shared, s.emptyKeeper},
		{"Restorer", shared, s.restorer},
		{"Locator", shared, s.locator},
		{"Unwrapper", stores, s.unwrapper},
		{"Bus", shared, s.bus},
	} {
		if i.suits && !i.have {
			absent = append(absent, i.name)
		}
	}
	if len(absent) > 0 {
		lines = append(lines, "left out, as not implemented: "+strings.Join(absent, ", "))
	}
	return lines
}

// lists files items under keys, and remembers the order of the keys.
type lists struct {
	keys  []string
	items map[string][]string
}

func (l *lists) add(key, item string) {
	if l.items == nil {
		l.items = map[string][]string{}
	}
	if l.items[key] == nil {
		l.keys = append(l.keys, key)
	}
	l.items[key] = append(l.items[key], item)
}
