package tck

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/manager"
)

type policy = expiry.Policy[string, string]

// expiryCases check lifetimes, and how expired entries go.
func expiryCases() []testCase {
	cases := []testCase{
		{"expiry/from-the-deadline-on", always, "An entry is expired from its deadline on, for every operation, swept or not.", func(t *trial) {
			f := t.fixture(setup{Cache: afterWrite(life)})
			want := f.fill(3)
			t.clock.Advance(life - time.Nanosecond)
			f.holds(want)
			t.clock.Advance(time.Nanosecond)
			f.peeks(key(0), "")
			t.same("the keys", f.present())
			f.holds(nil)
		}},
		{"expiry/swept-without-reads", sweeping, "Expired entries are swept, with their event, without being read again.", func(t *trial) {
			f := t.fixture(setup{Cache: afterWrite(life), with: events})
			f.fill(2)
			f.listen(nil, func(context.Context, event) error { return errBoom })
			f.forget()
			t.clock.Advance(life)
			t.eventually("the sweep", func() bool { return f.events.len() >= 2 })
			f.heardInAnyOrder("Expired k0=v0", "Expired k1=v1")
			f.logged(errBoom.Error()) // a listener's error has no caller to go to
		}},
		{"expiry/clean-up", scanning, "After CleanUp, due entries are gone and each has had one event.", func(t *trial) {
			f := t.fixture(setup{Cache: afterWrite(life), with: events})
			f.fill(3)
			t.clock.Advance(life / 2)
			f.put(key(0), "renewed")
			f.remove(key(1))
			f.forget()
			t.clock.Advance(life / 2)
			f.cleanUp()
			f.heard("Expired k2=v2")
			f.cleanUp()
			f.holds(map[string]string{key(0): "renewed"})
			f.heard()
			equal(t, "the count of expirations", f.Stats().Expirations, 1)
		}},
		{"expiry/sweep-cost", sweeping, "The cost of a sweep follows the number expiring, and not the cache's size.", sweepCost},
		{"expiry/among-evictions", limits, "Entries that take the place of others, evicted or removed, are swept at their own deadlines.", amongEvictions},
		{"expiry/len-during-a-sweep", listing, "Len leaves out expired entries, however many of them have been swept.", func(t *trial) {
			f := t.fixture(setup{})
			f.fill(10)
			for i := range 300 {
				t.ok(f.PutWithTTL(t.ctx, "brief"+key(i), "v", life))
			}
			t.clock.Advance(life)
			for swept := t.spawn(f.cleanUp); !closed(swept); {
				equal(t, "Len", f.len(), 10)
			}
		}},
		{"expiry/len-beside-a-slow-write", listing, "Len leaves out expired entries without waiting for a write that is slow in the store.", func(t *trial) {
			f := t.fixture(setup{})
			f.fill(10)
			t.ok(f.PutWithTTL(t.ctx, "brief", "v", life))
			g := f.pauseAt(beforeWriting)
			written := t.spawn(func() { f.put(key(0), "slow") })
			g.await()
			t.clock.Advance(life)
			t.await("Len", t.spawn(func() { equal(t, "Len", f.len(), 10) }))
			g.open()
			t.await("the write", written)
		}},
		{"expiry/every-scale", always, "Lifetimes on each side of every timer-wheel boundary all end on time, with one event each.", everyScale},
		{"expiry/policy-answers", always, "A policy sees key, value and remaining time, and answers a duration, forever or unchanged.", policyAnswers},
		{"expiry/earliest-wins", always, "Of several limits on one entry, the earliest wins.", earliestWins},
		{"expiry/put-with-ttl", always, "PutWithTTL gives one write a lifetime of its own.", func(t *trial) {
			f := t.fixture(setup{Cache: afterWrite(life)})
			for _, ttl := range []time.Duration{life / 2, 2 * life} {
				t.ok(f.PutWithTTL(t.ctx, "k", "v", ttl))
				f.lives("k", ttl)
			}
			t.ok(f.PutWithTTL(t.ctx, "k", "for ever", expiry.Forever))
			t.is("a negative lifetime", f.PutWithTTL(t.ctx, "k", "v", -time.Second), manager.ErrInvalid)
			t.clock.Advance(1000 * life)
			f.peeks("k", "for ever")
			f.put("k", "v")
			f.lives("k", life)
		}},
		{"expiry/jitter", always, "Jitter shortens each lifetime by a random time, up to its length.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{Expiry: config.Expiry{AfterWrite: 2 * life, Jitter: life}}})
			lifetimes := map[time.Duration]bool{}
			for k := range f.fill(30) {
				d := found(f.PeekEntry(t.ctx, k)).Expires.Sub(t.clock.Now())
				t.check(d >= life && d <= 2*life, "an entry lives for %v", d)
				lifetimes[d] = true
			}
			t.check(len(lifetimes) > 10, "30 entries have only %d different lifetimes", len(lifetimes))
		}},
		{"expiry/zero-on-creation", always, "Zero on creation: the writer is called, and nothing is stored, announced or counted as a put.", func(t *trial) {
			for _, s := range []setup{
				{opts: options{Expiry: expiry.Created[string, string](0)}},
				{Cache: afterWrite(config.Off)},
				{Cache: config.Cache{Expiry: config.Expiry{AfterAccess: config.Off}}},
			} {
				s.with = loader | writer | events
				f := t.fixture(s)
				f.put("k", "v")
				t.ok(f.PutWithTTL(t.ctx, "k", "w", 0))
				f.counted("")
				f.gets("k", "w")
				f.called("write k=v", "write k=w", "load k")
				f.holds(nil)
				f.heard()
			}
		}},
		{"expiry/zero-on-update", always, "Zero on update: the writer is called, and the old entry expires.", func(t *trial) {
			f := t.fixture(setup{with: writer | events, opts: options{Expiry: &policy{Update: answer(0)}}})
			f.put("k", "old")
			f.peeks("k", "old")
			f.forget()
			f.put("k", "new")
			f.called("write k=new")
			f.heard("Expired k=old")
			f.peeks("k", "")
		}},
		{"expiry/zero-on-access", always, "Zero on access: this read still gets the value.", func(t *trial) {
			f := t.fixture(setup{with: events, opts: options{Expiry: &policy{Access: answer(0)}}})
			f.put("k", "v")
			f.gets("k", "v")
			f.gets("k", "")
			f.cleanUp()
			f.heard("Created k=v", "Expired k=v")
		}},
		{"expiry/policy-before-writer", always, "The policy runs before the writer. If either fails, so does the operation, and the old entry stays.", policyBeforeWriter},
		{"expiry/never-calls-the-writer", always, "Expiry never calls the writer.", func(t *trial) {
			f := t.fixture(setup{Cache: afterWrite(life), with: writer})
			want := f.fill(2)
			f.forget()
			t.clock.Advance(life)
			f.peeks(key(0), "")
			f.cleanUp()
			f.called()
			f.src.holds(want)
		}},
		{"expiry/expire-at", always, "ExpireAt moves a live entry's deadline. A past time expires it without the writer.", expireAt},
	}
	for _, l := range lifetimes {
		cases = append(cases, testCase{"expiry/" + l.name, always,
			fmt.Sprintf("Under %s, an update restarts the lifetime: %t. A read does: %t.", l.name, l.updateRestarts, l.readRestarts), l.check})
	}
	return cases
}

