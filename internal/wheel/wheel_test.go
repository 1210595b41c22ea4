package wheel

import (
	"math"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"
)

const epoch = int64(1_577_836_800e9)

type item struct {
	deadline int64
	pos      Pos
}

// rig is a wheel with the items that it should hold.
type rig struct {
	Wheel[*item]
	live  []*item
	looks int
}

func (r *rig) Deadline(it *item) int64 { r.looks++; return it.deadline }
func (r *rig) Moved(it *item, p Pos)   { it.pos = p }

func (r *rig) add(deadline, now int64) *item {
	it := &item{deadline: deadline}
	it.pos = r.Add(r, it, deadline, now)
	r.live = append(r.live, it)
	return it
}

func (r *rig) remove(i int) {
	r.Remove(r, r.live[i].pos)
	r.live[i] = r.live[len(r.live)-1]
	r.live = r.live[:len(r.live)-1]
}

func (r *rig) at(p Pos) *item {
	if IsOverdue(p) {
		return r.Overdue()[p&^overdueBit]
	}
	return r.segments[p>>indexBits].items[p&indexMask]
}

// settle advances until done, and compares the outcome with the model.
func (r *rig) settle(t *testing.T, now int64, budget int) {
	t.Helper()
	for done := false; !done; {
		before := r.looks
		if done = r.Advance(r, now, budget); budget > 0 && r.looks-before > budget {
			t.Fatalf("looked at %d items with a budget of %d", r.looks-before, budget)
		}
		if !done && r.looks == before {
			t.Fatal("Advance made no progress")
		}
	}
	due := 0
	for _, it := range r.live {
		if it.pos == 0 || it.pos == math.MaxUint32 || r.at(it.pos) != it {
			t.Fatalf("item is not at its place %#x", it.pos)
		}
		if IsOverdue(it.pos) != (it.deadline <= now) {
			t.Fatalf("deadline %d, now %d: overdue = %v", it.deadline, now, IsOverdue(it.pos))
		}
		if it.deadline <= now {
			due++
		}
	}
	if len(r.Overdue()) != due || r.Len() != len(r.live) {
		t.Fatalf("%d overdue of %d, want %d of %d", len(r.Overdue()), r.Len(), due, len(r.live))
	}
}

func later(t, d int64) int64 { return t + min(d, math.MaxInt64-t) }

func TestAgainstModel(t *testing.T) {
	for seed := range uint64(24) {
		rng := rand.New(rand.NewPCG(seed, 1))
		scale := 2 + rng.IntN(61)
		span := func() int64 { return rng.Int64N(1 << (1 + rng.IntN(scale))) }
		r, now := &rig{}, []int64{0, epoch}[seed%2]
		for range 2500 {
			i := rng.IntN(len(r.live) + 1)
			switch op := rng.IntN(20); {
			case op < 7 || i == len(r.live):
				r.add(later(now, span()), now)
			case op == 7:
				r.add(max(now-span(), 0), now)
			case op < 12:
				r.remove(i)
			case op == 12:
				r.live[i].deadline = later(r.live[i].deadline, []int64{span(), span(), math.MaxInt64}[rng.IntN(3)])
				r.settle(t, now, 0) // exact even if an unfinished round has looked at it
			case op == 13:
				old := r.live[i]
				r.live[i] = &item{deadline: later(old.deadline, span()), pos: old.pos}
				r.Replace(old.pos, r.live[i])
				r.settle(t, now, 0)
			case op == 14:
				now = max(now-span(), 0)
			case op < 17:
				now = later(now, span())
			case op < 19:
				r.Advance(r, now, 1+rng.IntN(5))
			default:
				r.settle(t, now, rng.IntN(20))
			}
		}
		r.settle(t, math.MaxInt64, 7)
	}
}

func TestBothSidesOfEveryBoundary(t *testing.T) {
	for _, start := range []int64{0, 1, epoch, 1<<42 - 1} {
		r := &rig{}
		var edges []int64
		for bit := range 63 {
			for _, edge := range []int64{later(start, 1<<bit), later(start|(1<<bit-1), 1)} {
				edges = append(edges, edge-1, edge, later(edge, 1))
			}
		}
		for _, deadline := range edges {
			r.add(deadline, start)
		}
		for _, now := range edges { // not sorted, so the clock also steps back
			r.settle(t, now, 3)
		}
	}
}

func TestOverdueItemThatMovedIsRefiled(t *testing.T) {
	r := &rig{}
	it := r.add(10, 10)
	if !IsOverdue(it.pos) {
		t.Fatal("a deadline of now is not overdue")
	}
	r.settle(t, 10, 1)
	it.deadline = 50
	for _, now := range []int64{10, 49, 50} {
		r.settle(t, now, 1)
	}
}

