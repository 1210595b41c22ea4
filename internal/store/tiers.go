package store

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/recent"
	"github.com/larder-cache/larder/internal/tags"
)

// keepDroppedTags is how many tags can be dropped during a read that is still to make a copy.
const keepDroppedTags = 4096

// tiers holds copies of the authority's entries, nearest first.
//
// Only a read makes a copy, and only if its key's guard shows that no write or
// invalidation has touched the key since before the read began. A write drops
// the copies before it reaches the authority. See alone.go for the one exception.
type tiers struct {
	*shell
	leaves []leaf
	feed   *feed // nil unless other processes' changes are reported
	alone  bool  // the authority is shared, and a tier has ServeAloneFor

	guards      [256]guard
	droppedTags *tags.Log // nil without tags; written under mu

	// failed is set when a copy could not be dropped, and hides them all.
	failed atomic.Bool

	// mu is shared by writes of single copies, and exclusive for the rest.
	mu     sync.RWMutex
	resets atomic.Uint64 // written under mu
	closed bool
}

type guard struct {
	mu      sync.Mutex
	version atomic.Uint32 // written under mu
	writing int32
}

// A warrant is what a read saw of the guards before it began.
type warrant struct {
	valid   bool
	alone   bool // the feed was broken
	resets  uint64
	version uint32
	tags    recent.Mark
}

func (t *tiers) guard(key Key) *guard { return &t.guards[key.Hash%uint64(len(t.guards))] }

func (t *tiers) warrant(key Key) warrant {
	w := warrant{resets: t.resets.Load(), version: t.guard(key).version.Load(), tags: t.droppedTags.Now()}
	w.alone = t.feed != nil && !t.feed.live()
	w.valid = !t.failed.Load() && (!w.alone || t.alone)
	return w
}

// holdsLocked reports whether nothing has touched the keys of g, or the tags of r, since w was taken.
func (t *tiers) holdsLocked(w warrant, g *guard, r *Record) bool {
	return g.writing == 0 && g.version.Load() == w.version && t.resets.Load() == w.resets && !t.droppedTags.Since(w.tags, r.Tags)
}

// guarded calls f under the locks for writing copies of key.
func (t *tiers) guarded(key Key, f func(*guard)) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed {
		return
	}
	g := t.guard(key)
	g.mu.Lock()
	defer g.mu.Unlock()
	f(g)
}

func (t *tiers) read(ctx context.Context, key Key, authority leaf) (Record, error) {
	w := t.warrant(key)
	if r := t.readCopy(ctx, key, w); r.Present {
		return r, nil
	}
	r, err := authority.get(ctx, key)
	if err == nil {
		t.fill(ctx, key, &r, len(t.leaves), w)
	}
	return r, err
}

func (t *tiers) readMany(ctx context.Context, keys []Key, authority batchLeaf) ([]Record, bool, error) {
	records, warrants := make([]Record, len(keys)), make([]warrant, len(keys))
	var missing []Key
	for i, key := range keys {
		warrants[i] = t.warrant(key)
		if records[i] = t.readCopy(ctx, key, warrants[i]); !records[i].Present {
			missing = append(missing, key)
		}
	}
	if len(missing) == 0 {
		return records, true, nil
	}
	fetched, able, err := authority.getMany(ctx, missing)
	if !able || err != nil {
		return nil, able, err
	}
	for i, key := range keys {
		if !records[i].Present {
			records[i], fetched = fetched[0], fetched[1:]
			t.fill(ctx, key, &records[i], len(t.leaves), warrants[i])
		}
	}
	return records, true, nil
}

// readCopy returns the nearest live copy. A tier that fails has none.
func (t *tiers) readCopy(ctx context.Context, key Key, w warrant) Record {
	for i, l := range t.leaves {
		if !w.allows(l) {
			continue
		}
		if r, err := l.get(ctx, key); err == nil && r.Present && r.Live(t.now()) {
			r.Copy = true
			t.fill(ctx, key, &r, i, w)
			return r
		}
	}
	return Record{}
}

