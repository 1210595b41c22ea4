package tck

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
)

// Most cases use a cache from strings to strings, where "" stands for no value.
type (
	cache         = manager.Cache[string, string]
	options       = manager.Options[string, string]
	mutable       = manager.MutableEntry[string, string]
	event         = listeners.Event[string, string]
	listenOptions = listeners.Options[string, string]
)

// Lifetimes are long, since a shared store also discards items in real time.
const life = time.Hour

var errBoom = errors.New("boom")

// A setup describes a fixture.
type setup struct {
	config.Cache
	with  part
	opts  options
	named []manager.Option
	near  func(*config.Tier) // changes each near tier
	name  string             // a new one if empty
	src   *source            // a new one if nil
	in    process            // that of the provider which the kit was given, if zero
}

// A part is a set of components that a fixture gives its cache.
type part int

const (
	loader part = 1 << iota
	bulkLoader
	reloader
	writer
	bulkWriter
	events
)

// A fixture is a cache, with a record of what it calls and announces.
type fixture struct {
	*cache
	*node
	setup  setup
	src    *source
	events journal[string]
}

func (t *trial) fixture(s setup) *fixture { return must(t.tryFixture(s)) }

func (t *trial) tryFixture(s setup) (*fixture, error) {
	if s.name == "" {
		s.name = t.cacheName()
	}
	if s.src == nil {
		s.src = &source{t: t, rows: map[string]string{}}
	}
	f := &fixture{node: t.newNode(s.named...), setup: s, src: s.src}
	if s.in.Provider != nil {
		f.guard.process = s.in
	}
	opts := s.opts
	switch {
	case s.with&loader != 0:
		opts.Loader = manager.LoaderFunc[string, string](f.src.Load)
	case s.with&bulkLoader != 0:
		opts.Loader = bulkSource{f.src}
	case s.with&reloader != 0:
		opts.Loader = reloadingSource{f.src}
	}
	switch {
	case s.with&writer != 0:
		opts.Writer = f.src
	case s.with&bulkWriter != 0:
		opts.Writer = bulkSource{f.src}
	}
	if s.with&events != 0 {
		opts.Listeners = append(slices.Clip(opts.Listeners), manager.Listener[string, string]{Func: f.note(&f.events)})
	}
	def := t.place(s.Cache)
	for i := 0; s.near != nil && i < len(t.near); i++ {
		s.near(&def.Tiers[i])
	}
	var err error
	f.cache, err = manager.CreateCache(f.m, s.name, def, &opts)
	return f, err
}

// peer returns the same cache in another manager, over the same source.
func (f *fixture) peer() *fixture { return f.openIn(f.t.neighbour()) }

// reopen closes the manager, ends its process, and returns the same cache in the next.
func (f *fixture) reopen() *fixture {
	f.t.ok(f.m.Close())
	f.guard.process.end()
	return f.openIn(f.t.newProcess())
}

func (f *fixture) openIn(p process) *fixture {
	s := f.setup
	s.in = p
	return f.t.fixture(s)
}

// note returns a listener that describes each event in j.
func (f *fixture) note(j *journal[string]) func(context.Context, event) error {
	return func(_ context.Context, e event) error {
		if e.Cache != f.setup.name {
			f.t.errorf("an event names the cache %q, want %q", e.Cache, f.setup.name)
		}
		j.add(describe(e))
		return nil
	}
}

// describe writes an event as "Created k=v" or "Updated k=new<old".
func describe(e event) string {
	text := fmt.Sprintf("%v %s=%s", e.Type, e.Key, e.Value)
	old := e.Value
	if e.Type == listeners.Created {
		old = ""
	}
	if e.Type == listeners.Updated || e.OldValue != old {
		text += "<" + e.OldValue
	}
	cause := listeners.CauseNone
	if e.Type == listeners.Evicted {
		cause = listeners.CauseSize
	}
	if e.Cause != cause {
		text += fmt.Sprintf(" (cause %v)", e.Cause)
	}
	return text
}

func (f *fixture) listen(opts *listenOptions, fn func(context.Context, event) error) *listeners.Registration {
	return must(f.Listen(fn, opts))
}

func (f *fixture) put(key, value string) { f.t.know(key); f.t.ok(f.Put(f.t.ctx, key, value)) }
func (f *fixture) remove(key string)     { must(f.Remove(f.t.ctx, key)) }
func (f *fixture) clear()                { f.t.ok(f.Clear(f.t.ctx)) }
func (f *fixture) get(key string) string { return shown(f.Get(f.t.ctx, key)) }

// know notes a key that a cache may come to have. It passes over long ones, which would look
// like a leak to the cases about memory.
func (t *trial) know(key string) {
	if t.traits.Unlisted && len(key) < 1<<10 {
		t.keys.add(key)
	}
}

// present returns the keys, which is no access and counts nothing.
func (f *fixture) present() (keys []string) {
	if f.t.traits.Unlisted {
		return slices.DeleteFunc(f.t.keys.all(), func(key string) bool { return !must(f.Contains(f.t.ctx, key)) })
	}
	for key, err := range f.Keys(f.t.ctx) {
		keys = append(keys, must(key, err))
	}
	return keys
}

