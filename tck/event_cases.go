package tck

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
)

// eventCases check listeners.
func eventCases() []testCase {
	return []testCase{
		{"events/order-per-key", always, "Events of one key arrive in the order of the changes, for synchronous and asynchronous listeners alike.", func(t *trial) {
			f := t.fixture(setup{})
			replays := []*replay{f.replay(false), f.replay(true)}
			t.parallel(4, func(w int) {
				for i := range 100 {
					if i%5 == 4 {
						f.remove(key(i % 2))
					} else {
						f.put(key(i%2), key(w)+key(i))
					}
				}
			})
			f.replayed(replays...)
		}},
		{"events/clear-and-close-are-silent", always, "Clear and Close announce nothing.", func(t *trial) {
			f := t.fixture(setup{with: events})
			f.fill(5)
			f.forget()
			f.clear()
			f.cleanUp()
			f.put("k", "v")
			t.ok(f.Close())
			f.heard("Created k=v")
		}},
		{"events/types-and-filters", always, "A listener hears the types and the events that it chose, from when it is added until it is removed.", func(t *trial) {
			f := t.fixture(setup{})
			f.put("early", "v")
			var byType, byFilter journal[string]
			registration := f.listen(&listenOptions{Types: []listeners.Type{listeners.Updated, listeners.Removed}}, f.note(&byType))
			f.listen(&listenOptions{Filter: func(e event) bool { return e.OldValue == "1" }}, f.note(&byFilter))
			f.put("k", "1")
			f.put("k", "2")
			f.remove("k")
			t.ok(registration.Close())
			t.ok(registration.Close())
			f.remove("early")
			t.same("events by type", byType.take(), "Updated k=2<1", "Removed k=2")
			t.same("events by filter", byFilter.take(), "Updated k=2<1")
		}},
		{"events/listener-changes-its-key", always, "A listener may change its own key. The events of that call queue behind the current one.", func(t *trial) {
			f := t.fixture(setup{})
			var order journal[string]
			f.listen(nil, func(ctx context.Context, e event) (err error) {
				if e.Value == "1" {
					err = f.Put(ctx, "k", "2")
				}
				order.add(describe(e))
				return err
			})
			f.put("k", "1")
			t.same("events when Put returns", order.take(), "Created k=1", "Updated k=2<1")
			f.peeks("k", "2")
		}},
		{"events/listener-calls-the-cache", always, "A listener of any event may call Len, Get, Put and Remove.", func(t *trial) {
			f := t.fixture(setup{Cache: afterWrite(life)})
			used := f.reenter(listeners.Created, listeners.Updated, listeners.Removed, listeners.Expired)
			f.put("created", "v")
			f.put("updated", "v")
			f.put("updated", "w")
			f.put("removed", "v")
			f.remove("removed")
			f.put("expired", "v")
			t.clock.Advance(life)
			f.cleanUp()
			used()
		}},
		{"events/eviction-listener-calls-the-cache", limits | notices, "A listener of Evicted events may call Len, Get, Put and Remove.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{MaxEntries: 5}})
			used := f.reenter(listeners.Evicted)
			f.fill(30)
			f.cleanUp()
			used()
		}},
		{"events/listener-error", always, "A synchronous listener's error reaches the caller, and the change stands.", func(t *trial) {
			f := t.fixture(setup{})
			f.listen(nil, func(context.Context, event) error { return errBoom })
			f.listen(nil, f.note(&f.events))
			t.is("Put", f.Put(t.ctx, "k", "v"), manager.ErrListener, errBoom)
			f.peeks("k", "v")
			t.is("Remove", errorOf(f.Remove(t.ctx, "k")), manager.ErrListener, errBoom)
			f.peeks("k", "")
			f.heard("Created k=v", "Removed k=v")
		}},
		{"events/back-pressure", always, "An asynchronous listener's queue is bounded, and a full one applies back-pressure.", func(t *trial) {
			f, g, _ := t.stalledListener(false)
			var puts atomic.Int32
			wait := t.start(1, func(int) {
				for i := range 20 {
					f.put("k", strconv.Itoa(i))
					puts.Add(1)
				}
			})
			t.eventually("the queue to fill", func() bool { return puts.Load() >= 2 })
			linger()
			t.check(puts.Load() <= 4, "%d puts returned with a queue of 2 and a stalled listener", puts.Load())
			g.open()
			wait()
			t.ok(f.Close())
			equal(t, "the number of events by the end of Close", f.events.len(), 20)
		}},
		{"events/drop-when-full", always, "A full queue drops events and counts them, if so configured.", func(t *trial) {
			f, g, registration := t.stalledListener(true)
			f.fill(20)
			dropped := f.Stats().DroppedEvents
			t.check(dropped >= 16, "%d of 20 events were dropped with a queue of 2 and a stalled listener", dropped)
			equal(t, "the registration's count", registration.Dropped(), dropped)
			g.open()
			t.ok(f.Close())
			equal(t, "events delivered and dropped", f.events.len()+int(dropped), 20)
		}},
	}
}

func (t *trial) stalledListener(drop bool) (*fixture, *gate, *listeners.Registration) {
	f, g := t.fixture(setup{}), t.gate()
	return f, g, f.listen(&listenOptions{Async: true, QueueSize: 2, DropWhenFull: drop}, func(ctx context.Context, e event) error {
		g.pass()
		return f.note(&f.events)(ctx, e)
	})
}

// reenter adds a listener for each type, which calls the cache once. The
// function that it returns checks that they all did.
func (f *fixture) reenter(types ...listeners.Type) (check func()) {
	var finished atomic.Int32
	for _, typ := range types {
		var started atomic.Bool
		f.listen(&listenOptions{Types: []listeners.Type{typ}, Filter: func(e event) bool {
			return typ == listeners.Evicted || strings.EqualFold(e.Key, typ.String()) && e.Value != "inner"
		}}, func(ctx context.Context, e event) error {
			if started.Swap(true) {
				return nil
			}
			if !f.t.traits.Unlisted {
				must(f.Len(ctx))
			}
			for _, k := range []string{e.Key, "other"} {
				shown(f.Get(ctx, k))
				f.t.ok(f.Put(ctx, k, "inner"))
				must(f.Remove(ctx, k))
			}
			finished.Add(1)
			return nil
		})
	}
	return func() { equal(f.t, "the number of listeners that finished", int(finished.Load()), len(types)) }
}

// A replay rebuilds a cache's contents from its events.
type replay struct{ events journal[event] }

func (f *fixture) replay(async bool) *replay {
	r := new(replay)
	f.listen(&listenOptions{Async: async}, func(_ context.Context, e event) error { r.events.add(e); return nil })
	return r
}

// replayed closes the cache, and checks that each event follows from those
// before it and that together they rebuild the contents.
func (f *fixture) replayed(replays ...*replay) {
	f.cleanUp()
	want := f.contents()
	f.t.ok(f.Close())
	for _, r := range replays {
		got := map[string]string{}
		for _, e := range r.events.take() {
			f.t.check(got[e.Key] == e.OldValue && (e.OldValue == "") == (e.Type == listeners.Created),
				"the event %s follows events that leave the value %q", describe(e), got[e.Key])
			if got[e.Key] = e.Value; e.Type != listeners.Created && e.Type != listeners.Updated {
				delete(got, e.Key)
			}
		}
		f.t.sameContents(fmt.Sprint("the replay of the events of ", f.setup.name), got, want)
	}
}
