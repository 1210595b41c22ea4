package tck

import (
	"context"
	"errors"
	"regexp"
	"strings"
	"sync"

	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/spi"
)

// watchedStore is what memshared opens.
type watchedStore interface {
	spi.SharedStore
	spi.Watcher
}

// breakShared makes a provider whose stores are what wrap makes of correct ones.
func breakShared(wrap func(good watchedStore, server *memshared.Server, cfg spi.Config) watchedStore) spi.Provider {
	server := new(memshared.Server)
	return provider{server.Traits(), func(cfg spi.Config) spi.Store {
		return wrap(must(server.Open(context.Background(), cfg)).(watchedStore), server, cfg)
	}}
}

func wrapShared[S ~struct{ watchedStore }](as func(S) watchedStore) spi.Provider {
	return breakShared(func(good watchedStore, _ *memshared.Server, _ spi.Config) watchedStore { return as(S{good}) })
}

type (
	clearsOnClose  struct{ watchedStore }
	blindCAS       struct{ watchedStore }
	unfenced       struct{ watchedStore }
	deafToClear    struct{ watchedStore }
	idleDelete     struct{ watchedStore }
	dropsEmpty     struct{ watchedStore }
	neverRestores  struct{ watchedStore }
	leasesByPrefix struct{ watchedStore }

	releasingLease struct{ spi.Lease }

	unfencedLease struct {
		spi.Lease
		store watchedStore
		key   string
	}
	firstLiveOnly struct {
		spi.Feed
		once sync.Once
	}
	clearsMatches struct {
		watchedStore
		pattern string
		all     *sync.Map
	}
	pooledLeases struct {
		watchedStore
		connections int
	}
	dropsLeases struct {
		watchedStore
		server *memshared.Server
	}
)

func (s clearsOnClose) Close() error {
	return errors.Join(s.Clear(context.Background()), s.watchedStore.Close())
}

func (s blindCAS) CompareAndSwap(ctx context.Context, key string, _ []byte, item spi.Item) (bool, error) {
	return s.watchedStore.CompareAndSwap(ctx, key, must(s.Get(ctx, key)), item)
}

func (s unfenced) Lease(ctx context.Context, key string, mode spi.LeaseMode) (spi.Lease, []byte, error) {
	l, value, err := s.watchedStore.Lease(ctx, key, mode)
	return unfencedLease{l, s, key}, value, err
}

func (l unfencedLease) Commit(ctx context.Context, item spi.Item) error {
	return errors.Join(l.Release(ctx), l.store.Set(ctx, l.key, item))
}

func (s idleDelete) Delete(ctx context.Context, key string) error {
	if must(s.Get(ctx, key)) == nil {
		return nil
	}
	return s.watchedStore.Delete(ctx, key)
}

func (dropsEmpty) KeepsEmpty() bool { return true }

func (s dropsEmpty) Get(ctx context.Context, key string) ([]byte, error) {
	value, err := s.watchedStore.Get(ctx, key)
	return append([]byte(nil), value...), err
}

func (s neverRestores) Lease(ctx context.Context, key string, mode spi.LeaseMode) (spi.Lease, []byte, error) {
	l, value, err := s.watchedStore.Lease(ctx, key, mode)
	return releasingLease{l}, value, err
}

func (l releasingLease) Restore(ctx context.Context) error { return l.Release(ctx) }

func (s deafToClear) Watch(feed spi.Feed) { s.watchedStore.Watch(&firstLiveOnly{Feed: feed}) }
func (f *firstLiveOnly) Live()            { f.once.Do(f.Feed.Live) }

func (s clearsMatches) Clear(ctx context.Context) (err error) {
	for name, store := range s.all.Range {
		if regexp.MustCompile("^" + s.pattern).MatchString(name.(string)) {
			err = errors.Join(err, store.(spi.Store).Clear(ctx))
		}
	}
	return err
}

func (s leasesByPrefix) Lease(ctx context.Context, key string, mode spi.LeaseMode) (spi.Lease, []byte, error) {
	return s.watchedStore.Lease(ctx, key[:min(250, len(key))], mode)
}

