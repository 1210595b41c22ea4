package tck

import (
	"context"
	"fmt"
	"hash/maphash"
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"sync"

	"github.com/larder-cache/larder/spi"
)

// A probe drives a store of any kind as the manager would, with strings for
// keys and values. An error from the store fails the case.
type probe struct {
	t       *trial
	process process
	cfg     spi.Config
	raw     spi.Store
	bytes   spi.ByteStore   // nil for an object store
	objects spi.ObjectStore // nil for the others
	shared  spi.SharedStore // nil for the others

	known   *set // the keys that stores of its name have been given, which stand in for the listing of an unlisted one
	evicted journal[notice]
	close   func()

	seed    maphash.Seed
	records sync.Map // *spi.Entry to record
}

// A record is what the manager would keep behind an entry.
type record struct {
	key, value string
	weight     int64
}

// A notice is one report of an eviction. It holds the store's own slice, so a
// store that reuses the slice is found out.
type notice struct {
	key   string
	value []byte
	given givenKeys
}

// reserved is what the probe keeps in Entry.Reserved.
const reserved = 0x1a2de2

var discard = slog.New(slog.DiscardHandler)

// openStore opens a store until the case ends. It fills in the callbacks, and
// the name if there is none.
func (t *trial) openStore(cfg spi.Config) *probe {
	return (&probe{t: t, cfg: cfg, known: new(set)}).openIn(lasting(t.provider))
}

// peer opens another store of the same name.
func (p *probe) peer() *probe { return p.openIn(p.t.neighbour()) }

func (p *probe) openIn(in process) *probe {
	other := p.t.openOnly(in, p.cfg)
	other.known = p.known
	p.t.cleanup(other.close)
	return other
}

// openOnly is openStore for a caller that closes the store.
func (t *trial) openOnly(in process, cfg spi.Config) *probe {
	p := &probe{t: t, process: in, known: new(set), seed: maphash.MakeSeed()}
	if cfg.Name == "" {
		cfg.Name = t.uniqueName()
	}
	cfg.Logger = discard
	if t.objects() {
		cfg.OnEvictEntry = func(e *spi.Entry) {
			r := p.record(e)
			p.evicted.add(notice{key: r.key, value: []byte(r.value)})
		}
		if cfg.Unit != spi.UnitEntries {
			cfg.Weigh = func(e *spi.Entry) int64 { return p.record(e).weight }
		}
	} else {
		cfg.OnEvict = func(key string, value []byte) {
			n := notice{value: value}
			n.key = n.given.keep(key)
			p.evicted.add(n)
		}
	}
	p.cfg = cfg

	ctx, cancel := context.WithCancel(t.ctx)
	defer cancel() // the context covers the call, not the life of the store
	raw, err := in.Open(ctx, cfg)
	t.check(err == nil, "Open of %q failed: %v", cfg.Name, err)
	p.raw = raw

	var ok bool
	switch t.traits.Kind {
	case spi.KindObjects:
		p.objects, ok = raw.(spi.ObjectStore)
	case spi.KindBytes:
		p.bytes, ok = raw.(spi.ByteStore)
	case spi.KindShared:
		p.shared, ok = raw.(spi.SharedStore)
		p.bytes = p.shared
	}
	t.check(ok, "Open returned a %T, which is not a store of kind %d", raw, t.traits.Kind)

	t.clearAfterwards(cfg.Name)
	var once sync.Once
	p.close = func() { once.Do(func() { t.ok(raw.Close()) }) }
	return p
}

// clearAfterwards empties a shared store when the case has closed it.
func (t *trial) clearAfterwards(name string) {
	if !t.shared() {
		return
	}
	t.cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), t.patience)
		defer cancel()
		store, err := t.provider.Open(ctx, spi.Config{Name: name, Logger: discard, OnEvict: func(string, []byte) {}})
		t.ok(err)
		defer func() { t.ok(store.Close()) }()
		if store.Clear(ctx) != nil { // after a pause, a connection may be broken
			t.within(t.slack(), func() bool { err = store.Clear(ctx); return err == nil })
			t.ok(err)
		}
	})
}

func (p *probe) entry(hash uint64, r record) *spi.Entry {
	e := &spi.Entry{Hash: hash, Reserved: reserved}
	p.records.Store(e, r)
	return e
}

func (p *probe) record(e *spi.Entry) record {
	stored, _ := p.records.Load(e)
	r, ok := stored.(record)
	if !ok {
		p.t.errorf("the store came up with the entry %p, which it was never given", e)
	} else if e.Reserved != reserved {
		p.t.errorf("the store changed Entry.Reserved")
	}
	return r
}

func (p *probe) hash(key string) uint64 { return maphash.String(p.seed, key) }

func (p *probe) ok(call, key string, err error) {
	if err != nil {
		p.t.fatalf("%s of the key %s failed: %v", call, show(key), err)
	}
}

func (p *probe) set(key, value string) { p.setWeighing(key, value, 1) }

