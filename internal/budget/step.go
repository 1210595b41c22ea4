package budget

import (
	"cmp"
	"slices"
	"time"
)

// Interval is the least time between two steps.
const Interval = 5 * time.Second

const (
	// In one step a share changes by at most stride of the budget, and by at most relativeStride of
	// itself. A step that is late makes up for as many as mostLate.
	stride         = 0.025
	relativeStride = 0.125
	mostLate       = 3

	// margin is how many times the loss a gain must be.
	margin = 1.25
)

// Step moves memory, if a step is due. The error is of stores that could not be resized.
func (b *Budget) Step() error {
	if !b.inUse.Load() {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	now := b.clock.Now()
	b.stepped = min(b.stepped, now) // a clock can be set back
	elapsed := time.Duration(now - b.stepped)
	if elapsed < Interval || len(b.shares) == 0 {
		return nil
	}
	b.stepped = now

	for _, s := range b.shares {
		s.worth.update(s.readLocked(), elapsed)
	}
	bids := b.bidsLocked(min(float64(elapsed)/float64(Interval), mostLate))
	trade(bids)
	for _, bid := range bids {
		bid.share.worth.outdate(float64(bid.moved) / float64(bid.share.target))
		bid.share.target += bid.moved
		bid.share.pace.update(bid.moved)
	}
	return b.fitLocked()
}

// readLocked returns the demand since it was last called.
func (s *Share) readLocked() (d Demand) {
	for _, a := range s.stores {
		now := a.Demand()
		d.Add(now.Curve, 1)
		d.Add(a.read.Curve, -1)
		d.Loads, d.LoadTime = d.Loads+now.Loads-a.read.Loads, d.LoadTime+now.LoadTime-a.read.LoadTime
		a.read = now
	}
	return d
}

// A bid is what a share offers and asks in one step.
type bid struct {
	share      *Share
	gain, loss float64 // the cost of misses for each byte that it takes, or gives
	take, give int64   // the most bytes
	moved      int64   // negative if it has given
}

func (b *Budget) bidsLocked(steps float64) []*bid {
	floor := b.floorLocked()
	most := b.Total() - floor*int64(len(b.shares)-1)
	usual := usualCost(b.shares)

	bids := make([]*bid, len(b.shares))
	for i, s := range b.shares {
		size := float64(s.target)
		step := steps * min(stride*float64(b.Total()), relativeStride*size)
		gain, loss := s.worth.slopes(step*s.pace.factor()/size, float64(most)/size)
		perByte := cmp.Or(s.worth.cost(), usual) / size
		paced := max(int64(step*s.pace.factor()), 1)
		bids[i] = &bid{share: s, gain: gain * perByte, loss: loss * perByte, take: paced, give: min(paced, s.target-floor)}
		if s.worth.idle() { // so that even those who would gain nothing take its memory
			bids[i].gain, bids[i].loss, bids[i].take, bids[i].give = 0, -1, 0, min(int64(step), s.target-floor)
		}
	}
	return bids
}

// usualCost is the cost of a miss where that is not known: the mean of those that are, or else one.
func usualCost(shares []*Share) float64 {
	var sum, known float64
	for _, s := range shares {
		if cost := s.worth.cost(); cost > 0 {
			sum, known = sum+cost, known+1
		}
	}
	if known == 0 {
		return 1
	}
	return sum / known
}

// trade matches the highest gains with the lowest losses.
func trade(bids []*bid) {
	takers, givers := slices.Clone(bids), slices.Clone(bids)
	slices.SortStableFunc(takers, func(a, b *bid) int { return cmp.Compare(b.gain, a.gain) })
	slices.SortStableFunc(givers, func(a, b *bid) int { return cmp.Compare(a.loss, b.loss) })

	// No loss is less than the gain of the same bid, so none both takes and gives.
	for len(takers) > 0 && len(givers) > 0 && takers[0].gain > margin*givers[0].loss {
		taker, giver := takers[0], givers[0]
		bytes := max(min(taker.take, giver.give), 0)
		taker.take, taker.moved = taker.take-bytes, taker.moved+bytes
		giver.give, giver.moved = giver.give-bytes, giver.moved-bytes
		if taker.take <= 0 {
			takers = takers[1:]
		} else {
			givers = givers[1:]
		}
	}
}

// A pace slows a share that goes to and fro. One that keeps its direction for longer than its
// measurements lag speeds up again, since the traffic must have changed.
type pace struct {
	slowness float64 // from 0 to slowest
	run      int     // the moves since it last turned; negative if they were down
}

const (
	slowest = 31
	longRun = 6
)

func (p *pace) factor() float64 { return 1 / (1 + p.slowness) }

func (p *pace) update(moved int64) {
	switch direction := cmp.Compare(moved, 0); {
	case direction*p.run < 0:
		p.slowness, p.run = min(2*p.slowness+1, slowest), direction
	case direction*p.run >= longRun:
		p.slowness *= 0.6
	default:
		p.run += direction
	}
}
