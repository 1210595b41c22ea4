package tck

import (
	"context"
	"slices"
	"strings"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/spi"
)

// fullMessage is the length that every bus has to carry.
const fullMessage = 5000

// busCases check a [spi.Bus]. None depends on the order of messages, or minds one that comes twice.
func busCases() []testCase {
	return []testCase{
		{"bus/everyone-hears", always, "Publish sends a message to every open channel of the same name, the sender's too.", func(t *trial) {
			name := t.uniqueName()
			all := []*member{t.join(t.provider, name), t.join(t.provider, name), t.join(t.second, name), t.join(t.second, name)}
			for i, m := range all {
				m.reaches(all, key(i))
			}
		}},
		{"bus/any-message", always, "A message is any bytes, up to 5,000 of them, and arrives as it was sent.", func(t *trial) {
			a, b := t.twoMembers()
			for _, message := range append(oddValues(), pattern(fullMessage)) {
				a.reaches([]*member{a, b}, message)
			}
		}},
		{"bus/burst", always, "Messages that are published one after another all arrive, unless the receiver is told of a loss.", func(t *trial) {
			a, b := t.twoMembers()
			a.reaches([]*member{a, b}, keys(500)...)
		}},
		{"bus/large-message", always, "A message that is too large for the server is dropped without an error, and the channel goes on.", func(t *trial) {
			a, b := t.twoMembers()
			a.publish(pattern(spi.MaxKeyBytes + 100))
			a.awaitEcho()
			a.reaches([]*member{a, b}, "later")
			for _, message := range b.heard.all() {
				t.check(len(message) < 100 || message == pattern(spi.MaxKeyBytes+100), "a part of it arrived: %s", show(message))
			}
		}},
		{"bus/names", always, "A name can hold any character, and channels of different names share no messages.", busNames},
		{"bus/close", always, "After Close no call of the receiver starts, and the other channels of the name go on.", func(t *trial) {
			name := t.uniqueName()
			a, b, c := t.join(t.provider, name), t.join(t.provider, name), t.join(t.second, name)
			a.close()
			t.during("after another channel of the name was closed", func() {
				b.reaches([]*member{b, c}, "late")
				c.reaches([]*member{b, c}, "later")
			})
			linger()
			t.check(!a.heard.has("late") && !a.heard.has("later"), "the receiver of a closed channel was given a later message")
			b.close()
			c.close()
			t.during("after every channel of the name was closed", func() { t.join(t.provider, name) })
		}},
		{"bus/close-stops-goroutines", always, "Close stops the channel's goroutines.", func(t *trial) {
			t.leavesNoGoroutines(func() { t.join(t.provider, t.uniqueName()).close() })
		}},
		{"bus/ended-context", always, "A Publish whose context has ended either sends its message, or fails with an error that wraps the context's.", func(t *trial) {
			a, b := t.twoMembers()
			losses := b.losses.Load()
			if err := a.channel.Publish(ended(), []byte("v")); err != nil {
				t.is("Publish", err, context.Canceled)
			} else {
				t.check(t.within(t.patience, func() bool { return b.heard.has("v") || b.losses.Load() > losses }), "Publish returned no error, and its message never came")
			}
			a.reaches([]*member{a, b}, "later")
		}},
		{"bus/server-is-away", pausing, "While the server is away, Join succeeds without waiting and Publish heeds its context. The channels work when it is back.", busIsAway},
		{"bus/caches-keep-in-step", always, "With invalidation.via, a change in one manager drops that key, tag or everything in another, and nothing else.", cachesKeepInStep},
		{"bus/caches-and-the-longest-key", always, "A change of a key that is too long for the bus still drops it in another manager, and the caches go on.", func(t *trial) {
			dropsAndGoesOn(t, strings.Repeat("k", spi.MaxKeyBytes), func(remove func()) { remove() })
		}},
		{"bus/caches-after-a-pause", pausing, "A write does not wait for the bus, and drops the key in another manager once the server is back.", func(t *trial) {
			dropsAndGoesOn(t, "k", t.paused)
		}},
	}
}