func (p *probe) setWeighing(key, value string, weight int64) {
	if p.known.add(key); p.objects != nil {
		p.objects.Set(p.entry(p.hash(key), record{key, value, weight}))
		return
	}
	if err := p.bytes.Set(p.t.ctx, key, spi.Item{Value: []byte(value), Weight: weight}); err != nil {
		p.t.fatalf("Set of the key %s to %s failed: %v", show(key), show(value), err)
	}
}

// get returns the value of key, or "" if it has none.
func (p *probe) get(key string) string {
	if p.objects != nil {
		if e := p.objects.Get(p.hash(key)); e != nil {
			return p.record(e).value
		}
		return ""
	}
	value, err := p.bytes.Get(p.t.ctx, key)
	p.ok("Get", key, err)
	if value != nil && len(value) == 0 {
		p.t.fatalf("Get(%s) returned an empty slice, want nil", show(key))
	}
	return string(value)
}

func (p *probe) delete(key string) {
	if p.objects != nil {
		p.objects.Delete(p.hash(key))
		return
	}
	p.ok("Delete", key, p.bytes.Delete(p.t.ctx, key))
}

func (p *probe) clear() { p.t.ok(p.raw.Clear(p.t.ctx)) }

func (p *probe) len() int {
	if p.t.traits.Unlisted {
		return len(p.contents())
	}
	n, err := p.raw.Len(p.t.ctx)
	p.t.ok(err)
	return n
}

func (p *probe) each(yield func(key, value string) bool) {
	if p.objects != nil {
		p.objects.Range(func(e *spi.Entry) bool { r := p.record(e); return yield(r.key, r.value) })
		return
	}
	var given givenKeys
	p.t.ok(p.bytes.Range(p.t.ctx, func(key string, value []byte) bool { return yield(given.keep(key), string(value)) }))
	given.check(p.t, "Range")
}

func (p *probe) contents() map[string]string {
	all := map[string]string{}
	if !p.t.traits.Unlisted {
		p.each(func(key, value string) bool { all[key] = value; return true })
		return all
	}
	for _, key := range p.known.all() {
		if value := p.get(key); value != "" {
			all[key] = value
		}
	}
	return all
}

// fill sets n keys, and returns them with their values.
func (p *probe) fill(n int) map[string]string {
	all := pairs(n)
	for i := range n {
		p.set(key(i), all[key(i)])
	}
	return all
}

// has checks the value of key, where "" means none.
func (p *probe) has(key, want string) {
	if got := p.get(key); got != want {
		p.t.fatalf("Get(%s) returned %s, want %s", show(key), show(got), show(want))
	}
}

// holds checks that Get, Range and Len all show exactly want.
func (p *probe) holds(want map[string]string) {
	for _, key := range slices.Sorted(maps.Keys(want)) {
		p.known.add(key)
		p.has(key, want[key])
	}
	if p.t.traits.Unlisted {
		p.t.sameContents("the store", p.contents(), want)
		return
	}
	p.t.sameContents("Range", p.contents(), want)
	equal(p.t, "Len", p.len(), len(want))
}

func (p *probe) reportedNothing() {
	if notices := p.evicted.take(); len(notices) > 0 {
		p.t.fatalf("%d evictions were reported, the first of %s, want none", len(notices), show(notices[0].key))
	}
}

// sameContents fails the case with the first key in which two maps differ.
func (t *trial) sameContents(what string, got, want map[string]string) {
	if maps.Equal(got, want) {
		return
	}
	for _, key := range slices.Sorted(maps.Keys(want)) {
		value, ok := got[key]
		t.check(ok, "%s lacks the key %s", what, show(key))
		t.check(value == want[key], "%s has %s for the key %s, want %s", what, show(value), show(key), show(want[key]))
	}
	for key := range got {
		_, ok := want[key]
		t.check(ok, "%s has the key %s, which should be absent", what, show(key))
	}
}

// show quotes a key or a value. Of a long one it gives both ends and the length.
func show(s string) string {
	const end = 24
	if len(s) <= 2*end {
		return strconv.Quote(s)
	}
	return fmt.Sprintf("%q...%q (%d bytes)", s[:end], s[len(s)-end:], len(s))
}

// pattern returns n bytes of every value, in which no page or buffer repeats the one before.
func pattern(n int) string {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(1 + i + i/257)
	}
	return string(b)
}

// large returns a value for key of that size, or as large as the store takes.
func (p *probe) large(key string, size int) string {
	return pattern(int(min(int64(size), p.maxEntryBytes()-int64(len(key)))))
}

func key(i int) string { return "k" + strconv.Itoa(i) }

// keys returns the first n keys.
func keys(n int) []string {
	all := make([]string, n)
	for i := range all {
		all[i] = key(i)
	}
	return all
}

// pairs returns the first n keys, each with a value of its own.
func pairs(n int) map[string]string {
	all := make(map[string]string, n)
	for i := range n {
		all[key(i)] = fmt.Sprint("v", i)
	}
	return all
}