// A lifetime is a way to make entries live for [life].
type lifetime struct {
	name                         string
	expiry                       config.Expiry
	policy                       *policy
	updateRestarts, readRestarts bool
}

var lifetimes = []lifetime{
	{"afterCreate", config.Expiry{AfterCreate: life}, nil, false, false},
	{"afterWrite", config.Expiry{AfterWrite: life}, nil, true, false},
	{"afterAccess", config.Expiry{AfterAccess: life}, nil, true, true},
	{"policy-created", config.Expiry{}, expiry.Created[string, string](life), false, false},
	{"policy-modified", config.Expiry{}, expiry.Modified[string, string](life), true, false},
	{"policy-accessed", config.Expiry{}, expiry.Accessed[string, string](life), false, true},
	{"policy-touched", config.Expiry{}, expiry.Touched[string, string](life), true, true},
}

func (l lifetime) check(t *trial) {
	f := t.fixture(setup{Cache: config.Cache{Expiry: l.expiry}, opts: options{Expiry: l.policy}})
	for _, step := range []struct {
		key      string
		do       func(string)
		restarts bool
	}{
		{"updated", func(k string) { f.put(k, "w") }, l.updateRestarts},
		{"read", func(k string) { f.gets(k, "v") }, l.readRestarts},
		{"listed", func(k string) { f.contains(k, true); f.holdsQuietly(k, "v") }, false},
	} {
		f.put(step.key, "v")
		f.gets(step.key, "v")
		t.clock.Advance(life / 2)
		step.do(step.key)
		f.cleanUp()
		if step.restarts {
			f.lives(step.key, life)
		} else {
			f.lives(step.key, life/2)
		}
	}
}

