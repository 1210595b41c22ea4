package stats

import "sync"

// A Mask hides what is counted while it is on. It is for a cache without statistics, whose
// counters run all the same for the sake of its advisor. The zero value is off.
type Mask struct {
	mu     sync.Mutex
	frozen *Tally // what is shown while it is on, or nil
	hidden *Tally // what it has hidden before, or nil
}

// Switch turns m on or off.
func (m *Mask) Switch(c *Counters, on bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case on && m.frozen == nil:
		m.frozen = c.Tally().minus(m.hidden)
	case !on && m.frozen != nil:
		m.frozen, m.hidden = nil, c.Tally().minus(m.frozen)
	}
}

// Tally is [Counters.Tally] without what m has hidden.
func (m *Mask) Tally(c *Counters) *Tally {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.frozen != nil {
		return new(*m.frozen)
	}
	return c.Tally().minus(m.hidden)
}

// minus subtracts other, which can be nil, from t.
func (t *Tally) minus(other *Tally) *Tally {
	for i := 0; i < len(t) && other != nil; i++ {
		t[i] -= other[i]
	}
	return t
}
