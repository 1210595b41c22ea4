package budget

import (
	"math"
	"testing"
	"time"
)

func (r *rig) want(what string, c *cache, least, most float64) {
	if r.t.Helper(); r.percent(c) < least || r.percent(c) > most {
		r.t.Errorf("%s has %.1f%% of the budget, want from %v to %v", what, r.percent(c), least, most)
	}
}

// The budget in these tests holds 1,000 entries.
const small = 1000 * entryBytes

func TestMemoryFollowsTheWorkloadsAndSettles(t *testing.T) {
	r := newRig(t, small)
	a, b, c := r.add(zipf(0.9), 300), r.add(loop(600), 300), r.add(scan(), 100)
	for _, roles := range [][]*cache{{a, b, c}, {b, c, a}} {
		popular, looping, scanning := roles[0], roles[1], roles[2]
		popular.next, looping.next, scanning.next = zipf(0.9), loop(600), scan()
		popular.perSecond, looping.perSecond, scanning.perSecond = 300, 300, 100
		r.play(7 * time.Minute)
		r.want("the loop", looping, 59, 66)    // it needs 60
		r.want("the scan", scanning, 3.3, 3.4) // its floor
		r.want("the popular cache", popular, 30, 38)

		least, most := math.Inf(1), 0.0
		for range 24 {
			r.play(Interval)
			least, most = min(least, r.percent(looping)), max(most, r.percent(looping))
		}
		if most-least > 2 {
			t.Errorf("the loop's share still swings from %.1f%% to %.1f%%", least, most)
		}
	}
}

// Doubling its share would save this loop only a twentieth of its misses, which is less for each
// byte than the other cache would lose.
func TestALoopJustBeyondItsShareGetsThere(t *testing.T) {
	r := newRig(t, small)
	looping, _ := r.add(loop(530), 300), r.add(zipf(0.8), 400)
	r.play(4 * time.Minute)
	r.want("the loop", looping, 52.5, 58.3)
}

func TestLoadTimeCounts(t *testing.T) {
	r := newRig(t, small)
	slow, unknown, fast := r.add(zipf(0.8), 200), r.add(zipf(0.8), 200), r.add(zipf(0.8), 200)
	slow.cost, fast.cost = 50*time.Millisecond, time.Millisecond
	r.play(4 * time.Minute)
	r.want("the cache with slow loads", slow, 55, 80)
	r.want("the cache that has the mean cost", unknown, 17, 42)
	r.want("the cache with fast loads", fast, 3.3, 3.4)
}

func TestAnIdleCacheKeepsOnlyItsFloor(t *testing.T) {
	r := newRig(t, small)
	idle, content := r.add(zipf(0.8), 100), r.add(loop(20), 10)
	r.play(2 * time.Minute)
	r.want("the busy cache", idle, 80, 95)

	idle.next = nil
	r.play(6 * time.Minute)
	r.want("the idle cache", idle, 5, 5)

	content.next = nil
	r.play(5 * time.Minute)
	r.want("the last to be idle", content, 95, 95)
}

func TestAStepIsSmallAndWaitsUntilItIsDue(t *testing.T) {
	r := newRig(t, small)
	c, _ := r.add(loop(900), 1000), r.add(nil, 0)
	r.play(Interval - time.Second)
	r.want("before the first step, the cache", c, 50, 50)
	r.play(time.Second)
	r.want("after one step, the cache", c, 50.1, 52.5)

	c.playSecond()
	r.time.Advance(time.Hour)
	r.ok(r.Step())
	r.ok(r.Step())
	r.want("after a late step, the cache", c, 52.6, 60)
}

func TestSlopesLookPastAPlateau(t *testing.T) {
	w := worth{rate: 100}
	w.curve.Lookups, w.curve.Misses = 100, [...]float64{90, 90, 90, 90, 0}
	if gain, loss := w.slopes(0.1, 10); gain != 30 || loss != 30 {
		t.Errorf("before a cliff, the gain is %v and the loss %v, want 30", gain, loss)
	}
	if gain, loss := w.slopes(0.1, 1.9); gain != 0 || loss != 0 {
		t.Errorf("before a cliff beyond the budget, the gain is %v and the loss %v", gain, loss)
	}
}
