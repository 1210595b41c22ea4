package eviction

// A Plan is one way to run the queues. The zero value is the one to start with:
// it protects what a cache holds, and any other can take over from it at once,
// whereas entries that were thrown away do not come back.
type Plan uint8

// A rule decides whether a candidate from the window displaces a victim.
type rule uint8

const (
	// sooner admits a candidate that was used twice since the victim was used
	// once, as LIRS does.
	sooner rule = iota

	// oftener also wants it to be the more frequent, as TinyLFU does.
	oftener

	// always admits everything, which makes the main queue a plain CLOCK.
	always
)

var plans = [...]struct {
	window int // in 128ths of the entries
	rule   rule
}{
	{1, oftener},  // steady popularity, and loops
	{16, oftener}, // the same, with bursts
	{4, sooner},   // popularity that drifts
	{26, sooner},  // the same, with bursts
	{64, sooner},  // mostly recency, among scans
	{0, always},   // only recency
}

// abandoned is the age from which a victim gives way to anything. Without it,
// keys that return too slowly for the ghosts could never replace dead ones.
const abandoned = 16 * TicksPerTurn

func (p Plan) window(entries int) int {
	return max(int(int64(entries)*int64(plans[p].window)>>7), 1)
}

func (p Plan) admits(candidate, victim State, now Time) bool {
	rule, idle := plans[p].rule, victim.age(now)
	switch {
	case rule == always || idle >= abandoned:
		return true
	case candidate.gap() == unknownGap || candidate.age(now)+candidate.gap() >= idle:
		return false
	}
	return rule == sooner || candidate.frequency(now) > victim.frequency(now)
}
