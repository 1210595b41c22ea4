package native

import (
	"math/rand/v2"
	"testing"

	"github.com/larder-cache/larder/spi"
)

// A model is a map that follows a store, and checks each of its answers.
type model struct {
	t       *testing.T
	store   *store
	entries map[uint64]*spi.Entry
	limit   int64
	total   int64

	incoming *spi.Entry // during a Set
}

func newModel(t *testing.T, limit int64, weighted bool) *model {
	m := &model{t: t, limit: limit, entries: map[uint64]*spi.Entry{}}
	cfg := spi.Config{Limit: limit, OnEvictEntry: m.evicted}
	if weighted {
		cfg.Weigh = weightOf
	}
	m.store = newStore(cfg)
	return m
}

func (m *model) evicted(e *spi.Entry) {
	switch {
	case m.entries[e.Hash] != e:
		m.t.Fatalf("%#x is evicted, but was not there", e.Hash)
	case weightOf(e) == 0:
		m.t.Fatalf("%#x is evicted, but weighs nothing", e.Hash)
	case m.limit == 0 || m.total <= m.limit:
		m.t.Fatalf("%#x is evicted, but %d fits in %d", e.Hash, m.total, m.limit)
	case m.incoming != nil && m.incoming.Hash == e.Hash:
		m.t.Fatalf("%#x is evicted to make room for itself", e.Hash)
	}
	m.total -= weightOf(e)
	delete(m.entries, e.Hash)
}

func (m *model) set(e *spi.Entry) {
	old := m.entries[e.Hash]
	if m.total += weightOf(e); old != nil {
		m.total -= weightOf(old)
	}
	m.incoming = e
	m.expect("Set", m.store.Set(e), old)
	m.entries[e.Hash], m.incoming = e, nil
	m.checkLimit()
}

func (m *model) delete(hash uint64) {
	old := m.entries[hash]
	m.expect("Delete", m.store.Delete(hash), old)
	if old != nil {
		m.total -= weightOf(old)
		delete(m.entries, hash)
	}
}

func (m *model) resize(limit int64) {
	m.limit = limit
	resize(m.t, m.store, limit)
	m.checkLimit()
}

func (m *model) expect(call string, got, want *spi.Entry) {
	if got != want {
		m.t.Fatalf("%s returned %p, want %p", call, got, want)
	}
}

func (m *model) checkLimit() {
	if m.limit > 0 && m.total > m.limit {
		m.t.Fatalf("the entries weigh %d, over the limit of %d", m.total, m.limit)
	}
}

func (m *model) audit() {
	audit(m.t, m.store)
	seen := map[*spi.Entry]bool{}
	for e := range m.store.Range {
		m.expect("Range", e, m.entries[e.Hash])
		seen[e] = true
	}
	if n := length(m.t, m.store); len(seen) != len(m.entries) || n != len(m.entries) {
		m.t.Fatalf("Range yields %d and Len is %d, want %d", len(seen), n, len(m.entries))
	}
}

func TestAgainstAModel(t *testing.T) {
	const many = 3 * splitAt
	for _, c := range []struct {
		name      string
		entries   int
		maxWeight int64  // zero for a limit on entries
		hashMask  uint64 // bits that are set in every hash
	}{
		{name: "one", entries: 1},
		{name: "ten", entries: 10},
		{name: "hundreds", entries: 700},
		{name: "sharded", entries: many},
		{name: "weighted two", entries: 2, maxWeight: 3},
		{name: "weighted hundreds", entries: 300, maxWeight: 20},
		{name: "weighted sharded", entries: many, maxWeight: 5},
		{name: "colliding items", entries: 100, maxWeight: 3, hashMask: 0xfffffc},
		{name: "unsplittable", entries: many / 2, hashMask: 0xff << 56},
	} {
		if underRace && c.entries > splitAt {
			continue // one goroutine has no races to find
		}
		t.Run(c.name, func(t *testing.T) {
			rng := rand.New(rand.NewPCG(1, uint64(c.entries)))
			limit := int64(c.entries) * max(c.maxWeight/2, 1)
			m := newModel(t, limit, c.maxWeight > 0)
			keys := 2*c.entries + 2
			step := func(deletes int) {
				e := newEntry(rng.IntN(keys), 1)
				e.Hash |= c.hashMask
				if c.maxWeight > 0 {
					e.weight = rng.Int64N(c.maxWeight + 1)
					if rng.IntN(5000) == 0 {
						e.weight = limit / 2
					}
					if m.limit > 0 {
						e.weight = min(e.weight, m.limit)
					}
				}
				switch op := rng.IntN(100); {
				case op < deletes:
					m.delete(e.Hash)
				case op%4 == 0:
					m.expect("Get", m.store.Get(e.Hash), m.entries[e.Hash])
				default:
					m.set(&e.Entry)
				}
			}
			for _, phase := range []struct {
				limit   int64
				deletes int // in a hundred
			}{{limit, 0}, {limit, 40}, {0, 10}, {limit, 10}, {limit, 99}, {limit, 5}, {1, 5}, {2 * limit, 5}} {
				m.resize(phase.limit)
				m.audit()
				for range max(3*keys/2, 2000) {
					if step(phase.deletes); c.entries <= 10 {
						m.audit()
					}
				}
				m.audit()
			}
		})
	}
}
