package budget

import (
	"math"
	"time"

	"github.com/larder-cache/larder/internal/advice"
)

const (
	// A share is judged by about the last lookBack of its traffic, and by more if that has too
	// little evidence: fewer sampled lookups than this.
	lookBack = 15 * time.Second
	evidence = 4000

	// costLookBack is the same for the time that a load takes.
	costLookBack = time.Minute

	// leastCost is a load that is as good as free. Below it, times tell more of the machine than
	// of the loader.
	leastCost = 100 * time.Microsecond

	// idleAfter is how long a share goes without a lookup before it gives its memory to anybody.
	idleAfter = time.Minute

	// negligible is a share of the lookups that is not worth moving memory for.
	negligible = 0.0005
)

// worth is what memory is worth to a share, as far as its recent traffic tells.
type worth struct {
	curve advice.Curve
	rate  float64       // of lookups, for each second
	quiet time.Duration // since the last one

	loads, loadTime float64
}

func (w *worth) update(d Demand, elapsed time.Duration) {
	age := float64(elapsed) / float64(lookBack)
	w.rate += (d.Lookups/elapsed.Seconds() - w.rate) * -math.Expm1(-age)
	w.curve.Add(w.curve, math.Expm1(-min(age, d.Sampled/evidence)))
	w.curve.Add(d.Curve, 1)
	if w.quiet = min(w.quiet+elapsed, idleAfter); d.Lookups >= 1 {
		w.quiet = 0
	}
	if d.Loads > 0 && d.LoadTime >= 0 {
		kept := math.Exp(-float64(elapsed) / float64(costLookBack))
		w.loads, w.loadTime = w.loads*kept+float64(d.Loads), w.loadTime*kept+float64(d.LoadTime)
	}
}

// outdate discounts what was measured before the share changed by that part of itself.
func (w *worth) outdate(change float64) {
	w.curve.Add(w.curve, math.Expm1(-math.Abs(change)/relativeStride))
}

func (w *worth) idle() bool { return w.quiet >= idleAfter }

// cost returns the time that a miss takes, or zero if that is not known.
func (w *worth) cost() float64 {
	if w.loads == 0 {
		return 0
	}
	return max(w.loadTime/w.loads, float64(leastCost))
}

// slopes returns the misses a second that a step up would save, and that a step down would add,
// each divided by the step. Sizes are multiples of the present one, and most is the largest
// that the share can have. loss is never less than gain.
func (w *worth) slopes(step, most float64) (gain, loss float64) {
	if w.curve.Lookups <= 0 {
		return 0, 0
	}
	const present = 2
	size, misses := advice.Scales, w.curve.Misses
	for i := present + 1; i < len(size); i++ {
		misses[i] -= max(w.curve.Excess, 0)
	}
	var between [len(size) - 1]float64 // the slope from each size to the next
	for i := range between {
		if saved := misses[i] - misses[i+1]; saved > negligible*w.curve.Lookups {
			between[i] = saved / (size[i+1] - size[i])
		}
	}
	farBelow, below, above, farAbove := between[0], between[1], between[2], between[3]

	// The slope at the present size is nearer to that of the side where the curve is straighter
	// (Akima, 1970). So a loop that all but fits has the steep slope that leads up to it, though
	// doubling the size would save little.
	slope := (below + above) / 2
	if bendBelow, bendAbove := math.Abs(farBelow-below), math.Abs(above-farAbove); bendBelow+bendAbove > 0 {
		slope = (bendAbove*below + bendBelow*above) / (bendBelow + bendAbove)
	}

	// A step saves no more than doubling does. But it is also a step towards any cliff further
	// on, if that can be reached.
	gain = min(slope, above/step)
	for i := present + 1; i < len(size) && size[i-1] < most; i++ {
		if saved := misses[present] - misses[i]; saved > negligible*w.curve.Lookups {
			gain = max(gain, saved/(size[i]-1))
		}
	}

	// What halving would add is added by the first step, as far as the steepest slope that is
	// likely for the rest does not account for it. So a loop that only just fits is not cut.
	half := 1 - size[present-1]
	loss = max(gain, slope, min(below, (below*half-farBelow*(half-step))/step))

	perLookup := w.rate / w.curve.Lookups
	return gain * perLookup, loss * perLookup
}
