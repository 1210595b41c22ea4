package tck

import (
	"bytes"
	"container/list"
	"context"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/spi"
)

func TestReferenceBytes(t *testing.T)   { Run(t, byteProvider) }
func TestReferenceObjects(t *testing.T) { Run(t, objectProvider) }
func TestReferenceShared(t *testing.T)  { Run(t, new(memshared.Server)) }

func TestReferencePersistent(t *testing.T) { onDisk("", persistent).run(t) }
func TestReferenceBus(t *testing.T) {
	broker := onBroker(t.Context(), "")
	RunBus(t, broker.Provider, broker.opts[:2]...)
}

func TestReferenceUnlisted(t *testing.T) {
	t.Run("shared", onServer("", 4*time.Second).run)
	t.Run("tiers", func(t *testing.T) {
		onServer("", maxDelay).with(WithNearTiers(config.Tier{Provider: "native", MaxEntries: 100, KeepFor: time.Minute})).run(t)
	})
	t.Run("as a near tier", func(t *testing.T) {
		Run(t, new(memshared.Server), WithNearTiers(config.Tier{Provider: "unlisted", MaxEntries: 100}))
	})
	t.Run("persistent", onDisk("", spi.Traits{Persistent: true, Unlisted: true}).run)
	t.Run("objects", func(t *testing.T) {
		Run(t, provider{spi.Traits{Kind: spi.KindObjects, Unlisted: true}, objectProvider.open})
	})
}

func TestReferenceSharedWithoutHeaders(t *testing.T) {
	Run(t, wrapShared(func(s headerless) watchedStore { return s }))
}

func TestReferenceTiers(t *testing.T) {
	near := WithNearTiers(config.Tier{Provider: "native", MaxEntries: 100})
	t.Run("bytes", func(t *testing.T) { Run(t, byteProvider, near) })
	t.Run("shared", func(t *testing.T) { Run(t, new(memshared.Server), near) })
}

func init() {
	spi.Register("unlisted", provider{spi.Traits{Unlisted: true}, func(cfg spi.Config) spi.Store { return unlistedStore{newByteStore(cfg)} }})
}

type unlistedStore struct{ byteStore }

func (unlistedStore) Len(context.Context) (int, error) { panic("Len was called") }
func (unlistedStore) Range(context.Context, func(string, []byte) bool) error {
	panic("Range was called")
}

// configured is a provider, and the options to check it with.
type configured struct {
	spi.Provider
	opts []Option
}

func (c configured) with(opt Option) configured {
	return configured{c.Provider, append(slices.Clip(c.opts), opt)}
}
func (c configured) run(t *testing.T) { Run(t, c.Provider, c.opts...) }

// provider makes a provider of a function.
type provider struct {
	traits spi.Traits
	open   func(spi.Config) spi.Store
}

func (p provider) Traits() spi.Traits { return p.traits }

func (p provider) Open(_ context.Context, cfg spi.Config) (spi.Store, error) { return p.open(cfg), nil }

var (
	byteProvider   = provider{spi.Traits{Kind: spi.KindBytes}, func(cfg spi.Config) spi.Store { return newByteStore(cfg) }}
	objectProvider = provider{spi.Traits{Kind: spi.KindObjects}, func(cfg spi.Config) spi.Store { return newObjectStore(cfg) }}
)

// fifo is the store behind both in-process reference providers.
type fifo[K comparable, V any] struct {
	onEvict func(K, V)

	mu           sync.Mutex
	limit, total int64
	slots        map[K]*list.Element
	order        list.List
}

type slot[K comparable, V any] struct {
	key    K
	value  V
	weight int64
}

func newFIFO[K comparable, V any](limit int64, onEvict func(K, V)) *fifo[K, V] {
	return &fifo[K, V]{limit: limit, onEvict: onEvict, slots: map[K]*list.Element{}}
}