func (s *pooledLeases) Lease(ctx context.Context, key string, mode spi.LeaseMode) (spi.Lease, []byte, error) {
	l, value, err := s.watchedStore.Lease(ctx, key, mode)
	if err == nil {
		if s.connections--; s.connections < 0 {
			err = errors.New("the pool is empty")
		}
	}
	return l, value, err
}

func (s dropsLeases) Clear(ctx context.Context) error {
	s.server.ExpireLeases()
	return s.watchedStore.Clear(ctx)
}

// headerless has neither of the interfaces about headers, and is correct.
type (
	headerless       struct{ watchedStore }
	sizesHeaders     struct{ watchedStore }
	swapsWholeValues struct{ watchedStore }
)

func (s sizesHeaders) RangeHeaders(ctx context.Context, n int, yield func(string, []byte, int) bool) error {
	return s.Range(ctx, func(key string, value []byte) bool { return yield(key, value[:min(n, len(value))], min(n, len(value))) })
}

func (s swapsWholeValues) SwapHeader(ctx context.Context, key string, old []byte, item spi.Item) (bool, error) {
	value := must(s.Get(ctx, key))
	if !strings.HasPrefix(string(value), string(old)) {
		return false, nil
	}
	return s.CompareAndSwap(ctx, key, value, item)
}

func sharedFaults() []fault {
	var all sync.Map
	return []fault{
		{"a Close that clears", "shared/close-leaves-entries", `returned ""`, wrapShared(func(s clearsOnClose) watchedStore { return s })},
		{"a CompareAndSwap that does not compare", "shared/compare-and-swap", "succeeded", wrapShared(func(s blindCAS) watchedStore { return s })},
		{"a commit without a fence", "shared/lease/writes-revoke-fill", "after Swap", wrapShared(func(s unfenced) watchedStore { return s })},
		{"a Delete that skips absent keys", "shared/lease/writes-revoke-fill", "after Delete", wrapShared(func(s idleDelete) watchedStore { return s })},
		{"a feed that misses Clear", "watcher/clear", "timed out", wrapShared(func(s deafToClear) watchedStore { return s })},
		{"a Clear by prefix", "store/names", `returned ""`, breakShared(func(good watchedStore, _ *memshared.Server, cfg spi.Config) watchedStore {
			all.Store(cfg.Name, good)
			return clearsMatches{good, regexp.QuoteMeta(cfg.Name) + "(:|$)", &all}
		})},
		{"a Clear that drops Write leases", "shared/lease/write-outlasts-clear", "Set after Clear",
			breakShared(func(good watchedStore, server *memshared.Server, _ spi.Config) watchedStore {
				return dropsLeases{good, server}
			})},
		{"an empty value that is taken for none", "shared/empty-value", "want an empty value", wrapShared(func(s dropsEmpty) watchedStore { return s })},
		{"a Restore that only releases", "shared/lease/restore", "a second Fill lease", wrapShared(func(s neverRestores) watchedStore { return s })},
		{"the header's length for the value's", "shared/headers/range", "RangeHeaders", wrapShared(func(s sizesHeaders) watchedStore { return s })},
		{"a SwapHeader that loses the rest", "shared/headers/swap", `returned "same"`, wrapShared(func(s swapsWholeValues) watchedStore { return s })},
		{"a Clear by LIKE", "store/names", "while others of similar names", breakShared(func(good watchedStore, _ *memshared.Server, cfg spi.Config) watchedStore {
			all.Store(cfg.Name, good)
			return clearsMatches{good, strings.ReplaceAll(regexp.QuoteMeta(cfg.Name), "_", ".") + "$", &all}
		})},
		{"a lease on the start of a key", "shared/any-key", "while other keys were leased", wrapShared(func(s leasesByPrefix) watchedStore { return s })},
		{"a connection for each lease", "shared/lease/many", "with 20 leases held", breakShared(func(good watchedStore, _ *memshared.Server, _ spi.Config) watchedStore {
			return &pooledLeases{good, 20}
		})},
		{"a key space for each node", "shared/same-entries", `returned ""`, breakShared(func(_ watchedStore, _ *memshared.Server, cfg spi.Config) watchedStore {
			return must(new(memshared.Server).Open(context.Background(), cfg)).(watchedStore)
		})},
	}
}
