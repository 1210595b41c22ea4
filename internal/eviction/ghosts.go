package eviction

import "github.com/larder-cache/larder/internal/history"

const (
	// ghostsPerEntry is how many departed keys are remembered for each entry.
	ghostsPerEntry = 2
	minGhosts      = 96

	// A note is a frequency above the low bits of a time.
	noteTimeBits = history.NoteBits - 4
	noteTimeMask = 1<<noteTimeBits - 1
)

// Ghosts remembers when and how often departed keys were used. The zero value
// takes no memory and remembers nothing until [Ghosts.Fit] is called.
type Ghosts struct {
	table history.Table
}

// Fit makes the memory suit a cache of n entries. If it has to change, all is
// forgotten.
func (g *Ghosts) Fit(n int) {
	want := max(n*ghostsPerEntry, minGhosts)
	if have := g.table.Cap(); have < want*2/3 || have > want*3/2 {
		g.table = history.New(want)
	}
}

// Leave notes the state of a key that leaves. Its low 24 bits are a hash.
func (g *Ghosts) Leave(key uint32, s State, now Time) {
	// The limit on age leaves the note half its range to grow old in.
	last := uint32(now) - min(s.age(now), unknownGap)
	g.table.Put(key, uint16(s.frequency(now)<<noteTimeBits|last&noteTimeMask))
}

// Enter returns the state of a key that comes in now.
func (g *Ghosts) Enter(key uint32, now Time) State {
	note, ok := g.table.Take(key)
	if !ok {
		return Fresh(now)
	}
	age := (uint32(now) - uint32(note)) & noteTimeMask
	last := (uint32(now) - age) & timeMask
	return (State(last) | State(note>>noteTimeBits)<<frequencyShift).advanced(now)
}

// Expect says that a key is about to enter or leave.
func (g *Ghosts) Expect(key uint32) { g.table.Expect(key) }
