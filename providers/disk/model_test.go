package disk

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/internal/record/recordtest"
	"github.com/larder-cache/larder/spi"
)

// sizes are on both sides of each size at which an entry is handled differently.
var sizes = []int{1, 1, 30, 30, 30, 200, 200, frontSize - 4, 1000, 1000, 5000, mappedEntry}

func TestAgainstAModel(t *testing.T) {
	for name, test := range map[string]struct {
		cfg  spi.Config
		mask hash
	}{
		"no limit":   {spi.Config{}, 1<<hashBits - 1},
		"entries":    {spi.Config{Limit: 60}, 1<<hashBits - 1},
		"bytes":      {spi.Config{Limit: 100_000, Unit: spi.UnitBytes}, 1<<hashBits - 1},
		"collisions": {spi.Config{Limit: 60}, 0xf000_0001}, // in one table, and wrapping around its end
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, test.cfg, func(in *instance) { in.hashMask = test.mask })
			random := rand.New(rand.NewPCG(1, 2))
			for i := range 4000 {
				k := key(random.IntN(150))
				if random.IntN(40) == 0 {
					k += strings.Repeat("long", 300)
				}
				switch n := random.IntN(1000); {
				case n < 500:
					r.set(k, value(i, sizes[random.IntN(len(sizes))]))
				case n < 600:
					r.ok(r.tryRemove(k))
				case n < 988:
					if got := r.get(k); got != r.want[k] {
						t.Fatalf("%q has %.20q, want %.20q", k, got, r.want[k])
					}
				case n < 992:
					r.cfg.Limit = test.cfg.Limit / (1 + random.Int64N(3))
					r.ok(r.Resize(ctx, r.cfg.Limit))
					r.holdsAll()
				case n < 996:
					r.reopen().holdsAll()
				case n < 999:
					r.killed().holdsAll()
				default:
					r.ok(r.Clear(ctx))
					clear(r.want)
				}
			}
			r.holdsAll()
		})
	}
}

// The files are copied before each call that changes them, and each copy must open with every
// acknowledged change. That covers appends, marks, compactions, closing and opening.
func TestAKillAtEveryStep(t *testing.T) {
	r := newRig(t, spi.Config{Limit: 12}, func(in *instance) { in.minCapacity = 512 })
	type moment struct {
		image
		before map[string]string
	}
	var moments []moment
	recordtest.Watch(t, r.dir()).Inject(func(op record.Op, _ string, _ int) (int, error) {
		if op != record.OpRead && op != record.OpOpen {
			moments = append(moments, moment{r.image(), maps.Clone(r.want)})
		}
		return 0, nil
	})

	random, doubled := rand.New(rand.NewPCG(3, 4)), 0
	for i := range 110 {
		switch k := key(random.IntN(1 + random.IntN(16))); {
		case i%50 == 49:
			r.reopen()
		case i%9 == 8:
			r.ok(r.tryRemove(k))
		default:
			r.set(k, value(i, 100))
		}
		for _, m := range moments {
			next := r.restore(m.image).open()
			got := next.contents()
			for n := range 16 {
				if k := key(n); got[k] != m.before[k] && got[k] != r.want[k] {
					t.Fatalf("in step %d, %q has %.9q; it went from %.9q to %.9q", i, k, got[k], m.before[k], r.want[k])
				}
			}
			next.want = got
			next.holdsAll() // which finds a second live entry of a key
			if next.ok(next.Close()); !maps.Equal(withoutManifest(next.image()), withoutManifest(m.image)) {
				doubled++
			}
		}
		moments = moments[:0]
	}
	if doubled < 20 || r.lastID < 20 {
		t.Errorf("only %d kills left work for the next run, in %d segments", doubled, r.lastID)
	}
}

func withoutManifest(img image) image {
	img = maps.Clone(img)
	delete(img, "manifest")
	return img
}

// The disk fails now and then, in any way. What was acknowledged stands, or has been reported as
// evicted, or has been in a file that could not be read.
func TestRandomFaults(t *testing.T) {
	for _, reads := range []bool{false, true} {
		t.Run(fmt.Sprint("reads fail: ", reads), func(t *testing.T) {
			r := newRig(t, spi.Config{Limit: 40}, func(in *instance) { in.minCapacity = 1024 })
			disk, random := recordtest.Watch(t, r.dir()), rand.New(rand.NewPCG(5, 6))
			burst, failures := 0, 0
			fault := func(op record.Op, _ string, size int) (int, error) {
				if burst == 0 && random.IntN(60) == 0 {
					burst = 1 + random.IntN(5)
				}
				if burst == 0 || op == record.OpRead && !reads {
					return 0, nil
				}
				burst--
				return random.IntN(size + 1), recordtest.ErrIO // The last byte too can be written.
			}
			for i := range 4000 {
				disk.Inject(fault)
				var err error
				switch k := key(random.IntN(1 + random.IntN(60))); random.IntN(6) {
				case 0:
					if err = r.tryRemove(k); err != nil { // The manager tries again until it works.
						for r.tryRemove(k) != nil {
							failures++
						}
					}
				case 1:
					var got []byte
					if got, err = r.Get(ctx, k); got != nil && string(got) != r.want[k] {
						t.Fatalf("%q has %.20q, want %.20q", k, got, r.want[k])
					}
				default:
					err = r.trySet(k, value(i, 20+random.IntN(400)))
				}
				if disk.Heal(); err == nil && len(r.leftovers) == 0 && i%125 == 0 {
					if n := r.killed().holdsSome(); n != r.holdsSome() || !reads && n != len(r.want) {
						t.Fatalf("after a kill it has %d entries of %d", n, len(r.want))
					}
				}
				if err != nil {
					if failures++; !errors.Is(err, recordtest.ErrIO) {
						t.Fatal(err)
					}
				}
			}
			if failures < 50 {
				t.Errorf("only %d calls failed", failures)
			}
		})
	}
}

// Readers and listings must find each key, with no older value than they have heard of, while
// compaction moves it about.
func TestReadsDuringCompaction(t *testing.T) {
	const keys = 40
	r := newRig(t, spi.Config{}, func(in *instance) { in.minCapacity = 4 * mappedEntry })
	var latest [keys]atomic.Int64
	set := func(k, serial int) {
		r.set(key(k), value(serial, []int{500, mappedEntry}[k%2]))
		latest[k].Store(int64(serial))
	}
	for k := range keys {
		set(k, 0)
	}

	var wg sync.WaitGroup
	var done atomic.Bool
	wg.Go(func() {
		for k := 0; !done.Load(); k = (k + 1) % keys {
			least := latest[k].Load()
			got, err := r.Get(ctx, key(k))
			digits, _, _ := strings.Cut(string(got), ":")
			if serial, bad := strconv.ParseInt(digits, 10, 64); err != nil || bad != nil || serial < least {
				t.Errorf("got %.9q after write %d: %v", got, least, err)
				return
			}
		}
	})
	wg.Go(func() {
		for !done.Load() {
			seen := map[string]bool{}
			err := r.RangeHeaders(ctx, 8, func(key string, _ []byte, _ int) bool {
				seen[key] = true
				return true
			})
			if err != nil || len(seen) != keys {
				t.Errorf("listed %d keys: %v", len(seen), err)
				return
			}
		}
	})
	random := rand.New(rand.NewPCG(7, 8))
	for serial := 1; serial < 3000; serial++ {
		set(random.IntN(1+random.IntN(keys)), serial)
	}
	done.Store(true)
	wg.Wait()
	r.holdsAll()
}
