package tck

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

// writeCases check write-through and write-behind.
func writeCases(s *suite) []testCase {
	return slices.Concat([]testCase{
		{"write/bulk-is-one-call", always, "A bulk write is one call to the writer.", func(t *trial) {
			f := t.fixture(setup{with: bulkWriter})
			t.ok(f.PutAll(t.ctx, pairs(4)))
			t.ok(f.RemoveAll(t.ctx, []string{"k0", "k0", "absent"}))
			f.removeEverything()
			f.removeEverything()
			t.ok(f.PutAll(t.ctx, nil))
			f.called("writeAll k0 k1 k2 k3", "deleteAll absent k0", "deleteAll k1 k2 k3")
			f.holds(nil)
		}},
		{"write/bulk-fails-in-part", always, "Exactly the keys that the writer accepted are applied, and the error names the others.", bulkFailsInPart},
		{"write/bulk-fails-whole", always, "A bulk write that the writer refuses changes nothing.", func(t *trial) {
			f := t.fixture(setup{with: bulkWriter})
			want := f.fill(1)
			f.src.fail()
			t.failedKeys("PutAll", f.PutAll(t.ctx, map[string]string{"k0": "new", "k1": "new"}), manager.ErrWriter, "k0", "k1")
			f.holds(want)
		}},
		{"write/overlapping-bulks", always, "Bulk writes of the same keys do not deadlock, and the source ends as the cache does.", func(t *trial) {
			f := t.fixture(setup{with: bulkWriter})
			t.parallel(4, func(w int) {
				for i := range 5 {
					rows := pairs(8)
					for k := range rows {
						rows[k] = key(w) + key(i)
					}
					t.ok(f.PutAll(t.ctx, rows))
				}
			})
			f.src.holds(f.contents())
		}},

		{"behind/delay", always, "Write-behind changes the cache at once, and calls the writer after the delay.", func(t *trial) {
			f := t.behind(config.Writer{}, writer)
			f.put("k", "v")
			f.peeks("k", "v")
			linger()
			f.called()
			equal(t, "the count of queued writes", f.Stats().QueuedWrites, 1)
			t.eventually("the write", func() bool { t.clock.Advance(life); return f.src.row("k") == "v" })
		}},
		{"behind/batches", always, "Queued writes reach a bulk writer in batches of at most the batch size.", func(t *trial) {
			f := t.behind(config.Writer{BatchSize: 10}, bulkWriter)
			want := f.fill(30)
			f.flush()
			f.src.holds(want)
			for _, call := range f.src.calls.take() {
				equal(t, "the number of keys in a call", strings.Count(call, " "), 10)
			}
		}},
		{"behind/coalescing", always, "After Remove, Put, Remove, Put of one key in one batch, the source ends with the last.", func(t *trial) {
			for _, off := range []bool{false, true} {
				f := t.behind(config.Writer{NoCoalescing: off}, writer)
				f.remove("k")
				f.put("k", "1")
				f.remove("k")
				f.put("k", "2")
				if f.flush(); off {
					f.called("delete k", "write k=1", "delete k", "write k=2")
				} else {
					f.called("write k=2")
				}
			}
		}},
		{"behind/concurrency", always, "Write-behind makes as many calls at once as its concurrency, and no more.", func(t *trial) {
			f := t.behind(config.Writer{Concurrency: 3, BatchSize: 1}, writer)
			g := t.gate()
			var m meter
			f.src.on(func(context.Context, string) error { m.during(g.pass); return nil })
			want := f.fill(60)
			wait := t.start(1, func(int) { f.flush() })
			m.reaches(t, 3)
			g.open()
			wait()
			equal(t, "the most calls at once", m.peak(), 3)
			f.src.holds(want)
		}},
		{"behind/back-pressure", always, "A full queue makes a write wait. One that gives up changes nothing.", backPressure},
		{"behind/retries", always, "A failed write is retried after a pause, and handed to the handler when it is given up.", retries},
		{"behind/reads-see-the-queue", always, "A read never sees the source's older value while a write or delete of its key is queued.", func(t *trial) {
			f := t.behind(config.Writer{}, loader|writer)
			f.src.setAll(map[string]string{"written": "old", "deleted": "old"})
			f.put("written", "new")
			f.remove("deleted")
			for _, read := range []func(string) string{
				f.get,
				func(k string) string { return must(f.GetAll(t.ctx, []string{k}))[k] },
				func(k string) string { return must(manager.Invoke(t.ctx, f.cache, k, processor("v"))) },
				func(k string) string { must(result(t, f.Async().ReloadAll(t.ctx, []string{k}))); return f.get(k) },
			} {
				f.clear() // as good as an eviction
				equal(t, "a key with a queued write", read("written"), "new")
				equal(t, "a key with a queued delete", read("deleted"), "")
			}
		}},
		{"behind/close-drains", always, "Close writes 100 writes that are queued behind a one-hour delay.", func(t *trial) {
			f := t.behind(config.Writer{BatchSize: 1000}, writer)
			want := f.fill(100)
			t.ok(f.Close())
			f.src.holds(want)
		}},
		{"behind/close-names-the-rest", always, "Close returns an error that carries what it could not write.", func(t *trial) {
			f := t.behind(config.Writer{MaxAttempts: 1}, bulkWriter)
			f.put("good", "v")
			f.put("bad", "v")
			err := f.Close()
			rest, ok := errors.AsType[*writers.UnwrittenError[string, string]](err)
			t.check(ok, "Close gave the error %v, want an UnwrittenError", err)
			equal(t, "the unwritten operations", rest.Ops, []writers.Op[string, string]{{Key: "bad", Value: "v"}})
			f.src.holds(map[string]string{"good": "v"})
		}},
		{"behind/failing-writer", always,
			"With a writer that fails 30% of its calls, concurrent writes and deletes leave the source equal to the model after Close.", failingWriter},
	}, when(!s.objects(), testCase{
		"write/store-fails-after-the-writer", always, "If the store fails after the writer succeeded, the old value is not served again.", storeFailsAfterWriter,
	}))
}

