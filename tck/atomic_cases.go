package tck

import (
	"errors"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/spi"
)

// notAtomic ends the message of a lost race.
const notAtomic = "; the backend must make the check and the write one step, since a lock in the process does not hold others off"

// atomicCases race two nodes of a shared store.
func atomicCases(s *suite) []testCase {
	return append([]testCase{
		{"shared/swap-is-atomic", always, "Swap is atomic across processes, on an absent key too.", func(t *trial) {
			t.races(func(nodes []*probe, k string) {
				var olds journal[string]
				t.together(len(nodes), func(w int) {
					for i := range 5 {
						olds.add(nodes[w].swap(k, key(w)+key(i)))
					}
				})
				seen := sorted(append(olds.take(), nodes[0].get(k)))
				t.check(len(slices.Compact(seen)) == len(seen), "two calls of Swap returned the same old value"+notAtomic)
			})
		}},
		{"shared/compare-and-swap-is-atomic", always, "CompareAndSwap is atomic across processes.", func(t *trial) {
			counts(t, func(p *probe, k string) bool {
				old := p.get(k)
				return p.cas(k, old, next(old))
			})
		}},
		{"shared/lease/is-atomic", always, "A Write lease is the sole right to change a key, across processes.", func(t *trial) {
			counts(t, func(p *probe, k string) bool {
				l, old, err := p.shared.Lease(t.ctx, k, spi.LeaseWrite)
				if errors.Is(err, spi.ErrLeased) {
					return false
				}
				t.ok(err)
				runtime.Gosched()
				err = l.Commit(t.ctx, item(next(string(old))))
				t.check(!errors.Is(err, spi.ErrLeaseLost), "a Write lease was lost to another that was asked for at the same time"+notAtomic)
				t.ok(err)
				return true
			})
		}},
		{"shared/lease/one-winner", always, "Of the processes that ask for a lease on an absent key at once, one gets it.", func(t *trial) {
			for _, mode := range leaseModes {
				t.races(func(nodes []*probe, k string) {
					var granted journal[spi.Lease]
					t.together(len(nodes), func(w int) {
						if l, _, err := nodes[w].shared.Lease(t.ctx, k, mode); !errors.Is(err, spi.ErrLeased) {
							granted.add(must(l, err))
						}
					})
					leases := granted.take()
					for _, l := range leases {
						_ = l.Release(t.ctx) // it may have been overwritten
					}
					t.check(len(leases) <= 1, "%d leases were granted on one key"+notAtomic, len(leases))
				})
			}
		}},
		{"shared/lease/commit-races-a-write", always, "The commit of a Fill lease comes before a write or fails, and so never undoes it.", func(t *trial) {
			t.races(func(nodes []*probe, k string) {
				for _, want := range []string{"new", ""} {
					l, _, err := nodes[0].shared.Lease(t.ctx, k, spi.LeaseFill)
					t.ok(err)
					t.together(2, func(w int) {
						if w == 1 {
							nodes[1].swap(k, want)
						} else if err := l.Commit(t.ctx, item("loaded")); !errors.Is(err, spi.ErrLeaseLost) {
							t.ok(err)
						}
					})
					t.check(nodes[0].get(k) == want, "a commit undid a Swap that ran at the same time"+notAtomic)
				}
			})
		}},
		{"shared/lease/races-a-write", always, "A Set comes before a Write lease or fails, and so the lease comes with the key's last value.", func(t *trial) {
			t.races(func(nodes []*probe, k string) {
				var l spi.Lease
				var value []byte
				var leaseErr, setErr error
				t.together(2, func(w int) {
					if w == 0 {
						l, value, leaseErr = nodes[0].shared.Lease(t.ctx, k, spi.LeaseWrite)
					} else if setErr = nodes[1].shared.Set(t.ctx, k, item("v")); !errors.Is(setErr, spi.ErrLeased) {
						t.ok(setErr)
					}
				})
				if errors.Is(leaseErr, spi.ErrLeased) { // a store may write under a lease of its own
					return
				}
				_ = must(l, leaseErr).Release(t.ctx) // it may have been overwritten
				t.check((setErr == nil) == (value != nil), "a Set gave the error %v, and a lease at the same time came with the value %q"+notAtomic, setErr, value)
			})
		}},
	}, when(s.headerSwapper, testCase{"shared/headers/swap-is-atomic", always, "SwapHeader is atomic across processes.", func(t *trial) {
		counts(t, func(p *probe, k string) bool {
			old := strings.TrimSuffix(p.get(k), "rest")
			return p.swapHeader(k, old, next(old))
		})
	}})...)
}

// races calls round over and over, with a new key and a store for each of four goroutines, which
// are on two nodes in turn. The gap in a store that is atomic only within a process can be narrow,
// so with two instances it goes on for longer.
func (t *trial) races(round func(nodes []*probe, key string)) {
	const least, most, effort = 20, 5000, 300 * time.Millisecond
	a, b := t.openNodes()
	for i, start := 0, time.Now(); i < least || t.another != nil && i < most && time.Since(start) < effort; i++ {
		round([]*probe{a, b, a, b}, key(i))
	}
}

// together is parallel, with the goroutines held back until all have started.
func (t *trial) together(n int, f func(i int)) {
	var ready atomic.Int32
	t.parallel(n, func(i int) {
		for ready.Add(1); int(ready.Load()) < n; {
			runtime.Gosched()
		}
		f(i)
	})
}

// counts checks that no increment is lost between two nodes. The counter's value is as "7:rest".
func counts(t *trial, tryIncrement func(p *probe, key string) bool) {
	const each = 5
	t.races(func(nodes []*probe, k string) {
		nodes[0].set(k, "0:rest")
		t.together(len(nodes), func(w int) {
			for range each {
				t.eventually("an increment to succeed", func() bool { return tryIncrement(nodes[w], k) })
			}
		})
		got, want := nodes[0].get(k), each*len(nodes)
		t.check(got == strconv.Itoa(want)+":rest", "two nodes counted to %s in place of %d"+notAtomic, strings.TrimSuffix(got, ":rest"), want)
	})
}

// next increments a counter, or the start of one.
func next(counter string) string {
	number, rest, _ := strings.Cut(counter, ":")
	return increment(number) + ":" + rest
}
