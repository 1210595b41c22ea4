package replay

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/trace"
	"github.com/larder-cache/larder/manager"
)

const (
	// sweepEvery is how often a running cache discards what has expired.
	sweepEvery = 250 * time.Millisecond

	// longestReplay keeps the clock far from overflowing.
	longestReplay = 100 * 365 * 24 * time.Hour

	// stride is the number of accesses between reports of progress.
	stride = 1 << 14
)

// A job counts the hits for every figure that would come out the same.
type job struct {
	name    string
	count   func(ctx context.Context, advance func(accesses int)) (hits int, err error)
	results []func(percent float64)
	hits    int
}

// Run replays t, and returns the report without the trace's name.
func Run(ctx context.Context, cfg config.Config, t trace.Trace, opts Options) (*Report, error) {
	if opts.Rate > 0 && float64(len(t.Accesses))/opts.Rate > longestReplay.Seconds() {
		return nil, fmt.Errorf("at %v accesses a second, the trace would last over 100 years", opts.Rate)
	}
	plans, skipped, err := makePlans(cfg, opts, t.Keys)
	if err != nil {
		return nil, err
	}
	report := &Report{Trace: TraceReport{Accesses: len(t.Accesses), Keys: t.Keys, Ceiling: t.Percent(len(t.Accesses) - t.Keys)}, Skipped: skipped}

	var jobs []*job
	byName := map[string]*job{}
	add := func(j job, result func(float64)) {
		if byName[j.name] == nil {
			byName[j.name], jobs = &j, append(jobs, &j)
		}
		byName[j.name].results = append(byName[j.name].results, result)
	}
	for _, pl := range plans {
		report.Caches = append(report.Caches, pl.CacheReport)
		for i := range pl.Rows {
			row := &pl.Rows[i]
			size := int(min(row.Size, int64(t.Keys)))
			add(simulation("LRU", t.LRU, size), func(p float64) { row.LRU = p })
			add(simulation("optimum", t.Optimum, size), func(p float64) { row.Optimum = p })
			for j, stack := range pl.stacks {
				def := pl.definition(stack, row.Size, t.Keys)
				add(job{name: fmt.Sprint(def.Settings()), count: func(ctx context.Context, advance func(int)) (int, error) {
					hits, err := play(ctx, isolated(cfg, stack, def), t, opts.Rate, advance)
					if err != nil {
						err = fmt.Errorf("cache %q on %s at %d entries: %w", pl.Name, pl.Providers[j], row.Size, err)
					}
					return hits, err
				}}, func(p float64) { row.Providers[pl.Providers[j]] = p })
			}
		}
	}
	if err := runJobs(ctx, jobs, len(t.Accesses), opts.Progress); err != nil {
		return nil, err
	}
	for _, j := range jobs {
		for _, result := range j.results {
			result(t.Percent(j.hits))
		}
	}
	return report, nil
}

func simulation(policy string, hits func(size int) int, size int) job {
	return job{name: fmt.Sprint(policy, size), count: func(ctx context.Context, _ func(int)) (int, error) {
		return hits(size), ctx.Err()
	}}
}

func runJobs(ctx context.Context, jobs []*job, accesses int, progress func(float64)) error {
	var mu sync.Mutex
	var done int64
	group, ctx := errgroup.WithContext(ctx)
	// Half, since a store can have a goroutine that must keep up with it.
	group.SetLimit(max(runtime.GOMAXPROCS(0)/2, 1))
	for _, j := range jobs {
		group.Go(func() (err error) {
			if err := ctx.Err(); err != nil {
				return err
			}
			reported := 0
			advance := func(to int) {
				mu.Lock()
				defer mu.Unlock()
				done, reported = done+int64(to-reported), to
				if progress != nil {
					progress(float64(done) / (float64(accesses) * float64(len(jobs))))
				}
			}
			j.hits, err = j.count(ctx, advance)
			advance(accesses)
			return err
		})
	}
	return group.Wait()
}

const cacheName = "replay"

// isolated returns a configuration of one cache and the providers in its
// stack, so that the manager does not so much as learn of a shared store.
func isolated(cfg config.Config, stack []config.Tier, def config.Cache) config.Config {
	own := config.Config{Caches: map[string]config.Cache{cacheName: def}, Providers: map[string]config.Provider{}}
	for _, tier := range stack {
		if instance, ok := cfg.Providers[tier.Provider]; ok {
			own.Providers[tier.Provider] = instance
		}
	}
	return own
}

// play gets each key from a new manager's cache, and puts it on a miss.
func play(ctx context.Context, cfg config.Config, t trace.Trace, rate float64, advance func(accesses int)) (hits int, err error) {
	clock := expiry.NewManualClock()
	// The file's warnings have been shown, and a failure is returned.
	m, err := manager.New(cfg, manager.WithClock(clock), manager.WithLogger(slog.New(slog.DiscardHandler)))
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, m.Close()) }()
	c, err := manager.GetCache[int32, string](m, cacheName, nil)
	if err != nil {
		return 0, err
	}

	var now, swept time.Duration
	for i, key := range t.Accesses {
		if i%stride == 0 {
			if err := ctx.Err(); err != nil {
				return 0, err
			}
			advance(i)
		}
		if rate > 0 {
			then := now
			now = time.Duration(float64(i) * float64(time.Second) / rate)
			clock.Advance(now - then)
			if now-swept >= sweepEvery { // The cache's own sweep follows real time.
				swept = now
				if err := c.CleanUp(ctx); err != nil {
					return 0, err
				}
			}
		}
		_, hit, err := c.Get(ctx, key)
		if hit {
			hits++
		} else if err == nil {
			err = c.Put(ctx, key, "value")
		}
		if err != nil {
			return 0, err
		}
	}
	return hits, nil
}