func TestCostFollowsWhatExpires(t *testing.T) {
	const n, hour = 300_000, int64(time.Hour)
	r := &rig{}
	for i := range int64(n) {
		r.add(epoch+hour+i*1e6, epoch)
	}
	now := epoch
	for ; now < epoch+hour; now += int64(time.Second / 4) {
		r.Advance(r, now, 0)
	}
	if r.looks != 0 {
		t.Errorf("looked at %d items before any was due", r.looks)
	}
	for ; r.Len() > 0; now += int64(time.Second / 4) {
		for r.Advance(r, now, 0); len(r.Overdue()) > 0; {
			r.Remove(r, r.Overdue()[0].pos)
		}
	}
	if r.looks > 5*n {
		t.Errorf("%d looks to expire %d items", r.looks, n)
	}
}

func TestRemovingBetweenCallsIsLinear(t *testing.T) {
	const n = 100_000
	r := &rig{}
	for range n {
		r.add(epoch+1, epoch)
	}
	r.Advance(r, epoch+1, 0)
	for r.looks = 0; r.Len() > 0; {
		r.Advance(r, epoch+1, 256)
		for range min(128, r.Len()) {
			r.Remove(r, r.Overdue()[0].pos)
		}
	}
	if r.looks > 3*n {
		t.Errorf("%d looks to remove %d overdue items", r.looks, n)
	}
}

func TestBucketOfManySegments(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	r := &rig{}
	r.add(epoch+1e12, epoch) // the earliest, in the oldest segment
	for range 3*segmentLen + 5 {
		r.add(epoch+1e12+2, epoch)
	}
	for range segmentLen {
		r.remove(1 + rng.IntN(len(r.live)-1))
	}
	r.settle(t, epoch, 0)
	r.Advance(r, epoch+1e12, 1000)
	for range segmentLen { // from the bucket that is being drained
		r.remove(1 + rng.IntN(len(r.live)-1))
	}
	r.settle(t, epoch+1e12, 1000)
	r.settle(t, epoch+1e12+2, 1000)
}

func TestLimits(t *testing.T) {
	r := &rig{}
	r.Remove(r, 0)
	r.Replace(0, nil)
	r.settle(t, epoch, 1)

	r.count = MaxLen
	if p := r.Add(r, &item{}, 5, 0); p != 0 || r.Len() != MaxLen {
		t.Errorf("a full wheel filed an item at %#x", p)
	}
	r.Reset()
	r.add(5, 0)
	r.settle(t, 5, 1)
}

func heapBytes() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestMemoryFollowsLen(t *testing.T) {
	const n = 300_000
	rng := rand.New(rand.NewPCG(1, 3))
	items, r := make([]item, n), &rig{}
	before := heapBytes()
	for i := range items {
		items[i].deadline = epoch + rng.Int64N(int64(time.Hour))
		items[i].pos = r.Add(r, &items[i], items[i].deadline, epoch)
	}
	each := float64(heapBytes()-before) / n
	if t.Logf("%.2f bytes an item", each); each > 10 {
		t.Error("want at most 10")
	}
	r.Advance(r, epoch+int64(time.Hour/2), 0)
	for i := range items {
		r.Remove(r, items[i].pos)
	}
	if kept := heapBytes() - before; kept > 64<<10 {
		t.Errorf("an empty wheel keeps %d bytes", kept)
	}
	runtime.KeepAlive(items)
	runtime.KeepAlive(r)
}

func TestAddAndRemoveDoNotAllocate(t *testing.T) {
	r, it := &rig{}, &item{}
	if n := testing.AllocsPerRun(100, func() { r.Remove(r, r.Add(r, it, epoch+1e9, epoch)) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkRemoveAndAdd(b *testing.B) {
	r := &rig{}
	for i := range int64(1 << 16) {
		r.add(epoch+6e10+i*1e5, epoch)
	}
	for i := int64(0); b.Loop(); i++ {
		it := r.live[i*7919&(1<<16-1)]
		r.Remove(r, it.pos)
		it.pos = r.Add(r, it, epoch+6e10+i*100, epoch+i*100)
	}
}

func BenchmarkIdleSweep(b *testing.B) {
	r := &rig{}
	for i := range int64(1e6) {
		r.add(epoch+int64(time.Hour)+i*1e6, epoch)
	}
	for b.Loop() {
		r.Advance(r, epoch+1e9, 1024)
	}
}

func TestEarliestDeadlineOutlivesItsSegment(t *testing.T) {
	for _, earliest := range []int{0, segmentLen} { // in the older segment, or the newer
		r := &rig{}
		for i := range segmentLen + 1 {
			if i == earliest {
				r.add(epoch+1e12, epoch)
			} else {
				r.add(epoch+1e12+1, epoch)
			}
		}
		r.remove(1) // empties the newer segment
		r.settle(t, epoch+1e12, 0)
	}
}