func (f *fixture) len() int {
	if f.t.traits.Unlisted {
		return len(f.present())
	}
	return must(f.Len(f.t.ctx))
}

func (f *fixture) removeEverything() {
	if f.t.traits.Unlisted {
		f.t.ok(f.RemoveAll(f.t.ctx, f.present()))
	} else {
		f.t.ok(f.RemoveEverything(f.t.ctx))
	}
}

// cleanUp removes the expired entries. Where CleanUp cannot find those, any operation
// that waits for the key does, and ExpireAt of an absent key has no other effect.
func (f *fixture) cleanUp() {
	if f.t.ok(f.CleanUp(f.t.ctx)); f.t.lacks(scanning) != "" {
		for _, key := range f.t.keys.all() {
			if !must(f.Contains(f.t.ctx, key)) {
				must(f.ExpireAt(f.t.ctx, key, never))
			}
		}
	}
}

// fill puts n keys, and returns them with their values.
func (f *fixture) fill(n int) map[string]string {
	all := pairs(n)
	for i := range n {
		f.put(key(i), all[key(i)])
	}
	return all
}

func (f *fixture) gets(key, want string) { equal(f.t, "Get of "+key, f.get(key), want) }

func (f *fixture) peeks(key, want string) {
	equal(f.t, "Peek of "+key, shown(f.Peek(f.t.ctx, key)), want)
}

// comesTo waits until Peek gives want.
func (f *fixture) comesTo(key, want string) {
	f.t.eventually(fmt.Sprintf("%s to have the value %q", show(key), want), func() bool { return shown(f.Peek(f.t.ctx, key)) == want })
}

// contains checks for a key without reading it.
func (f *fixture) contains(key string, want bool) {
	equal(f.t, "Contains of "+key, must(f.Contains(f.t.ctx, key)), want)
}

// lives checks that key, if left alone, expires after exactly d.
func (f *fixture) lives(key string, d time.Duration) {
	f.t.clock.Advance(d - time.Second)
	f.t.check(must(f.Contains(f.t.ctx, key)), "%s is gone a second before its lifetime of %v is over", key, d)
	f.t.clock.Advance(time.Second)
	f.t.check(!must(f.Contains(f.t.ctx, key)), "%s is present after its lifetime of %v", key, d)
}

// contents returns the entries, and checks that none comes twice. On an unlisted store it has
// to read them, which is an access and a hit.
func (f *fixture) contents() map[string]string {
	all := map[string]string{}
	if f.t.traits.Unlisted {
		for _, key := range f.present() {
			all[key] = shown(f.Peek(f.t.ctx, key))
		}
		return all
	}
	for e, err := range f.Entries(f.t.ctx) {
		f.t.ok(err)
		_, twice := all[e.Key]
		f.t.check(!twice, "Entries yielded %q twice", e.Key)
		all[e.Key] = e.Value
	}
	return all
}

// holds checks that Entries, Len and Peek all show exactly want.
func (f *fixture) holds(want map[string]string) {
	if f.t.traits.Unlisted {
		for _, key := range f.present() {
			_, ok := want[key]
			f.t.check(ok, "the cache has the key %s, which should be absent", show(key))
		}
	} else {
		f.t.sameContents("the cache", f.contents(), want)
		equal(f.t, "Len", f.len(), len(want))
	}
	for _, key := range slices.Sorted(maps.Keys(want)) {
		f.peeks(key, want[key])
	}
}

// heard and called check the events, and the calls of the source, since the
// last check.
func (f *fixture) heard(want ...string) { f.t.same("events", f.events.take(), want...) }
func (f *fixture) called(want ...string) {
	f.t.same("calls of the source", f.src.calls.take(), want...)
}

// heardInAnyOrder is heard for events of different keys.
func (f *fixture) heardInAnyOrder(want ...string) {
	f.t.same("events", sorted(f.events.take()), sorted(want)...)
}

// forget drops the record so far.
func (f *fixture) forget() {
	f.events.take()
	f.src.calls.take()
	f.Admin().ResetStats()
}

// counted checks the hits, misses, puts and removals, written as "hit hit put".
func (f *fixture) counted(want string) {
	s := f.Stats()
	got := strings.Repeat("hit ", int(s.Hits)) + strings.Repeat("miss ", int(s.Misses)) +
		strings.Repeat("put ", int(s.Puts)) + strings.Repeat("removal ", int(s.Removals))
	equal(f.t, "statistics", strings.TrimSpace(got), want)
}

// mutate runs a processor that cannot fail.
func (f *fixture) mutate(key string, fn func(*mutable)) {
	f.t.ok(f.Mutate(f.t.ctx, key, func(_ context.Context, e *mutable) error { fn(e); return nil }))
}

// update changes the definition at run time.
func (f *fixture) update(change func(*config.Cache)) { f.t.ok(f.Admin().Update(f.t.ctx, change)) }

func sorted(list []string) []string { return slices.Sorted(slices.Values(list)) }

func afterWrite(d time.Duration) config.Cache {
	return config.Cache{Expiry: config.Expiry{AfterWrite: d}}
}
