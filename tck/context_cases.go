package tck

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/larder-cache/larder/spi"
)

// contextCases check what a byte store does when a context ends. One that never waits may ignore that.
func contextCases() []testCase {
	return []testCase{
		{"bytes/ended-context", always, "A call whose context has ended either does all its work, or fails with an error that wraps the context's.", endedContext},
		{"bytes/abandoned-calls", always, "A call that its context cuts short does no harm to later calls.", func(t *trial) {
			p := t.openStore(spi.Config{})
			want := p.fill(20)
			for i := range 200 {
				ctx, cancel := context.WithTimeout(t.ctx, time.Duration(1<<(i%12))*time.Microsecond)
				k := key(i % 20)
				value, err := p.bytes.Get(ctx, k)
				cancel()
				t.check(err != nil || string(value) == want[k], "Get(%q) returned %s and no error as its context ended, want %q", k, show(string(value)), want[k])
				t.during("after a Get of "+k+" whose context was about to end", func() { p.has(key((i+1)%20), want[key((i+1)%20)]) })
			}
		}},
		{"bytes/waiting-heeds-the-context", pausing, "A call that waits returns soon after its context ends, with an error that wraps the context's.", func(t *trial) {
			for _, end := range contextEnds {
				// The calls may still take effect when the backend resumes, so the bystander is in another store.
				p, bystander := t.openStore(spi.Config{}), t.openStore(spi.Config{})
				want := bystander.fill(5)
				p.set("k", "v")
				t.paused(func() {
					calls := p.everyCall()
					names := slices.Collect(maps.Keys(calls))
					t.parallel(len(names), func(i int) { end.heeded(t, names[i], calls[names[i]]) })
				})
				for k := range want { // a connection may have broken, so an error is no fault yet
					t.eventually("the store to answer again", func() bool {
						value, err := bystander.bytes.Get(t.ctx, k)
						t.check(err != nil || string(value) == want[k], "after calls were abandoned, Get(%q) returned %s, want %q", k, show(string(value)), want[k])
						return err == nil
					})
				}
			}
		}},
	}
}

// everyCall returns a call of each method that takes a context, by name.
func (p *probe) everyCall() map[string]func(context.Context) error {
	t := p.t
	calls := map[string]func(context.Context) error{
		"Get":    func(ctx context.Context) error { return errorOf(p.bytes.Get(ctx, "k")) },
		"Set":    func(ctx context.Context) error { return p.bytes.Set(ctx, "k", item("new")) },
		"Delete": func(ctx context.Context) error { return p.bytes.Delete(ctx, "k") },
		"Clear":  p.bytes.Clear,
	}
	if !t.traits.Unlisted {
		calls["Len"] = func(ctx context.Context) error { return errorOf(p.bytes.Len(ctx)) }
		calls["Range"] = func(ctx context.Context) error { return p.bytes.Range(ctx, func(string, []byte) bool { return true }) }
	}
	if t.batchGetter {
		calls["GetMany"] = func(ctx context.Context) error { return errorOf(p.raw.(spi.BatchGetter).GetMany(ctx, keys(2))) }
	}
	if t.headerRanger {
		calls["RangeHeaders"] = func(ctx context.Context) error {
			return p.raw.(spi.HeaderRanger).RangeHeaders(ctx, 1, func(string, []byte, int) bool { return true })
		}
	}
	if t.headerSwapper {
		calls["SwapHeader"] = func(ctx context.Context) error {
			return errorOf(p.raw.(spi.HeaderSwapper).SwapHeader(ctx, "k", []byte("v"), item("new")))
		}
	}
	if t.shared() {
		calls["Swap"] = func(ctx context.Context) error { return errorOf(p.shared.Swap(ctx, "k", item("new"))) }
		calls["CompareAndSwap"] = func(ctx context.Context) error {
			return errorOf(p.shared.CompareAndSwap(ctx, "k", []byte("v"), item("new")))
		}
		calls["Lease"] = func(ctx context.Context) error {
			l, _, err := p.shared.Lease(ctx, "leased", spi.LeaseWrite)
			if err == nil {
				t.cleanup(func() { _ = l.Release(context.Background()) }) // the store may be closed
			}
			return err
		}
	}
	return calls
}

func endedContext(t *trial) {
	leaves := map[string]string{"Set": "new", "Delete": "", "Clear": "", "Swap": "new", "CompareAndSwap": "new", "SwapHeader": "new"}
	for _, name := range slices.Sorted(maps.Keys(t.openStore(spi.Config{}).everyCall())) {
		p := t.openStore(spi.Config{})
		p.set("k", "v")
		err := p.everyCall()[name](ended())
		want, writes := leaves[name]
		switch {
		case err != nil:
			t.is(name, err, context.Canceled)
			if !t.shared() && name == "Set" { // a server may get a request that its client has given up
				t.during("after a Set that failed", func() { p.has("k", "v") })
			}
		case writes:
			t.during("after a "+name+" that returned no error", func() { p.has("k", want) })
		}
		p.close()
	}

	p := t.openStore(spi.Config{})
	want := p.fill(1200)
	value, err := p.bytes.Get(ended(), key(0))
	t.check(err != nil || value != nil, "Get returned a miss and no error for a key that is present")
	if t.traits.Unlisted {
		return
	}
	ctx, cancel := context.WithCancel(t.ctx)
	defer cancel()
	yielded := 0
	err = p.bytes.Range(ctx, func(string, []byte) bool { cancel(); runtime.Gosched(); yielded++; return true })
	t.check(err != nil || yielded >= len(want), "Range stopped after %d of %d entries when its context ended, and returned no error", yielded, len(want))
}

// paused runs f while the backend does not answer.
func (t *trial) paused(f func()) {
	resume := sync.OnceFunc(t.pause())
	defer context.AfterFunc(t.ctx, resume)() // which frees a call that hangs, and the cases after it
	defer resume()
	f()
}

// A contextEnd is a way for a context to end. A client that only copies the deadline to its
// connection heeds one and not the other.
type contextEnd struct {
	name  string
	after func(context.Context, time.Duration) (context.Context, context.CancelFunc)
}

var contextEnds = []contextEnd{
	{"passed its deadline", context.WithTimeout},
	{"was cancelled", func(ctx context.Context, d time.Duration) (context.Context, context.CancelFunc) {
		ctx, cancel := context.WithCancel(ctx)
		time.AfterFunc(d, cancel)
		return ctx, cancel
	}},
}

// heeded checks a call that may have to wait.
func (e contextEnd) heeded(t *trial, name string, call func(context.Context) error) {
	ctx, cancel := e.after(t.ctx, 50*time.Millisecond)
	defer cancel()
	done := t.spawn(func() {
		if err := call(ctx); err != nil && ctx.Err() != nil && !errors.Is(err, ctx.Err()) {
			t.errorf("%s gave the error %q after its context %s, which does not wrap %q", name, fmt.Sprint(err), e.name, ctx.Err())
		}
	})
	<-ctx.Done()
	t.check(t.within(t.slack(), func() bool { return closed(done) }), "%s was still waiting %v after its context %s", name, t.slack(), e.name)
}