// behind returns a cache whose writes wait in the queue until it is flushed.
func (t *trial) behind(w config.Writer, with part) *fixture {
	w.Mode, w.Delay = config.WriteBehind, life
	return t.fixture(setup{Cache: config.Cache{Writer: w}, with: with})
}

func (f *fixture) flush() { f.t.ok(f.Admin().Flush(f.t.ctx)) }

func bulkFailsInPart(t *trial) {
	for _, with := range []part{bulkWriter, writer} {
		f := t.fixture(setup{with: with | events})
		f.put("bad1", "old")
		f.forget()
		f.src.on(failBadKeys)
		err := f.PutAll(t.ctx, map[string]string{"bad1": "new", "bad2": "new", "k0": "new", "k1": "new"})
		t.same("the keys that succeeded", t.failedKeys("PutAll", err, manager.ErrWriter, "bad1", "bad2"), "k0", "k1")
		err = f.RemoveAll(t.ctx, []string{"bad1", "k0"})
		t.same("the keys that succeeded", t.failedKeys("RemoveAll", err, manager.ErrWriter, "bad1"), "k0")
		f.heardInAnyOrder("Created k0=new", "Created k1=new", "Removed k0=new")
		f.counted("put put removal")
		f.holds(map[string]string{"bad1": "old", "k1": "new"})
	}
}

func storeFailsAfterWriter(t *trial) {
	for _, failures := range []int32{1, 1000} {
		for _, write := range []func(*fixture) error{
			func(f *fixture) error { return f.Put(t.ctx, "k", "new") },
			func(f *fixture) error { return errorOf(f.Remove(t.ctx, "k")) },
		} {
			f := t.fixture(setup{with: loader | writer})
			f.put("k", "old")
			f.peeks("k", "old")
			var failed atomic.Int32
			f.guard.intercept(func(p point) error {
				if p == beforeWriting && failed.Add(1) <= failures {
					return errBoom
				}
				return nil
			})
			t.is("a write that the store fails", write(f), manager.ErrStore, errBoom)
			f.guard.restore()
			f.gets("k", f.src.row("k"))
			t.check(f.src.row("k") != "old", "the writer was not called")
		}
	}
}