func (f *fifo[K, V]) get(key K) (value V) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if e := f.slots[key]; e != nil {
		value = e.Value.(slot[K, V]).value
	}
	return value
}

func (f *fifo[K, V]) set(key K, value V, weight int64) V {
	f.mu.Lock()
	defer f.mu.Unlock()
	old := f.removeLocked(key)
	f.slots[key] = f.order.PushBack(slot[K, V]{key, value, weight})
	f.total += weight
	f.evictLocked()
	return old
}

func (f *fifo[K, V]) remove(key K) V {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.removeLocked(key)
}

func (f *fifo[K, V]) removeLocked(key K) (old V) {
	if e := f.slots[key]; e != nil {
		s := f.order.Remove(e).(slot[K, V])
		delete(f.slots, key)
		f.total -= s.weight
		old = s.value
	}
	return old
}

func (f *fifo[K, V]) evictLocked() {
	for e := f.order.Front(); e != nil && f.limit > 0 && f.total > f.limit; {
		s := e.Value.(slot[K, V])
		if e = e.Next(); s.weight > 0 {
			f.onEvict(s.key, f.removeLocked(s.key))
		}
	}
}

func (f *fifo[K, V]) each(yield func(K, V) bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for key, e := range f.slots {
		if !yield(key, e.Value.(slot[K, V]).value) {
			return
		}
	}
}

func (f *fifo[K, V]) Len(context.Context) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.slots), nil
}

func (f *fifo[K, V]) Clear(context.Context) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	clear(f.slots)
	f.order.Init()
	f.total = 0
	return nil
}

func (f *fifo[K, V]) Close() error { return nil }

// byteStore has every optional interface that suits its kind.
type byteStore struct{ *fifo[string, []byte] }

func newByteStore(cfg spi.Config) byteStore {
	return byteStore{newFIFO(cfg.Limit, func(key string, value []byte) { cfg.OnEvict(key, bytes.Clone(value)) })}
}

func (s byteStore) Get(_ context.Context, key string) ([]byte, error) {
	return bytes.Clone(s.get(key)), nil
}

func (s byteStore) GetMany(_ context.Context, keys []string) (values [][]byte, _ error) {
	for _, key := range keys {
		values = append(values, bytes.Clone(s.get(key)))
	}
	return values, nil
}

func (s byteStore) Set(_ context.Context, key string, item spi.Item) error {
	s.set(key, item.Value, item.Weight)
	return nil
}

func (s byteStore) Delete(_ context.Context, key string) error {
	s.remove(key)
	return nil
}

func (s byteStore) Range(_ context.Context, yield func(string, []byte) bool) error {
	s.each(yield)
	return nil
}

func (s byteStore) Resize(_ context.Context, limit int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.limit = limit
	s.evictLocked()
	return nil
}

func (s byteStore) Weight() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.total
}

func (s byteStore) MaxEntryBytes() int64 { return 256 << 10 }
func (s byteStore) Unwrap() any          { return s.fifo }

// objectStore has no optional interface, so the manager's fallbacks run.
type objectStore struct {
	*fifo[uint64, *spi.Entry]
	weigh func(*spi.Entry) int64
}

func newObjectStore(cfg spi.Config) objectStore {
	if cfg.Weigh == nil {
		cfg.Weigh = func(*spi.Entry) int64 { return 1 }
	}
	return objectStore{newFIFO(cfg.Limit, func(_ uint64, e *spi.Entry) { cfg.OnEvictEntry(e) }), cfg.Weigh}
}

func (s objectStore) Get(hash uint64) *spi.Entry    { return s.get(hash) }
func (s objectStore) Set(e *spi.Entry) *spi.Entry   { return s.set(e.Hash, e, s.weigh(e)) }
func (s objectStore) Delete(hash uint64) *spi.Entry { return s.remove(hash) }

func (s objectStore) Range(yield func(*spi.Entry) bool) {
	s.each(func(_ uint64, e *spi.Entry) bool { return yield(e) })
}
