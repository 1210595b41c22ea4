package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/maypok86/otter/v2"
	"github.com/maypok86/otter/v2/stats"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

// A profile is what a service caches, by pointer.
type profile struct {
	ID   int
	Name string
}

var someProfile = &profile{7, text}

// A step is what a worker does with one batch of keys.
type step func(ctx context.Context, keys []string) error

// A contender opens a cache of the given size, and returns its step.
type contender func(entries int) (_ step, closeCache func() error, _ error)

// A serviceRow is a workload that runs user code or needs more than Get and Put.
type serviceRow struct {
	name, title   string
	large         bool // there are 32 times more keys than fit
	target        float64
	larder, otter contender
}

var quiet = manager.WithLogger(slog.New(slog.DiscardHandler))

// usualDefinition is that of a native cache with a one-hour lifetime and statistics.
func usualDefinition(entries int) config.Cache {
	return config.Cache{MaxEntries: int64(entries), Expiry: config.Expiry{AfterWrite: time.Hour}}
}

// larderWith returns the contender that uses the usual cache, as configure leaves it.
func larderWith[V any](configure func(*config.Cache, *manager.Options[string, V]), use func(*manager.Cache[string, V]) step) contender {
	return func(entries int) (step, func() error, error) {
		def := usualDefinition(entries)
		var opts manager.Options[string, V]
		if configure != nil {
			configure(&def, &opts)
		}
		c, err := manager.NewCache(def, &opts, quiet)
		if err != nil {
			return nil, nil, err
		}
		return use(c), c.Close, nil
	}
}

// otterWithOptions is larderWith for otter.
func otterWithOptions[V any](configure func(*otter.Options[string, V]), use func(*otter.Cache[string, V]) step) contender {
	return func(entries int) (step, func() error, error) {
		opts := &otter.Options[string, V]{
			MaximumSize: entries, ExpiryCalculator: otter.ExpiryWriting[string, V](time.Hour), StatsRecorder: stats.NewCounter(),
		}
		if configure != nil {
			configure(opts)
		}
		c, err := otter.New(opts)
		if err != nil {
			return nil, nil, err
		}
		return use(c), func() error { c.StopAllGoroutines(); return nil }, nil
	}
}

// eachKey returns the step that calls f for every key of a batch.
func eachKey(f func(ctx context.Context, i int, key string) error) step {
	return func(ctx context.Context, keys []string) error {
		for i, key := range keys {
			if err := f(ctx, i, key); err != nil {
				return err
			}
		}
		return nil
	}
}

// A traffic is the keys of a row, which every cache is given alike.
type traffic struct {
	entries   int
	warmUp    []string
	sequences [][]string
}

func newTraffic(entries int, large bool) traffic {
	row := throughputRow{mix: reads}
	if large {
		row.mix = putOnMiss
	}
	sc := newScenario[string](row, entries)
	if !large { // every key fits, and is to be present from the start
		sc.warmUp = append(sc.keys, sc.warmUp...)
	}
	return traffic{entries, sc.warmUp, sc.sequences}
}

// entrant returns the entrant that warms a new cache up in each round, and then
// measures keys a second and allocations a key.
func (tr traffic) entrant(s *session, name, against string, open contender) entrant {
	return entrant{name: name, against: against, measure: func() ([]float64, error) {
		do, closeCache, err := open(tr.entries)
		if err != nil {
			return nil, err
		}
		var failed firstError
		for keys := tr.warmUp; len(keys) > 0; keys = keys[min(batch, len(keys)):] {
			failed.note(do(context.Background(), keys[:min(batch, len(keys))]))
		}
		r := repeat(s, tr.sequences, nil, func(ctx context.Context, keys []string) tally {
			failed.note(do(ctx, keys))
			return tally{ops: len(keys)}
		})
		return []float64{r.millionsPerSecond(), float64(r.allocs) / float64(r.ops)}, errors.Join(failed.get(), closeCache())
	}}
}

var serviceColumns = []string{"M keys/s", "Allocs/key"}

func serviceSuite(s *session) error {
	for _, row := range serviceRows {
		if !s.wants(row.name) {
			continue
		}
		tr := newTraffic(s.scaled(baseEntries), row.large)
		t := table{
			Name: row.name, Title: row.title, Columns: serviceColumns,
			Note: fmt.Sprintf("Limit %d entries, Zipf %v, %d goroutines. One-hour lifetime and statistics.", tr.entries, zipfSkew, workers),
		}
		if row.large {
			t.Note += " There are 32 times more keys than fit."
		}
		larder := tr.entrant(s, "larder", "otter", row.larder)
		larder.target = &target{Bound: row.target}
		if err := s.compare(t, s.rounds, []entrant{larder, tr.entrant(s, "otter", "", row.otter)}); err != nil {
			return err
		}
	}
	return nil
}