func backPressure(t *trial) {
	f := t.behind(config.Writer{QueueSize: 2, BatchSize: 1}, writer)
	g := t.gate()
	f.src.on(func(context.Context, string) error { g.pass(); return nil })
	ctx, cancel := context.WithCancel(t.ctx)
	want := map[string]string{}
	var accepted atomic.Int32
	wait := t.start(1, func(int) {
		for i := 0; ; i++ {
			if err := f.Put(ctx, key(i), "v"); err != nil {
				t.is("Put into a full queue", err, context.Canceled)
				return
			}
			want[key(i)] = "v"
			t.check(accepted.Add(1) <= 3, "a queue of 2, with one write in progress, took a fourth")
		}
	})
	t.eventually("the queue to fill", func() bool { return accepted.Load() >= 2 })
	linger()
	cancel()
	wait()
	g.open()
	f.flush()
	f.src.holds(f.contents())
	for k := range want {
		f.peeks(k, "v")
	}
}

func retries(t *trial) {
	var givenUp journal[string]
	f := t.fixture(setup{
		Cache: config.Cache{Writer: config.Writer{Mode: config.WriteBehind, MaxAttempts: 3, RetryAfter: time.Minute, MaxRetryAfter: life}},
		with:  writer,
		opts: options{OnWriteFailure: func(op writers.Op[string, string], err error) {
			givenUp.add(fmt.Sprint(op.Key, "=", op.Value, " ", errors.Is(err, errBoom)))
		}},
	})
	var times journal[time.Time]
	f.src.on(func(context.Context, string) error { times.add(t.clock.Now()); return errBoom })
	f.put("k", "v")
	t.eventually("the write to be given up", func() bool { t.clock.Advance(20 * time.Second); return givenUp.len() > 0 })
	t.same("calls of the handler", givenUp.take(), "k=v true")
	f.called("write k=v", "write k=v", "write k=v")
	at := times.take()
	t.check(at[1].After(at[0]) && at[2].Sub(at[1]) >= time.Minute, "the attempts came at %v", at)
}

func failingWriter(t *trial) {
	const workers = 4
	least, most := 1000, 25_000
	if t.shared() || raceDetector { // where each write costs ten times as much
		most = least
	}
	enough := time.Now().Add(t.patience / 3) // for a store that waits for a disk
	f := t.fixture(setup{with: bulkWriter, Cache: config.Cache{Writer: config.Writer{
		Mode: config.WriteBehind, Delay: time.Second, BatchSize: 20, Concurrency: 3, MaxAttempts: config.Unbounded,
		RetryAfter: time.Millisecond, MaxRetryAfter: time.Millisecond,
	}}})
	var mu sync.Mutex
	dice, model := t.random(workers), map[string]string{}
	f.src.on(func(context.Context, string) error {
		mu.Lock()
		defer mu.Unlock()
		if dice.IntN(10) < 3 {
			return errBoom
		}
		return nil
	})
	stop := t.meanwhile(func(int) { t.clock.Advance(time.Second); time.Sleep(100 * time.Microsecond) })
	t.parallel(workers, func(w int) {
		random, own := t.random(w), map[string]string{}
		for i := 0; i < least || i < most && time.Now().Before(enough); i++ {
			if k := key(w + workers*random.IntN(50)); random.IntN(3) == 0 {
				f.remove(k)
				delete(own, k)
			} else {
				f.put(k, key(i))
				own[k] = key(i)
			}
		}
		mu.Lock()
		defer mu.Unlock()
		maps.Copy(model, own)
	})
	t.ok(f.Close())
	stop()
	f.src.holds(model)
}
