package eviction

import (
	"slices"
	"testing"
)

const (
	frequent Plan = 0
	recent   Plan = 2
	clock    Plan = 5
)

type states map[uint32]State

func (m states) Visit(item, spend uint32) (State, bool) {
	s, ok := m[item]
	if ok {
		m[item] = s.Spent(spend)
	}
	return s, ok
}

// queuesOf returns queues of the items 1 to n, with only the last in the window.
func queuesOf(n uint32) *Queues {
	q := new(Queues)
	for item := range n {
		q.Add(item+1, Terms{Entries: 1})
	}
	return q
}

func TestContest(t *testing.T) {
	popular := usedAt(1, 2, 3, 10).Spent(maxCredit)
	for _, c := range []struct {
		name              string
		plan              Plan
		victim, candidate State
		now               Time
		admitted          bool
	}{
		{"a stranger", recent, Fresh(10), Fresh(20), 20, false},
		{"a stranger, by CLOCK", clock, popular, Fresh(20), 20, true},
		{"a stranger against an abandoned entry", frequent, popular, Fresh(300), 300, true},
		{"used twice since", recent, popular, usedAt(11, 20), 20, true},
		{"used twice since, but seldom", frequent, popular, usedAt(11, 20), 20, false},
		{"used twice since, and more often", frequent, Fresh(10), usedAt(11, 20), 20, true},
		{"the next of a loop", recent, Fresh(10), usedAt(9, 20), 20, false},
	} {
		want := uint32(2)
		if c.admitted {
			want = 1
		}
		q := queuesOf(2)
		got, ok := q.Evict(states{1: c.victim, 2: c.candidate}, Terms{Plan: c.plan, Now: c.now, Entries: 2})
		if rest := slices.Collect(q.All()); !ok || got != want || !slices.Equal(rest, []uint32{3 - want}) {
			t.Errorf("%s: evicted %d and kept %v, want %d evicted", c.name, got, rest, want)
		}
	}
}

func TestHandPassesCreditAndDropsDeletedItems(t *testing.T) {
	q, m := queuesOf(4), states{1: usedAt(0, 1), 3: Fresh(0), 4: Fresh(1)}
	got, _ := q.Evict(m, Terms{Plan: clock, Now: 1, Entries: 3})
	if rest := slices.Collect(q.All()); got != 3 || !slices.Equal(rest, []uint32{1, 4}) || m[1].credit() != 0 {
		t.Errorf("evicted %d and kept %v, with credit %d; want 3, [1 4], 0", got, rest, m[1].credit())
	}
}

func TestSweepIsBounded(t *testing.T) {
	q, m := queuesOf(1000), states{}
	for item := range q.All() {
		m[item] = usedAt(0, 1)
	}
	if got, _ := q.Evict(m, Terms{Plan: clock, Now: 1, Entries: 1000}); got != maxSweep+1 {
		t.Errorf("evicted %d, want %d", got, maxSweep+1)
	}
}

func TestEveryPlanEvictsEveryEntryOnce(t *testing.T) {
	for plan := range Plan(len(plans)) {
		q, m := new(Queues), states{}
		terms := Terms{Plan: plan, Now: 1, Entries: 100, Uneven: plan%2 == 0}
		for item := range uint32(150) {
			q.Add(item, terms)
			if item%3 != 0 {
				m[item] = usedAt(0, Time(item%2))
			}
		}
		for len(m) > 0 {
			item, ok := q.Evict(m, terms)
			if _, present := m[item]; !ok || !present {
				t.Fatalf("plan %d: Evict = %d, %t with %d entries left", plan, item, ok, len(m))
			}
			delete(m, item)
		}
		if _, ok := q.Evict(m, terms); ok || q.Len() != 0 {
			t.Errorf("plan %d: %d items outlast the entries", plan, q.Len())
		}
	}
}

func TestTakeKeepsOrder(t *testing.T) {
	var q Queues
	q.Take(queuesOf(5), func(item uint32) bool { return item != 2 })
	if got := slices.Collect(q.All()); !slices.Equal(got, []uint32{1, 3, 4, 5}) || q.window.Len() != 1 {
		t.Errorf("got %v with %d in the window", got, q.window.Len())
	}
}
