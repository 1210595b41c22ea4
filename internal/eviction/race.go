package eviction

const (
	// fading is what a miss counts for after a tick: the race looks back about
	// five turns.
	fading = 1 - 1.0/(5*TicksPerTurn)

	// A plan takes over when it is ahead by this many standard deviations.
	lead = 0.8

	// settling is how many ticks a cache needs to take on the shape of a plan.
	settling = 2 * TicksPerTurn
)

// A Race runs every plan on a sample of a cache's keys, each in a miniature
// cache of its own, to see which misses least. Keys are hashes, of which the low
// 24 bits must be well mixed. A race is not safe for concurrent use.
type Race struct {
	shadows  [len(plans)]shadow
	capacity int
	leader   Plan
	tenure   int     // ticks for which it has led, up to settling
	misses   float32 // of the cache itself, among the sampled keys

	// How a key was used does not depend on the plan, so the shadows share it.
	index   map[uint32]uint32 // from key to item, which is a position in records
	records []record
	free    []uint32
	ghosts  Ghosts
}

// A record is a key that at least one shadow holds.
type record struct {
	key     uint32
	state   State
	credit  [len(plans)]uint8
	holders uint8 // a bit for each shadow
	deleted bool
}

type shadow struct {
	race   *Race
	plan   Plan
	queues Queues
	misses float32
}

// NewRace returns a race between caches of that capacity.
func NewRace(capacity int, leader Plan) *Race {
	r := &Race{leader: leader, index: make(map[uint32]uint32, capacity)}
	for i := range r.shadows {
		r.shadows[i] = shadow{race: r, plan: Plan(i)}
	}
	r.SetCapacity(capacity)
	return r
}

// SetCapacity changes how many keys each shadow holds.
func (r *Race) SetCapacity(n int) {
	r.capacity = max(n, 1)
	r.ghosts.Fit(r.capacity)
}

// Seed gives every shadow a key that the cache holds as the race begins.
func (r *Race) Seed(key uint32, s State) {
	if _, ok := r.index[key]; ok {
		return
	}
	item := r.newRecord(key, s)
	for i := range r.shadows {
		r.records[item].credit[i] = uint8(s.credit())
		r.records[item].holders |= 1 << i
		r.shadows[i].queues.Add(item, Terms{Plan: Plan(i), Entries: r.capacity})
	}
}

func (r *Race) newRecord(key uint32, s State) (item uint32) {
	if n := len(r.free); n > 0 {
		item, r.free = r.free[n-1], r.free[:n-1]
	} else {
		item, r.records = uint32(len(r.records)), append(r.records, record{})
	}
	r.records[item] = record{key: key, state: s}
	r.index[key] = item
	return item
}

// Miss is [Race.Use] for a key that the cache did not have.
func (r *Race) Miss(key uint32, now Time) {
	r.misses++
	r.Use(key, now)
}

// Use plays a use of key to every shadow.
func (r *Race) Use(key uint32, now Time) {
	item, ok := r.index[key]
	if !ok {
		item = r.newRecord(key, r.ghosts.Enter(key, now))
	}
	rec := &r.records[item]
	first := rec.state.Before(now)
	if first {
		rec.state = rec.state.advanced(now)
	}
	for i := range r.shadows {
		switch {
		case rec.holders&(1<<i) == 0:
			rec.holders |= 1 << i
			rec.credit[i] = 0
			r.shadows[i].miss(item, now)
		case first && rec.credit[i] < maxCredit:
			rec.credit[i]++
		}
	}
}

// Delete notes that key was deleted. Its next use is a miss in every shadow.
func (r *Race) Delete(key uint32, now Time) {
	if item, ok := r.index[key]; ok {
		r.forget(&r.records[item], now)
	}
}

func (r *Race) forget(rec *record, now Time) {
	if !rec.deleted {
		rec.deleted = true
		delete(r.index, rec.key)
		r.ghosts.Leave(rec.key, rec.state, now)
	}
}

// Tick returns the plan that the cache should follow for the next tick.
func (r *Race) Tick() Plan {
	// Where a few entries more or less decide everything, a shadow can succeed
	// with a plan that fails in the cache. So a leader that has had time to
	// settle answers for the cache's misses.
	leader := &r.shadows[r.leader]
	misses := leader.misses
	if r.tenure = min(r.tenure+1, settling); r.tenure == settling {
		misses = max(misses, r.misses*0.8)
	}

	best, least := r.leader, misses
	for i := range r.shadows {
		if m := r.shadows[i].misses; Plan(i) != r.leader && m < least {
			best, least = Plan(i), m
		}
	}
	if ahead := misses - least; ahead*ahead > lead*lead*misses {
		leader.misses = misses
		r.leader, r.misses, r.tenure = best, least, 0
	}
	r.misses *= fading
	for i := range r.shadows {
		r.shadows[i].misses *= fading
	}
	return r.leader
}

func (s *shadow) miss(item uint32, now Time) {
	s.misses++
	terms := Terms{Plan: s.plan, Now: now, Entries: s.race.capacity}
	for s.queues.Len() >= s.race.capacity {
		if victim, ok := s.queues.Evict(s, terms); ok {
			s.release(victim, now)
		}
	}
	s.queues.Add(item, terms)
}

func (s *shadow) release(item uint32, now Time) {
	rec := &s.race.records[item]
	if rec.holders &^= 1 << s.plan; rec.holders == 0 {
		s.race.forget(rec, now)
		s.race.free = append(s.race.free, item)
	}
}

// Visit implements [Residents].
func (s *shadow) Visit(item, spend uint32) (State, bool) {
	rec := &s.race.records[item]
	if rec.deleted {
		s.release(item, 0)
		return 0, false
	}
	credit := uint32(rec.credit[s.plan])
	rec.credit[s.plan] = uint8(credit - min(credit, spend))
	return rec.state.with(creditShift, maxCredit, credit), true
}
