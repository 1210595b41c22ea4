package disk

import (
	"math"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/internal/record/recordtest"
	"github.com/larder-cache/larder/spi"
)

// watchPeak returns a function that gives the largest size of the files so far. They shrink only
// when one is removed, so that is when it looks.
func watchPeak(r *rig) func() int64 {
	var peak int64
	recordtest.Watch(r.t, r.dir()).Inject(func(op record.Op, _ string, _ int) (int, error) {
		if op == record.OpRemove {
			peak = max(peak, r.sizeOnDisk())
		}
		return 0, nil
	})
	return func() int64 { return max(peak, r.sizeOnDisk()) }
}

func TestFilesStayWithinTheBound(t *testing.T) {
	limit, tune := smallLimit, func(*instance) {}
	if *soak {
		limit, tune = 64<<20, fullSize
	}
	for name, churn := range map[string]struct {
		next      func(random *rand.Rand, i int) (k, size int)
		rounds    int     // how many times the limit is written
		leastFull float64 // of the limit, at some time
	}{
		"new keys":         {func(_ *rand.Rand, i int) (int, int) { return i, 1000 }, 3, 0.99},
		"overwrites":       {func(r *rand.Rand, _ int) (int, int) { return r.IntN(limit / 900), 1000 }, 5, 0.99},
		"tiny":             {func(r *rand.Rand, _ int) (int, int) { return r.IntN(limit / 40), 20 }, 2, 0.65},
		"one hot key":      {func(_ *rand.Rand, i int) (int, int) { return min(i, limit/1020), 1000 }, 3, 0.95},
		"every other key":  {func(_ *rand.Rand, i int) (int, int) { return i % 2 * i, 500 }, 4, 0.99},
		"nearly the limit": {func(r *rand.Rand, _ int) (int, int) { return r.IntN(2), limit - 20 }, 6, 0.99},
		"huge":             {func(r *rand.Rand, _ int) (int, int) { return r.IntN(8), r.IntN(limit / 2) }, 12, 0.8},
		"every size": {func(r *rand.Rand, _ int) (int, int) {
			return r.IntN(300), int(math.Pow(float64(limit/8), r.Float64()))
		}, 12, 0.95},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, spi.Config{Limit: int64(limit), Unit: spi.UnitBytes}, tune)
			peak, random := watchPeak(r), rand.New(rand.NewPCG(1, 2))
			var fullest int64
			for i, written := 0, 0; written < churn.rounds*limit; i++ {
				k, size := churn.next(random, i)
				v := value(i, size)
				r.set(key(k), v)
				if written += len(v); i%3 == 0 {
					r.get(key(random.IntN(k + 1)))
				}
				fullest = max(fullest, r.Weight())
			}
			r.holdsAll()
			files, full := float64(peak())/float64(limit), float64(fullest)/float64(limit)
			t.Logf("the files reached %.3f of the limit, and the entries %.3f", files, full)
			if files > 1.25 || full < churn.leastFull {
				t.Fail()
			}
		})
	}
}

func TestALowerLimitBoundsTheFilesFromThenOn(t *testing.T) {
	for name, lower := range map[string]func(*rig){
		"resized":  func(r *rig) { r.ok(r.Resize(ctx, smallLimit)) },
		"reopened": func(r *rig) { r.reopen().want = r.contents() },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, spi.Config{Limit: 16 * smallLimit, Unit: spi.UnitBytes})
			const keys = 8000
			for i := range keys {
				r.set(key(i), value(i, 2000))
			}
			r.cfg.Limit = smallLimit
			lower(r)
			if reported := r.evicted > 0; reported != (name == "resized") {
				t.Errorf("%d evictions were reported", r.evicted)
			}
			peak, random := watchPeak(r), rand.New(rand.NewPCG(1, 2))
			for i := range 1500 {
				r.set(key(keys-1-random.IntN(500)), value(i, 2000))
			}
			if r.holdsAll(); peak() > smallLimit*5/4 {
				t.Errorf("the files reached %d bytes", peak())
			}
		})
	}
}

func TestFilesFollowTheEntriesUnderOtherLimits(t *testing.T) {
	r := newRig(t, spi.Config{Limit: 500})
	peak, random := watchPeak(r), rand.New(rand.NewPCG(1, 2))
	for i := range 5000 {
		r.set(key(random.IntN(1+random.IntN(600))), value(i, 1000))
	}
	if peak() > 500*1000*23/10 {
		t.Errorf("the files reached %d bytes", peak())
	}
	for k := range r.want {
		r.ok(r.tryRemove(k))
	}
	if size := r.sizeOnDisk(); size > 20_000 {
		t.Errorf("with no entries, the files take %d bytes", size)
	}
}

func TestAWeigherDecidesWhatFits(t *testing.T) {
	r := newRig(t, spi.Config{Limit: smallLimit, Unit: spi.UnitBytes})
	for i := range 600 {
		k, v := key(i%300), value(i, smallLimit/100)
		r.ok(r.Set(ctx, k, spi.Item{Value: []byte(v), Weight: int64(i % 2 * 1000)}))
		r.want[k] = v
	}
	if r.reopen().holdsAll(); r.evicted > 0 || r.Weight() != 150_000 {
		t.Errorf("%d entries were evicted, and the rest weigh %d", r.evicted, r.Weight())
	}
}

func TestEntriesThatAreReadOftenSurvive(t *testing.T) {
	const hot = 3 * patience // side by side, so that the hand runs out of patience among them
	r := newRig(t, spi.Config{Limit: smallLimit, Unit: spi.UnitBytes})
	for i := range hot {
		r.set(key(i), value(i, 400))
	}
	for i := range 15_000 { // six times the limit
		r.set(key(hot+i), value(i, 400))
		if r.get(key(i%hot)) == "" {
			t.Fatalf("%s has gone after %d other writes", key(i%hot), i)
		}
	}
	// Once they are no longer read, they make way.
	for i := range 15_000 {
		r.set(key(-i-1), value(i, 400))
	}
	for i := range hot {
		if r.want[key(i)] != "" {
			t.Fatalf("%s is still there", key(i))
		}
	}
}

func TestOneEvictionReadsLittle(t *testing.T) {
	const entries = 20 * patience
	r := newRig(t, spi.Config{Limit: entries}, fullSize)
	for i := range entries {
		r.set(key(i), value(i, 200))
		r.get(key(i))
	}
	disk := recordtest.Watch(t, r.dir())
	r.set("one more", "v")
	if read := disk.Bytes(record.OpRead); r.evicted != 1 || read > r.fileBytes/4 {
		t.Errorf("it read %d bytes of %d to evict %d entries", read, r.fileBytes, r.evicted)
	}
}

func TestTheIndexIsSmallAndShrinks(t *testing.T) {
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	const entries = 200_000
	var x index
	seg, before := &segment{id: 1}, heap()
	hashOf := func(i uint32) hash { return hash(scramble(i) >> (64 - hashBits)) }
	for i := range uint32(entries) {
		x.add(hashOf(i), location{seg, i, 1}, 0)
	}
	if each := (heap() - before) / entries; each > 28 {
		t.Errorf("an entry takes %d bytes", each)
	}
	for i := range uint32(entries - entries/10) {
		x.remove(hashOf(i), x.find(hashOf(i), location{seg, i, 1}))
	}
	if each := (heap() - before) / int64(x.len); each > 60 {
		t.Errorf("after removals, an entry takes %d bytes", each)
	}
	runtime.KeepAlive(&x)
}
