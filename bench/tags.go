package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/manager"
)

// tagsSuite measures what tags and the bus cost a cache that uses them.
func tagsSuite(s *session) error {
	if err := distinctTags(s); err != nil {
		return err
	}
	return withRedis(s, func(_ testing.TB, server *redistest.Server) error {
		near := func(def *config.Cache, _ *larderOptions) {
			def.Tiers, def.MaxEntries = []config.Tier{{Provider: "native", MaxEntries: def.MaxEntries}, {Provider: "shared"}}, 0
		}
		bus := func(def *config.Cache, _ *larderOptions) { def.Invalidation.Via = "shared" }
		asItIs := func(*config.Cache, *larderOptions) {}
		for _, row := range []struct {
			name, title   string
			entries       int
			base, feature func(*config.Cache, *larderOptions)
			use           func(*larderCache) step
			target        *target
		}{
			{"hit", "A hit on native, with two tags", baseEntries, asItIs, withTags, larderGets, &target{Bound: 0.8}},
			{"near", "A hit in a near tier over Redis, with two tags", 2048, near, withTags, larderGets, &target{Bound: 0.8}},
			{"put", "An overwrite on native, with two tags", baseEntries, asItIs, withTags, larderPuts, nil},
			{"bus-hit", "A hit on native, with a bus", baseEntries, asItIs, bus, larderGets, &target{Bound: 0.9}},
			{"bus-put", "An overwrite on native, with a bus", baseEntries, asItIs, bus, larderPuts, nil},
		} {
			if !s.wants(row.name) {
				continue
			}
			tr := newTraffic(s.scaled(row.entries), false)
			open := func(name string, feature func(*config.Cache, *larderOptions)) contender {
				return besideRedis(server.Addr, row.name+name, row.use, withLoader, row.base, feature)
			}
			with := tr.entrant(s, "with", "without", open("with", row.feature))
			with.target = row.target
			t := table{Name: row.name, Title: row.title, Columns: serviceColumns, Note: fmt.Sprintf("%d entries, Zipf %v, %d goroutines.", tr.entries, zipfSkew, workers)}
			if err := s.compare(t, s.rounds, []entrant{with, tr.entrant(s, "without", "", open("without", asItIs))}); err != nil {
				return err
			}
		}
		return nil
	})
}

// withTags gives each entry a tag that all have, and one that a hundredth of them have.
func withTags(_ *config.Cache, opts *larderOptions) {
	opts.Tags = func(key string, _ *profile) []string { return []string{"profiles", key[len(key)-2:]} }
}

// besideRedis is larderWith on a manager that has the instance "shared".
func besideRedis(addr, name string, use func(*larderCache) step, settings ...func(*config.Cache, *larderOptions)) contender {
	return func(entries int) (step, func() error, error) {
		cfg, _ := onRedis(addr, 0)
		m, err := manager.New(cfg, quiet)
		if err != nil {
			return nil, nil, err
		}
		def, opts := usualDefinition(entries), new(larderOptions)
		for _, set := range settings {
			set(&def, opts)
		}
		c, err := manager.CreateCache(m, name, def, opts)
		if err != nil {
			return nil, nil, errors.Join(err, m.Close())
		}
		return use(c), m.Close, nil
	}
}

// distinctTags shows that memory follows the entries, and not the tags that there have ever been.
func distinctTags(s *session) error {
	entries, many := s.scaled(baseEntries), s.scaled(10_000_000)
	heapAfter := func(name string, tags int) entrant {
		return entrant{name: name, measure: func() ([]float64, error) {
			before, ctx := idleHeap(), context.Background()
			c, err := manager.NewCache(usualDefinition(entries), &manager.Options[int, *profile]{
				Tags: func(key int, _ *profile) []string { return []string{"profiles", strconv.Itoa(key)} },
			})
			if err != nil {
				return nil, err
			}
			var failed firstError
			for key := range tags {
				if failed.note(c.Put(ctx, key, someProfile)); key%4 == 0 {
					failed.note(c.InvalidateTags(ctx, strconv.Itoa(key)))
				}
			}
			heap, start := liveHeap()-before, time.Now()
			failed.note(c.InvalidateTags(ctx, "profiles"))
			return []float64{heap / (1 << 20), heap / float64(entries), float64(time.Since(start)) / float64(entries)}, errors.Join(failed.get(), c.Close())
		}}
	}
	all := heapAfter("all", many)
	all.against, all.target = "a twentieth", &target{Bound: 1.25, AtMost: true}
	return s.compare(table{
		Name: "distinct", Title: fmt.Sprintf("Heap after %d distinct tags", many),
		Note:    fmt.Sprintf("Limit %d entries. Each has a tag that all have, and one of its own, of which every fourth is invalidated.", entries),
		Columns: []string{"MiB", "Bytes/entry", "ns/entry to invalidate all"},
	}, 1, []entrant{all, heapAfter("a twentieth", many/20)})
}
