package soak

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
	_ "github.com/larder-cache/larder/providers/all"
	"github.com/larder-cache/larder/providers/redis"
)

// layouts names providers, nearest first.
var layouts = []string{"native", "ristretto", "bigcache", "redis", "native+bigcache", "native+redis", "ristretto+bigcache+redis"}

// An operator reconfigures, closes and opens one cache, under its traffic.
type operator struct {
	*subject
	rng     *rand.Rand
	m       *manager.Manager
	onRedis bool
}

func pick[T any](rng *rand.Rand, choices ...T) T { return choices[rng.IntN(len(choices))] }

func (o *operator) step() {
	time.Sleep(time.Duration(o.rng.IntN(150)) * time.Millisecond)
	ctx, c := context.Background(), o.cache.Load()

	switch n := o.rng.IntN(10); {
	case n < 4:
		o.must("reload", func() error { return o.m.Apply(ctx, o.config(o.nextDefinition())) })
	case n < 6:
		o.must("update", func() error {
			def := o.nextDefinition()
			return c.Admin().Update(ctx, func(d *config.Cache) { *d = def })
		})
	case n == 6 || !o.roams():
		o.writing.Lock()
		defer o.writing.Unlock()
		for key := range o.cells {
			o.cells[key].setPresent(false)
		}
		o.judge(ctx, c, "RemoveEverything", panics.Isolate(func() error { return c.RemoveEverything(ctx) }))
	case n == 7:
		o.must("close the cache", c.Close)
		o.must("reload", func() error { return o.m.Apply(ctx, o.config(o.nextDefinition())) })
		o.must("open the cache", o.openCache)
	case n == 8:
		o.must("destroy the cache", func() error { return o.m.Destroy(ctx, o.name) })
		o.must("reload", func() error { return o.m.Apply(ctx, o.config(o.nextDefinition())) })
		o.must("open the cache", o.openCache)
	default:
		o.must("close the manager", o.m.Close)
		o.must("open the manager", o.openManager)
	}
}

// must calls f, again if a listener or a weigher has exited its goroutine.
func (o *operator) must(what string, f func() error) {
	o.count(what)
	err := panics.Isolate(f)
	for exited(err) {
		err = panics.Isolate(f)
	}
	if err != nil {
		o.violation("%s: %v", what, err)
	}
}

func (o *operator) openManager() (err error) {
	o.m, err = manager.New(o.config(o.nextDefinition()),
		manager.WithLogger(slog.New(slog.DiscardHandler)),
		manager.WithNamedExpiry("moody", o.policy()),
		manager.WithNamedWeigher("moody", o.weigh),
		manager.WithNamedListener("sync", o.hear, nil),
		manager.WithNamedListener("async", o.hear, &listeners.Options[int, value]{Async: true, QueueSize: 16}))
	if err != nil {
		return err
	}
	return o.openCache()
}

func (o *operator) openCache() error {
	opts := &manager.Options[int, value]{Loader: &o.source}
	if o.mode != config.WriteOff {
		opts.Writer = &o.source
	}
	c, err := manager.GetCache(o.m, o.name, opts)
	if err == nil {
		o.cache.Store(c)
	}
	return err
}

func (o *operator) config(def config.Cache) config.Config {
	return config.Config{
		Providers: map[string]config.Provider{
			"redis": {Options: &redis.Options{Addresses: []string{o.redis}, Timeout: time.Minute}},
		},
		Caches:          map[string]config.Cache{o.name: def},
		ClockResolution: pick(o.rng, 0, 0, time.Millisecond),
	}
}

// nextDefinition returns a random definition, which the caller puts into effect.
func (o *operator) nextDefinition() config.Cache {
	const ms = time.Millisecond
	rng, layout := o.rng, pick(o.rng, o.layouts...)
	o.count("layout: " + layout)

	var def config.Cache
	if o.mode == config.WriteBehind {
		def.Writer = config.Writer{
			Mode: o.mode, Delay: 5 * ms, BatchSize: 8, Concurrency: 2, QueueSize: 32,
			MaxAttempts: config.Unbounded, RetryAfter: ms, MaxRetryAfter: 5 * ms,
		}
	}
	if rng.IntN(3) > 0 { // the rest are plain, for the fast paths
		def.Expiry = config.Expiry{
			AfterCreate: pick(rng, 0, 0, 500*ms), AfterWrite: pick(rng, 0, 20*ms, time.Hour),
			AfterAccess: pick(rng, 0, 0, 100*ms), Policy: pick(rng, "", "moody"),
		}
		def.RefreshAfter, def.LoadTimeout = pick(rng, 0, 5*ms), pick(rng, 0, 0, 10*ms)
		def.LoadBatch.Size, def.LoadConcurrency = pick(rng, 0, 0, 4), pick(rng, 0, 2)
		def.Resilience = pick(rng, config.Resilience{}, config.Resilience{StaleFor: 100 * ms, RetryAfter: 2 * ms, NotFoundFor: 50 * ms})
		def.StoreByValue, def.LoadBeforeConditional, def.Timings = rng.IntN(4) == 0, rng.IntN(4) == 0, rng.IntN(4) == 0
		def.Listeners = pick(rng, nil, []string{"sync"}, []string{"async"}, []string{"sync", "async"})
	}

	providers := strings.Split(layout, "+")
	authority := providers[len(providers)-1]
	if len(providers) == 1 {
		def.Provider = authority
	} else {
		for _, near := range providers[:len(providers)-1] {
			def.Tiers = append(def.Tiers, config.Tier{Provider: near, MaxEntries: pick[int64](rng, 8, 64), KeepFor: pick(rng, 0, 20*ms)})
		}
		def.Tiers = append(def.Tiers, config.Tier{Provider: authority})
	}

	switch n := rng.IntN(4); {
	case authority == "redis": // which has no limit but time
		def.Expiry.AfterWrite = pick(rng, 50*ms, time.Second)
	case n == 0:
		def.MaxBytes = pick[int64](rng, 16<<10, 128<<10)
	case n == 1:
		def.MaxWeight, def.Weigher = pick[int64](rng, 50, 500), "moody"
	default:
		def.MaxEntries = pick[int64](rng, 16, 100, 500)
	}

	o.def.Store(&def)
	if authority == "redis" && !o.onRedis {
		o.must("clear Redis", o.clearRedis)
	}
	o.onRedis = authority == "redis"
	return def
}

// clearRedis removes what the cache left on an earlier stay. Entries that move
// to a shared store overwrite nothing, so that would be served again.
func (o *operator) clearRedis() error {
	m, err := manager.New(o.config(config.Cache{Provider: "redis"}))
	if err != nil {
		return err
	}
	return errors.Join(m.Destroy(context.Background(), o.name), m.Close())
}

// finish follows the last write. The cache has to work still, and once it is
// closed the source has to hold every change that was acknowledged.
func (o *operator) finish() {
	o.calm.Store(true)
	ctx, c := context.Background(), o.cache.Load()
	for key := range hotKeys {
		r := o.before("the last Get", key)
		v, ok, err := c.Get(ctx, key)
		r.loaded(v, ok, err)
		o.judge(ctx, c, r.op, err) // a load error can still be cached
	}
	o.must("close the manager", o.m.Close)
	for key := range hotKeys {
		v, ok := o.source.get(key)
		o.before("the source, after Close,", key).loaded(v, ok, nil)
	}
}