func busNames(t *trial) {
	base := t.uniqueName()
	var all []*member
	for _, suffix := range nameSuffixes {
		all = append(all, t.join(t.provider, base+suffix))
	}
	for _, m := range all {
		m.reaches([]*member{m}, "for "+m.name)
	}
	linger()
	for _, m := range all {
		for _, other := range all {
			t.check(m == other || !m.heard.has("for "+other.name), "the channel %s was given a message of the channel %s", show(m.name), show(other.name))
		}
	}
}

func busIsAway(t *trial) {
	a, b := t.twoMembers()
	var late *member
	t.paused(func() {
		joined := t.spawn(func() { late = t.joinOnly(t.newProcess().Provider, a.name) })
		t.check(t.within(t.slack(), func() bool { return closed(joined) }), "Join was still waiting after %v", t.slack())
		for _, end := range contextEnds {
			end.heeded(t, "Publish", func(ctx context.Context) error { return a.channel.Publish(ctx, []byte("v")) })
		}
	})
	t.stopIfFailed()
	all := []*member{a, b, late}
	for _, m := range all {
		m.awaitEcho()
	}
	a.reaches(all, "later")
}

// twoOnTheBus returns one cache in two managers. Its source has a row for k, with the tag "tag".
func (t *trial) twoOnTheBus() (a, b *fixture) {
	name, src := t.uniqueName(), &source{t: t, rows: map[string]string{"k": "row tag", "bystander": "row"}}
	open := func(p spi.Provider) *fixture {
		n := t.newNode(manager.WithProvider("bus", guardedBus{t, p.(spi.Bus)}))
		def := config.Cache{Invalidation: config.Invalidation{Via: "bus"}}
		return &fixture{node: n, src: src, cache: must(manager.CreateCache(n.m, name, def, &options{Loader: src, Tags: wordsOf}))}
	}
	return open(t.provider), open(t.second)
}

func (t *trial) awaitInStep(caches ...*fixture) {
	t.eventually("each cache to hear its own messages and the other's, and to have sent its changes", func() bool {
		return !slices.ContainsFunc(caches, func(f *fixture) bool {
			bus := f.m.Status(t.ctx)[0].Bus
			return !bus.Live || bus.Peers == 0 || bus.Queued > 0
		})
	})
}

// dropsAndGoesOn checks that a removal which the bus may not carry still drops the key in another manager.
func dropsAndGoesOn(t *trial, key string, around func(remove func())) {
	a, b := t.twoOnTheBus()
	a.src.set(key, "row")
	t.awaitInStep(a, b)
	t.eventually("a cache to keep what it loads", func() bool { b.get(key); return must(b.Contains(t.ctx, key)) })
	around(func() { a.remove(key) })
	t.awaitInStep(a, b)
	b.comesTo(key, "")
}

func cachesKeepInStep(t *trial) {
	a, b := t.twoOnTheBus()
	has := func(key string) bool { return must(b.Contains(t.ctx, key)) }
	for _, change := range []struct {
		name string
		make operation
	}{
		{"Put", put}, {"Remove", remove}, {"Invalidate", invalidate},
		{"InvalidateTags", func(ctx context.Context, c *cache) string { return nothing(c.InvalidateTags(ctx, "tag")) }},
		{"Clear", clearAll},
	} {
		// A cache that may have missed a message empties itself, as on a stalled machine. That proves nothing, so try again.
		t.eventually("a "+change.name+" to reach the other manager over a bus that loses nothing", func() bool {
			t.awaitInStep(a, b)
			before := b.Stats()
			b.get("k")
			b.get("bystander")
			if !has("k") || !has("bystander") {
				return false
			}
			change.make(t.ctx, a.cache)
			t.eventually("a "+change.name+" to drop the key in the other manager", func() bool {
				now := b.Stats()
				return !has("k") && (now.BusReceived > before.BusReceived || now.BusResets > before.BusResets)
			})
			return b.Stats().BusResets == before.BusResets && has("bystander") == (change.name != "Clear")
		})
	}
}
