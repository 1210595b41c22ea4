package store_test

import (
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/providers/native"
)

// fetch reads "k" as the fast path does.
func (r *rig) fetch() (store.Sighting, string) {
	return store.Fetch[string, string](r.Direct().Keys, r.hash("k"), "k")
}

func TestWhenAValueIsOverwrittenInPlace(t *testing.T) {
	for name, c := range map[string]struct {
		after, lives time.Duration // of the second write; the first lives for a minute
		owned, quick bool          // it is in place: by an owner, and by Lock
	}{
		"a later deadline":    {time.Second, time.Hour, true, true},
		"an earlier deadline": {time.Second, time.Second, true, false}, // the timers have to know
		"at the same time":    {0, time.Hour, false, false},            // readers could not tell the two apart
		"a dead entry":        {time.Minute, time.Hour, false, false},
	} {
		t.Run(name, func(t *testing.T) {
			r := open(t, native.Provider{}, store.Spec{}, nil)
			r.put("k", "old", r.now()+int64(time.Minute))
			old, _ := r.fetch()
			r.clock.Advance(c.after)
			deadline := r.now() + int64(c.lives)

			w, quick := r.Direct().Puts.Lock(old.Entry, r.now(), deadline)
			if quick {
				w.Abort()
			}
			if got, value := r.fetch(); quick != c.quick || got != old || value != "old" {
				t.Errorf("Lock gave %t, and left %q with %+v", quick, value, got)
			}

			r.put("k", "new", deadline)
			old.Entry.Renew(old.Written, deadline+1) // too late, by a reader of the old value
			got, value := r.fetch()
			if value != "new" || got.Deadline != deadline || (got.Entry == old.Entry) != c.owned {
				t.Errorf("%+v has become %q with %+v", old, value, got)
			}
			r.clock.Advance(c.lives)
			r.expect(0, "k")
		})
	}
}

// A string is two words, and the deadline a third. Each value here implies all three.
func TestAReaderSeesNoHalfOfAnOverwrite(t *testing.T) {
	r := open(t, native.Provider{}, store.Spec{}, nil)
	valueAt := func(written int64) string { return strings.Repeat(string(rune('a'+written%7)), int(1+written%7)) }
	const life = int64(time.Hour)
	r.put("k", valueAt(r.now()), r.now()+life)
	first, _ := r.fetch()

	var wg sync.WaitGroup
	var done atomic.Bool
	defer wg.Wait()
	defer done.Store(true)
	wg.Go(func() {
		for !done.Load() {
			if got, value := r.fetch(); got.Entry != first.Entry || value != valueAt(got.Written) || got.Deadline != got.Written+life {
				t.Errorf("read %q with %+v", value, got)
				return
			}
		}
	})
	for i := range 30_000 {
		r.clock.Advance(1)
		if o, now := r.Direct().Puts, r.now(); i%2 == 0 {
			r.put("k", valueAt(now), now+life)
		} else if w, ok := o.Lock(first.Entry, now, now+life); ok {
			store.Finish[string](o, w, valueAt(now), now+life)
		} else {
			t.Fatal("Lock has refused a plain, live entry")
		}
	}
}
