package config

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/larder-cache/larder/internal/writing"
)

// Resolve checks a configuration made in code as a file is checked, and returns
// a deep copy in the form that loading a file gives:
//
//   - Provider names are in lower case, and each instance has its Type, and its
//     Options if it takes any.
//   - Each cache has either a Provider or several Tiers. The limit of a tiered
//     cache has moved to its last tier.
//   - Each store has exactly one limit. Where the provider keeps to none, it is
//     Unbounded, or Off.
//   - The built-in defaults are filled in, for the features that are on.
//
// Resolving the result again changes nothing. The error is an [*Error].
func (c Config) Resolve(opts ...Option) (Config, error) {
	r := &report{}
	caches := make(map[string]func() layer, len(c.Caches))
	for name := range c.Caches {
		caches[name] = func() layer { return layer{cache: c.Caches[name]} }
	}
	return c.resolve(r, newOptions(r, opts), nil, caches)
}

// A place is one entry of a section, or the top level if it is zero.
type place struct{ section, name string }

// resolve is Resolve for a file too. origins holds those of each scope, by
// section and name. caches stands in for c.Caches, and makes each definition on
// demand, so that the origins of what it inherits are in memory only meanwhile.
// Both maps lose each entry once it is resolved, to free it.
func (c Config) resolve(r *report, o options, origins map[place]map[string]origin, caches map[string]func() layer) (Config, error) {
	in := func(section, name string) scope { return scope{r, named(section, name), origins[place{section, name}]} }
	out := Config{ShutdownTimeout: cmp.Or(c.ShutdownTimeout, DefaultShutdownTimeout), ClockResolution: c.ClockResolution, MemoryBudget: c.MemoryBudget}
	top := scope{r, "", origins[place{}]}
	top.checkTags(&out)
	checkBudget(top, c.MemoryBudget)
	budgeted := c.MemoryBudget != Budget{} || top.unread(budgetKey)

	known := catalog{types: o.providers, given: o.given, instances: map[string]Provider{}, configured: map[string]string{}}
	for _, name := range checkNames(in, "providers", c.Providers) {
		known.declare(strings.ToLower(name), known.resolve(in("providers", name), name, c.Providers[name]))
		delete(origins, place{providersKey, name})
	}
	out.Providers, out.Caches = known.instances, make(map[string]Cache, len(caches))
	for _, name := range checkNames(in, "caches", caches) {
		whole := caches[name]()
		delete(caches, name)
		delete(origins, place{cachesKey, name})
		out.Caches[name] = resolveCache(scope{r, named("caches", name), whole.origins}, known, budgeted, whole.cache)
	}
	respell(r, out.Caches, o.names)
	if err := r.err(); err != nil {
		return Config{}, err
	}

	// A limit that was warned about is gone from the result, so the warnings
	// of an earlier pass are kept.
	out.Warnings = tidy(slices.Concat(c.Warnings, r.warnings))
	return out, nil
}

// checkNames returns the names of a section in order, and reports bad ones.
func checkNames[T any](in func(section, name string) scope, section string, items map[string]T) []string {
	names := slices.Sorted(maps.Keys(items))
	first := make(map[string]string, len(names))
	for _, name := range names {
		s := in(section, name)
		earlier, repeated := first[strings.ToLower(name)]
		switch {
		case strings.TrimSpace(name) == "":
			s.fail("", "the name is empty")
		case !utf8.ValidString(name):
			s.fail("", "the name is not valid UTF-8")
		case repeated:
			s.fail("", "%s and %s differ only in case, and names match without regard to it", quote(name), quote(earlier))
		}
		first[strings.ToLower(name)] = name
	}
	return names
}

func resolveCache(s scope, known catalog, budgeted bool, c Cache) Cache {
	c = c.Clone()
	c.Codec = strings.ToLower(c.Codec)
	if len(c.Listeners) == 0 {
		c.Listeners = nil
	}
	for _, lifetime := range []*time.Duration{&c.Expiry.AfterCreate, &c.Expiry.AfterWrite, &c.Expiry.AfterAccess} {
		if *lifetime == Unbounded {
			*lifetime = 0
		}
	}
	s.checkTags(&c)
	checkRules(s, c)
	resolveStores(s, known, budgeted, &c)
	fillDefaults(&c)
	return c
}

func fillDefaults(c *Cache) {
	c.LoadTimeout = cmp.Or(c.LoadTimeout, DefaultLoadTimeout)
	c.LoadConcurrency = cmp.Or(c.LoadConcurrency, DefaultLoadConcurrency)
	if c.LoadBatch.Size > 0 {
		c.LoadBatch.Wait = cmp.Or(c.LoadBatch.Wait, time.Millisecond)
	}
	if r := &c.Resilience; r.MaxRetryAfter == 0 {
		r.MaxRetryAfter = max(r.RetryAfter, 32*min(r.RetryAfter, math.MaxInt64/32))
	}
	if c.Snapshot.Directory != "" {
		c.Snapshot.MaxAge = cmp.Or(c.Snapshot.MaxAge, DefaultSnapshotMaxAge)
	}
	if w := &c.Writer; w.Mode == WriteBehind {
		w.Delay = cmp.Or(w.Delay, writing.DefaultDelay)
		w.BatchSize = cmp.Or(w.BatchSize, writing.DefaultBatchSize)
		w.Concurrency = cmp.Or(w.Concurrency, writing.DefaultConcurrency)
		w.QueueSize = cmp.Or(w.QueueSize, writing.DefaultSize)
		w.MaxAttempts = cmp.Or(w.MaxAttempts, writing.DefaultMaxAttempts)
		w.MaxRetryAfter = cmp.Or(w.MaxRetryAfter, max(writing.DefaultMaxRetryAfter, w.RetryAfter))
		w.RetryAfter = cmp.Or(w.RetryAfter, min(writing.DefaultRetryAfter, w.MaxRetryAfter))
	}
}

// respell gives caches the names of [WithNames].
func respell(r *report, caches map[string]Cache, names []string) {
	if names == nil {
		return
	}
	spelled := map[string]string{}
	for name := range caches {
		spelled[strings.ToLower(name)] = name
	}
	for _, name := range names {
		was, declared := spelled[strings.ToLower(name)]
		if !declared {
			r.add(position{}, "", "WithNames has %s, and there is no such cache", quote(name))
			continue
		}
		def := caches[was]
		delete(caches, was)
		caches[name], spelled[strings.ToLower(name)] = def, name
	}
}
