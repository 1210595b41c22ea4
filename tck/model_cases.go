package tck

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
)

// modelCases compare random operations with a simple model.
func modelCases() []testCase {
	const asModel = "Random operations give the results, events and contents that a map with deadlines gives."
	return []testCase{
		{"model/plain", always, asModel, func(t *trial) { followsModel(t, config.Cache{}, 0) }},
		{"model/after-write", always, asModel, func(t *trial) { followsModel(t, afterWrite(life), events) }},
		{"model/after-access", always, asModel, func(t *trial) {
			followsModel(t, config.Cache{Expiry: config.Expiry{AfterCreate: 3 * life, AfterAccess: life}}, events)
		}},
		{"model/with-a-source", always, asModel, func(t *trial) { followsModel(t, afterWrite(life), loader|writer|events) }},
		{"model/small-limit", limits | notices, "A miss after a write is explained by an Expired or Evicted event.", func(t *trial) {
			followsModel(t, config.Cache{MaxEntries: 5, Expiry: config.Expiry{AfterWrite: life}}, events)
		}},
		{"model/linearizable", always, "Concurrent operations on one key are linearizable.", func(t *trial) {
			linearizable(t, 3, false, t.fixture(setup{}))
		}},
		{"model/linearizable-with-listeners", always, "Concurrent operations are linearizable, and replaying their events rebuilds the contents.", func(t *trial) {
			f := t.fixture(setup{Cache: afterWrite(life), with: writer})
			replays := []*replay{f.replay(false), f.replay(true)}
			linearizable(t, 3, false, f)
			f.src.holds(f.contents())
			f.replayed(replays...)
		}},
		{"model/linearizable-with-a-small-limit", limits | notices,
			"In a full cache, concurrent operations are linearizable but for the announced evictions, and events rebuild the contents.", func(t *trial) {
				f := t.fixture(setup{Cache: config.Cache{MaxEntries: 4}})
				replays := []*replay{f.replay(false), f.replay(true)}
				linearizable(t, 8, true, f)
				f.replayed(replays...)
			}},
	}
}

// A model is a map with deadlines, in front of a source.
type model struct {
	*fixture
	entries map[string]modelEntry
	rows    map[string]string
	due     []string // the events that the cache owes
	history []string
}

type modelEntry struct {
	value                  string
	created, written, used time.Time
}

func followsModel(t *trial, def config.Cache, with part) {
	m := &model{fixture: t.fixture(setup{Cache: def, with: with}), entries: map[string]modelEntry{}, rows: map[string]string{}}
	random := t.random(0)
	for i := range 800 {
		switch n := random.IntN(100); {
		case n < 8:
			m.advance(time.Duration(1+random.IntN(4)) * life / 8)
		case n < 9:
			m.history = append(m.history, "clear")
			m.clear()
			clear(m.entries)
		case n < 12:
			m.compare()
		default:
			s := randomStep(random, 10, key(i))
			if s.expected = "other"; random.IntN(2) == 0 {
				s.expected = m.entries[s.key].value
			}
			m.do(s)
		}
		m.settle()
	}
	m.compare()
}

func (m *model) advance(d time.Duration) {
	m.history = append(m.history, fmt.Sprint("advance ", d))
	m.t.clock.Advance(d)
	limits, now := m.setup.Expiry, m.t.clock.Now()
	over := func(since time.Time, limit time.Duration) bool { return limit > 0 && now.Sub(since) >= limit }
	for k, e := range m.entries {
		if over(e.created, limits.AfterCreate) || over(e.written, limits.AfterWrite) || over(e.used, limits.AfterAccess) {
			m.due = append(m.due, "Expired "+k+"="+e.value)
			delete(m.entries, k)
		}
	}
	m.cleanUp()
}

func (m *model) do(s step) {
	now, e := m.t.clock.Now(), m.entries[s.key]
	cachedValue, old := e.value, e.value
	if old == "" && m.setup.with&loader != 0 && (s.verb == "get" || s.verb == "mutate") {
		old = m.rows[s.key]
	}
	want, after := s.apply(old)
	got := s.run(m.fixture)
	m.history = append(m.history, fmt.Sprintf("%v -> %q", s, got))
	m.agree("the result", got == want, got, want)

	switch {
	case after != old || s.verb == "remove" || s.verb == "getAndRemove":
		if m.rows[s.key] = after; after == "" {
			delete(m.rows, s.key)
		}
	case !slices.Contains([]string{"contains", "putIfAbsent", "getOrPut"}, s.verb):
		e.used = now
	}
	switch {
	case after == cachedValue:
	case after == "":
		m.due = append(m.due, "Removed "+s.key+"="+cachedValue)
	case cachedValue == "":
		m.due = append(m.due, "Created "+s.key+"="+after)
		e = modelEntry{after, now, now, now}
	default:
		m.due = append(m.due, "Updated "+s.key+"="+after+"<"+cachedValue)
		e = modelEntry{after, e.created, now, now}
	}
	if m.entries[s.key] = e; after == "" {
		delete(m.entries, s.key)
	}
}

// settle compares the events of the last step, and takes the cache's word for
// which entries it evicted.
func (m *model) settle() {
	limit := int(m.setup.MaxEntries)
	if limit > 0 {
		m.cleanUp()
	}
	heard := m.events.take()
	for k, e := range m.entries {
		if evicted := "Evicted " + k + "=" + e.value; limit > 0 && slices.Contains(heard, evicted) {
			m.due = append(m.due, evicted)
			delete(m.entries, k)
		}
	}
	m.agree("the events", m.setup.with&events == 0 || slices.Equal(sorted(heard), sorted(m.due)), heard, m.due)
	m.agree("the number of entries", limit == 0 || len(m.entries) <= limit, len(m.entries), limit)
	m.due = nil
}

func (m *model) compare() {
	got, want := m.contents(), map[string]string{}
	for k, e := range m.entries {
		if want[k] = e.value; m.t.traits.Unlisted { // where contents has read it
			e.used = m.t.clock.Now()
			m.entries[k] = e
		}
	}
	m.agree("the contents", maps.Equal(got, want), got, want)
	m.agree("Len", m.len() == len(want), m.len(), len(want))
	if m.setup.with&writer != 0 {
		m.src.holds(m.rows)
	}
}

func (m *model) agree(what string, ok bool, got, want any) {
	if !ok {
		last := m.history[max(0, len(m.history)-25):]
		m.t.fatalf("%s: got %#v, want %#v, with seed %d after\n\t%s", what, got, want, m.t.seed, strings.Join(last, "\n\t"))
	}
}
