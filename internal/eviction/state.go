package eviction

// A Time counts ticks, and wraps. A cache's time passes with its insertions, not
// with the clock on the wall: a cache that misses nothing has nothing to decide.
type Time uint32

const (
	// TicksPerTurn is how many ticks pass while a cache takes in as many new
	// entries as it holds.
	TicksPerTurn = 16

	timeBits = 10
	timeMask = 1<<timeBits - 1

	// halfLife is how often frequencies are halved. It divides the range of Time.
	halfLife = 8 * TicksPerTurn
)

// Next returns the time one tick later.
func (t Time) Next() Time { return (t + 1) & timeMask }

func (t Time) since(earlier Time) uint32 { return uint32(t-earlier) & timeMask }

// A State is what the policy knows about one entry. From the lowest bit:
//
//	10  last       the time of the latest use
//	 2  reports    how many more uses in that tick to report to the Race
//	 2  credit     how many more times the hand passes over the entry
//	 4  frequency  in how many ticks it was used, halved now and then
//	 7  gap        ticks between the latest use and the one before
//	 7  label      the owner's; nothing here changes it
//
// All but the label is advice: losing an update costs no more than a hit.
type State uint32

const (
	reportsShift   = timeBits
	creditShift    = reportsShift + 2
	frequencyShift = creditShift + 2
	gapShift       = frequencyShift + 4
	labelShift     = gapShift + 7

	maxReports   = 3
	maxCredit    = 3
	maxFrequency = 15
	unknownGap   = 127

	// MaxLabel is the highest label.
	MaxLabel = 127
)

func (s State) last() Time        { return Time(s & timeMask) }
func (s State) credit() uint32    { return uint32(s>>creditShift) & maxCredit }
func (s State) gap() uint32       { return uint32(s>>gapShift) & unknownGap }
func (s State) age(t Time) uint32 { return t.since(s.last()) }

func (s State) frequency(now Time) uint32 {
	halvings := now.since(s.last()&^(halfLife-1)) / halfLife
	return uint32(s>>frequencyShift) & maxFrequency >> halvings
}

func (s State) with(shift int, mask, value uint32) State {
	return s&^State(mask<<shift) | State(value<<shift)
}

// Label returns what [State.WithLabel] set.
func (s State) Label() uint32 { return uint32(s >> labelShift) }

// WithLabel returns s with another label.
func (s State) WithLabel(label uint32) State { return s.with(labelShift, MaxLabel, label) }

// Fresh returns the state of a key that is used now for the first time.
func Fresh(now Time) State {
	return State(now) | 1<<frequencyShift | unknownGap<<gapShift
}

// Settled reports whether another use now would change nothing.
func (s State) Settled(now Time) bool { return Time(s&(1<<creditShift-1)) == now }

// Before reports whether the latest use was in an earlier tick.
func (s State) Before(now Time) bool { return s.last() != now }

// Used returns the state after a hit. All the uses within a tick count as one,
// for a burst says little about the future.
func (s State) Used(now Time) State {
	if s.Before(now) {
		return s.advanced(now).with(creditShift, maxCredit, min(s.credit()+1, maxCredit))
	}
	if !s.Settled(now) {
		s -= 1 << reportsShift
	}
	return s
}

// advanced returns the state after a use in a later tick, with no credit.
func (s State) advanced(now Time) State {
	return s&(MaxLabel<<labelShift) | State(now) |
		State(min(s.frequency(now)+1, maxFrequency))<<frequencyShift |
		State(min(s.age(now), unknownGap))<<gapShift
}

// Watched returns s so that it is not settled until it has had a few more uses.
func (s State) Watched() State { return s | maxReports<<reportsShift }

// Spent returns s with up to n less credit.
func (s State) Spent(n uint32) State { return s - State(min(n, s.credit()))<<creditShift }