// answer returns an Update or Access function with one answer.
func answer(d time.Duration) func(_, _ string, _ time.Duration) time.Duration {
	return func(_, _ string, _ time.Duration) time.Duration { return d }
}

func sweepCost(t *trial) {
	f := t.fixture(setup{Cache: afterWrite(100 * life), with: events})
	f.fill(500)
	t.ok(f.PutWithTTL(t.ctx, "short", "v", life))
	f.forget()
	var calls, ranges atomic.Int32
	f.guard.intercept(func(p point) error {
		switch p {
		case beforeRanging:
			ranges.Add(1)
		case beforeReading, beforeWriting:
			calls.Add(1)
		}
		return nil
	})
	t.clock.Advance(life)
	f.cleanUp()
	f.heard("Expired short=v")
	t.check(ranges.Load() == 0 && calls.Load() < 20,
		"expiring one entry of 501 took %d calls of Range and %d other calls of the store", ranges.Load(), calls.Load())
}

func everyScale(t *trial) {
	f := t.fixture(setup{with: events})
	first := 2
	if t.shared() {
		first = 38 // about five minutes, which the server's own clock does not reach
	}
	var ttls []time.Duration
	for bit := first; bit <= 58; bit++ {
		ttls = append(ttls, 1<<bit-1, 1<<bit, 1<<bit+1)
	}
	for i, ttl := range ttls {
		t.ok(f.PutWithTTL(t.ctx, key(i), "v", ttl))
	}
	f.forget()
	start := t.clock.Now()
	for i, ttl := range ttls {
		t.clock.Advance(start.Add(ttl).Sub(t.clock.Now()))
		f.cleanUp()
		t.same(fmt.Sprint("events after ", ttl), f.events.take(), "Expired "+key(i)+"=v")
	}
	f.holds(nil)
}

func policyAnswers(t *trial) {
	answers := map[string]time.Duration{"short": life, "long": 3 * life, "forever": expiry.Forever, "unchanged": expiry.Unchanged}
	var asked journal[string]
	f := t.fixture(setup{opts: options{Expiry: &policy{
		Create: func(_, v string) time.Duration { return answers[v] },
		Update: func(k, v string, remaining time.Duration) time.Duration {
			asked.add(fmt.Sprint(k, " ", v, " ", remaining))
			return answers[v]
		},
	}}})
	f.put("kept", "unchanged")
	f.put("lifted", "short")
	f.put("lifted", "forever")
	f.put("k", "long")
	t.clock.Advance(life)
	f.put("k", "unchanged")
	t.same("calls of Update", asked.take(), "lifted forever 1h0m0s", "k unchanged 2h0m0s")
	f.lives("k", 2*life)

	f.put("k", "forever")
	f.put("k", "short")
	f.lives("k", life)
	t.clock.Advance(1000 * life)
	f.cleanUp()
	f.holds(map[string]string{"kept": "unchanged", "lifted": "forever"})

	f = t.fixture(setup{opts: options{Expiry: expiry.Eternal[string, string]()}})
	want := f.fill(1)
	t.clock.Advance(1000 * life)
	f.holds(want)
}