// fill copies r, which was found at position tier, to the tiers before it.
func (t *tiers) fill(ctx context.Context, key Key, r *Record, tier int, w warrant) {
	r.Tier = uint8(tier)
	if tier == 0 || !w.valid || !r.Present {
		return
	}
	may := func(g *guard) bool {
		outdated := t.pending.find(key.Hash).serial != 0 // perhaps only since r was read
		return t.holdsLocked(w, g, r) && !outdated
	}
	for _, l := range t.leaves[:tier] {
		if w.allows(l) {
			t.copyTo(ctx, l, key, r, t.keepFor(l), may)
		}
	}
}

// keepFor returns the longest life in l of a copy that a read makes, or zero for no bound.
func (t *tiers) keepFor(l leaf) time.Duration {
	spec := &l.base().spec
	if t.alone && spec.ServeAloneFor > 0 {
		return min(cmp.Or(spec.KeepFor, spec.ServeAloneFor), spec.ServeAloneFor)
	}
	return spec.KeepFor
}

// copyTo gives l a copy of r, for no longer than keep unless that is zero. It asks may under
// the guard of the key.
func (t *tiers) copyTo(ctx context.Context, l leaf, key Key, r *Record, keep time.Duration, may func(*guard) bool) {
	now := t.now()
	c := Record{Present: true, Value: r.Value, Data: r.Data, Tags: r.Tags, Written: r.Written, Deadline: r.Deadline}
	if keep > 0 {
		c.Deadline = min(c.Deadline, clock.After(now, keep))
	}
	if !c.Live(now) || l.prepare(key, &c) != nil {
		return
	}
	t.guarded(key, func(g *guard) {
		if may(g) {
			_ = l.set(ctx, key, &c, now) // without a copy, the next read goes further
			t.noteCopy(l, key, &c)
		}
	})
}

func (t *tiers) beginWrite(key Key) {
	t.guarded(key, func(g *guard) {
		g.writing++
		t.dropLocked(key, g)
	})
}

func (t *tiers) endWrite(key Key) {
	t.guarded(key, func(g *guard) {
		g.writing--
		g.version.Add(1)
	})
}

func (t *tiers) invalidate(key Key) {
	t.guarded(key, func(g *guard) { t.dropLocked(key, g) })
}

func (t *tiers) dropLocked(key Key, g *guard) {
	g.version.Add(1)
	for _, l := range t.leaves {
		advisorOf(l).Remove(key.Hash)
		t.must(func(ctx context.Context) error { return l.set(ctx, key, nil, t.now()) })
	}
	// A read that began meanwhile may have found a copy in a further tier.
	g.version.Add(1)
}

// must runs a removal of copies. If it fails, none is trusted until a reset.
func (t *tiers) must(remove func(context.Context) error) bool {
	err := panics.Call(func() error { return remove(context.Background()) })
	if err != nil && !t.failed.Swap(true) {
		t.env.Logger.Error("a near tier failed, and is passed over until it can be cleared", "error", err)
	}
	return err == nil
}

// reset drops every copy, and the right of reads in progress to make one.
func (t *tiers) reset() { t.resetBut(warrant{}) }

// resetBut is reset, but spares the copies that w allows.
func (t *tiers) resetBut(w warrant) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return
	}
	cleared, failed := true, t.failed.Load() // and then no copy is to be spared
	for _, l := range t.leaves {
		if !w.allows(l) || failed {
			cleared = t.must(l.clear) && cleared
			advisorOf(l).Clear()
		}
	}
	t.resets.Add(1)
	t.failed.Store(!cleared)
}

// sweep drops the copies that have expired.
func (t *tiers) sweep() {
	if t.failed.Load() {
		t.reset()
	}
	for _, l := range t.leaves {
		l.due(func(keys []Key) (int, bool) {
			for _, key := range keys {
				t.guarded(key, func(*guard) {
					t.must(func(ctx context.Context) error { return l.set(ctx, key, nil, t.now()) })
				})
			}
			return 0, true
		})
	}
}

// close can be called on nil.
func (t *tiers) close() error {
	if t == nil {
		return nil
	}
	t.mu.Lock()
	t.closed = true
	t.mu.Unlock()

	var errs []error
	for _, l := range t.leaves { // under no lock, since one that leaves the budget waits for that
		errs = append(errs, l.close())
	}
	return errors.Join(errs...)
}
