package main

import (
	"context"
	"fmt"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/listeners"
)

// A setting is one change to the cache of the service suite, which here has a loader.
type setting struct {
	name      string
	configure func(*config.Cache, *larderOptions)
}

// defining returns the setting that only edits the definition.
func defining(name string, edit func(*config.Cache)) setting {
	return setting{name, func(def *config.Cache, _ *larderOptions) { edit(def) }}
}

// baseSetting is what the others are compared with.
const baseSetting = "none"

var everySetting = []setting{
	defining(baseSetting, func(*config.Cache) {}),
	defining("no lifetime", func(def *config.Cache) { def.Expiry = config.Expiry{} }),
	defining("no statistics", func(def *config.Cache) { def.NoStatistics = true }),
	defining("timings", func(def *config.Cache) { def.Timings = true }),
	defining("afterCreate", func(def *config.Cache) { def.Expiry = config.Expiry{AfterCreate: time.Hour} }),
	defining("afterCreate and afterWrite", func(def *config.Cache) { def.Expiry.AfterCreate = 2 * time.Hour }),
	{"afterAccess", withAfterAccess},
	defining("afterAccess and afterWrite", func(def *config.Cache) { def.Expiry.AfterAccess = 30 * time.Minute }),
	defining("jitter", func(def *config.Cache) { def.Expiry.Jitter = time.Minute }),
	{"policy", withPolicy},
	{"policy with Access", func(def *config.Cache, opts *larderOptions) {
		withPolicy(def, opts)
		opts.Expiry.Access = opts.Expiry.Update
	}},
	{"policy with Access, and afterWrite", func(_ *config.Cache, opts *larderOptions) {
		opts.Expiry = expiry.Accessed[string, *profile](30 * time.Minute)
	}},
	{"weigher", withWeigher},
	{"tags", withTags},
	defining("maxBytes", func(def *config.Cache) { def.MaxEntries, def.MaxBytes = 0, 200*def.MaxEntries }),
	defining("refreshAfter", func(def *config.Cache) { def.RefreshAfter = 30 * time.Minute }),
	defining("resilience", func(def *config.Cache) {
		def.Resilience = config.Resilience{StaleFor: time.Hour, RetryAfter: time.Second, NotFoundFor: time.Minute}
	}),
	defining("no loadTimeout", func(def *config.Cache) { def.LoadTimeout = config.Unbounded }),
	{"write-through", withWriter},
	{"write-behind", func(def *config.Cache, opts *larderOptions) {
		def.Writer.Mode, opts.Writer = config.WriteBehind, profiles{}
		def.Writer.QueueSize = int(def.MaxEntries)
	}},
	{"listener for evictions", withListener(&listeners.Options[string, *profile]{Types: []listeners.Type{listeners.Evicted}})},
	{"listener", withListener(nil)},
	{"asynchronous listener", withListener(&listeners.Options[string, *profile]{Async: true})},
	defining("storeByValue", func(def *config.Cache) { def.StoreByValue = true }),
	defining("weakValues", func(def *config.Cache) { def.WeakValues = true }),
	defining("softValues", func(def *config.Cache) { def.SoftValues = true }),
	defining("a near tier", func(def *config.Cache) {
		def.Tiers = []config.Tier{{Provider: "native", MaxEntries: def.MaxEntries}, {Provider: "native"}}
	}),
	defining("ristretto", func(def *config.Cache) { def.Provider = "ristretto" }),
	defining("bigcache", func(def *config.Cache) { def.Provider = "bigcache" }),
}

// larderLoads makes every Get a miss, at the price of an Invalidate before it.
func larderLoads(c *larderCache) step {
	get := larderGets(c)
	return func(ctx context.Context, keys []string) error {
		for i, key := range keys {
			if _, err := c.Invalidate(ctx, key); err != nil {
				return err
			}
			if err := get(ctx, keys[i:i+1]); err != nil {
				return err
			}
		}
		return nil
	}
}

// settingsSuite looks for cliffs: a setting should cost about what its own work does.
func settingsSuite(s *session) error {
	for _, row := range []struct {
		name, title string
		use         func(*larderCache) step
	}{
		{"hit", "A hit", larderGets},
		{"load", "Invalidate, then a miss that loads", larderLoads},
		{"put", "An overwrite", larderPuts},
	} {
		if !s.wants(row.name) {
			continue
		}
		tr := newTraffic(s.scaled(baseEntries), false)
		var entrants []entrant
		for _, set := range everySetting {
			entrants = append(entrants, tr.entrant(s, set.name, baseSetting, larderWith(func(def *config.Cache, opts *larderOptions) {
				withLoader(def, opts)
				set.configure(def, opts)
			}, row.use)))
		}
		t := table{
			Name: row.name, Title: row.title + ", under each setting", Columns: serviceColumns,
			Note: fmt.Sprintf("%d entries, Zipf %v, %d goroutines. %q is native with a loader, a one-hour lifetime and statistics.",
				tr.entries, zipfSkew, workers, baseSetting),
		}
		if err := s.compare(t, min(s.rounds, slowRounds), entrants); err != nil {
			return err
		}
	}
	return nil
}