func earliestWins(t *trial) {
	f := t.fixture(setup{
		Cache: config.Cache{Expiry: config.Expiry{AfterCreate: 10 * life, AfterWrite: 5 * life, AfterAccess: 3 * life}},
		opts: options{Expiry: &policy{Create: func(k, _ string) time.Duration {
			if k == "policy" {
				return life
			}
			return 100 * life
		}}},
	})
	for _, limit := range []struct {
		key   string
		use   func(string)
		uses  int
		lives time.Duration
	}{
		{"policy", nil, 0, life},
		{"afterAccess", nil, 0, 3 * life},
		{"afterWrite", func(k string) { f.gets(k, "v") }, 2, life},
		{"afterCreate", func(k string) { f.put(k, "v") }, 4, 2 * life},
	} {
		f.put(limit.key, "v")
		for range limit.uses {
			t.clock.Advance(2 * life)
			limit.use(limit.key)
		}
		f.lives(limit.key, limit.lives)
	}
}

func policyBeforeWriter(t *trial) {
	var f *fixture
	f = t.fixture(setup{with: writer | events, opts: options{Expiry: &policy{
		Create: func(string, string) time.Duration { return life },
		Update: func(_, v string, _ time.Duration) time.Duration {
			if f.src.calls.add("policy"); v == "panics" {
				panic(errBoom)
			}
			return 5 * life
		},
	}}})
	f.put("k", "old")
	f.forget()
	t.is("Put with a policy that panics", f.Put(t.ctx, "k", "panics"), manager.ErrExpiry)
	f.called("policy")
	f.src.fail()
	t.is("Put with a writer that fails", f.Put(t.ctx, "k", "new"), manager.ErrWriter, errBoom)
	t.is("Remove with a writer that fails", errorOf(f.Remove(t.ctx, "k")), manager.ErrWriter, errBoom)
	f.called("policy", "write k=new", "delete k")
	f.heard()
	f.counted("")
	f.peeks("k", "old")
	f.lives("k", life)
}

func expireAt(t *trial) {
	f := t.fixture(setup{Cache: afterWrite(2 * life), with: writer | events})
	move := func(k string, to time.Time) bool { return must(f.ExpireAt(t.ctx, k, to)) }
	t.check(!move("absent", t.clock.Now().Add(life)), "ExpireAt of an absent key reported true")
	for _, d := range []time.Duration{life, 5 * life} {
		f.put("k", "v")
		f.peeks("k", "v")
		t.check(move("k", t.clock.Now().Add(d)), "ExpireAt of a live entry reported false")
		f.lives("k", d)
	}
	f.mutate("k", func(e *mutable) { e.Set("v"); e.ExpireAt(t.clock.Now().Add(life)) })
	f.lives("k", life)

	f.put("never", "v")
	f.put("k", "v")
	f.forget()
	move("never", time.Time{})
	move("k", t.clock.Now().Add(-time.Second))
	f.contains("k", false)
	t.clock.Advance(1000 * life)
	f.cleanUp()
	f.heard("Expired k=v")
	f.called()
	f.holds(map[string]string{"never": "v"})
}

func amongEvictions(t *trial) {
	f, random := t.fixture(setup{Cache: config.Cache{MaxEntries: 40}}), t.random(0)
	for range 20 {
		for range 40 {
			if k := key(random.IntN(200)); random.IntN(5) == 0 {
				f.remove(k)
			} else {
				t.ok(f.PutWithTTL(t.ctx, k, "v", time.Second<<random.IntN(12)))
			}
		}
		t.clock.Advance(time.Second << random.IntN(8))
		f.cleanUp()
		equal(t, "Len after CleanUp", f.len(), len(f.contents()))
	}
}
