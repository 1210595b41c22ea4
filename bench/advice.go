package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/trace"
	"github.com/larder-cache/larder/manager"
)

func adviceSuite(s *session) error {
	for _, provider := range []string{"native", "ristretto", "bigcache"} {
		if provider == "native" || s.peers {
			if err := adviceError(s, provider); err != nil {
				return err
			}
		}
	}
	return errors.Join(adviceSpeed(s), adviceHeap(s))
}

// An adviceRow is a trace at one limit.
type adviceRow struct {
	name  string
	limit int
	trace func() (trace.Trace, error)

	// churns gives entries a lifetime, and removes a key after every tenth lookup.
	churns bool
}

func adviceRows(s *session) (rows []adviceRow, _ error) {
	synthetic := func(pattern string, limit, keys int, churns bool) {
		limit, keys = s.scaled(limit), s.scaled(keys)
		name := pattern
		if churns {
			name += " with expiry and removals"
		}
		rows = append(rows, adviceRow{name, limit, func() (trace.Trace, error) {
			return trace.Synthetic(pattern, max(s.scaled(1_000_000), 20*limit, 5000), keys, 1)
		}, churns})
	}
	for _, pattern := range []string{"zipf", "recent", "scan", "mixed"} {
		synthetic(pattern, 10_000, 1_000_000, false)
	}
	synthetic("loop", 10_000, 30_000, false)
	synthetic("zipf", 10_000, 1_000_000, true)
	synthetic("zipf", 100, 100_000, false)
	synthetic("zipf", 100_000, 10_000_000, false)
	if s.traces == "" {
		return rows, nil
	}
	listed, _, err := traceRows(s.traces)
	for _, row := range listed {
		rows = append(rows, adviceRow{name: row.name, limit: row.size, trace: func() (trace.Trace, error) { return readTrace(s.traces, row.name) }})
	}
	return rows, err
}

// readings is how often the advice is read, over the second half of a trace.
const readings = 4

// A reading is the advice after so many accesses.
type reading struct {
	after, entries int
	advice         []manager.SizeEstimate
}

// replay returns whether each access has hit, and the readings that had advice.
func (row adviceRow) replay(t trace.Trace, def config.Cache) (hits []bool, read []reading, _ error) {
	ctx, clock := context.Background(), expiry.NewManualClock()
	if row.churns { // an access takes a second
		def.Expiry.AfterWrite = time.Duration(10*row.limit) * time.Second
	}
	c, err := manager.NewCache[int32, bool](def, nil, manager.WithClock(clock))
	if err != nil {
		return nil, nil, err
	}
	var failed firstError
	hits = make([]bool, len(t.Accesses))
	for i, key := range t.Accesses {
		_, hits[i], err = c.Get(ctx, key)
		if failed.note(err); !hits[i] {
			failed.note(c.Put(ctx, key, true))
		}
		if row.churns && i%10 == 0 {
			_, err := c.Remove(ctx, t.Accesses[i/2])
			if failed.note(err); i%500 == 0 {
				clock.Advance(500 * time.Second)
				failed.note(c.CleanUp(ctx))
			}
		}
		if left := len(hits) - 1 - i; left < len(hits)/2-readings && left%(len(hits)/2/readings) == 0 {
			entries, err := c.Len(ctx)
			if advice := c.Admin().SizeAdvice(); failed.note(err) && advice != nil {
				read = append(read, reading{i + 1, entries, advice})
			}
		}
	}
	return hits, read, errors.Join(failed.get(), c.Close())
}

// recentRatio weighs the accesses before r by their age as advice does, so that both are about
// the same traffic.
func (r reading) recentRatio(hits []bool) float64 {
	span := min(max(6*float64(r.entries), 10_000), float64(r.after)/8)
	var hit, all float64
	for i := max(r.after-int(20*span), 0); i < r.after; i++ {
		age := float64(r.after-i) / span
		weight := age * math.Exp(-age)
		if all += weight; hits[i] {
			hit += weight
		}
	}
	return hit / all
}

// errors returns the error of each estimate, in points.
func (row adviceRow) errors(provider string) (points []float64, _ error) {
	t, err := row.trace()
	if err != nil {
		return nil, err
	}
	_, read, err := row.replay(t, config.Cache{Provider: provider, MaxEntries: int64(row.limit), SizeAdvice: true})
	for size := 0; len(read) > 0 && size < len(read[0].advice); size++ {
		limit := read[0].advice[size].Limit
		if limit == int64(row.limit) {
			continue // which the cache has measured, and would flatter the mean
		}
		hits, _, err := row.replay(t, config.Cache{Provider: provider, MaxEntries: limit})
		if err != nil {
			return nil, err
		}
		for _, r := range read {
			points = append(points, 100*math.Abs(r.advice[size].HitRatio-r.recentRatio(hits)))
		}
	}
	return points, err
}

func mean(figures []float64) (sum float64) {
	for _, figure := range figures {
		sum += figure
	}
	return sum / float64(len(figures))
}

// figuresOf returns a line of figures that were measured once.
func figuresOf(name string, goal *target, figures ...float64) line {
	l := line{Name: name, Target: goal, Figures: make([]summary, len(figures))}
	for i, figure := range figures {
		l.Figures[i].add(figure)
	}
	return l
}

func adviceError(s *session, provider string) error {
	rows, err := adviceRows(s)
	if err != nil || !s.wants("error/"+provider) {
		return err
	}
	t := table{
		Name: "error/" + provider, Title: "The error of size advice on " + provider, Columns: []string{"Mean, in points", "Worst"},
		Note: fmt.Sprintf("The advice is read %d times in the second half of a trace, and set against real runs at the four other sizes.", readings),
	}
	var all, large []float64
	for _, row := range rows {
		if provider != "native" && row.limit < s.scaled(10_000) {
			continue
		}
		points, err := row.errors(provider)
		if err != nil {
			return fmt.Errorf("%s at %d: %w", row.name, row.limit, err)
		}
		if points == nil {
			fmt.Fprintf(s.log, "advice: %s is too short for any at %d\n", row.name, row.limit)
			continue
		}
		if all = append(all, points...); row.limit >= s.scaled(10_000) {
			large = append(large, points...)
		}
		t.Lines = append(t.Lines, figuresOf(fmt.Sprint(row.name, " ", row.limit), nil, mean(points), slices.Max(points)))
	}
	if large == nil {
		return errors.New("no trace has given any advice")
	}
	var meanGoal, worstGoal *target
	if provider == "native" {
		meanGoal, worstGoal = &target{Bound: 1.5, AtMost: true, Absolute: true}, &target{Bound: 3, AtMost: true, Absolute: true}
	}
	s.publish(t)
	s.publish(table{Name: t.Name + "-summary", Title: t.Title + ", in all", Columns: []string{"Points"}, Lines: []line{
		figuresOf("mean", meanGoal, mean(all)), figuresOf("worst", nil, slices.Max(all)),
		figuresOf("worst from 10,000 entries", worstGoal, slices.Max(large)),
	}})
	return nil
}

func adviceSpeed(s *session) error {
	asItIs := func(*config.Cache) {}
	for _, row := range []struct {
		name, title string
		entries     int
		use         func(*larderCache) step
		base        func(*config.Cache)
		target      *target
	}{
		{"hit", "A hit", baseEntries, larderGets, asItIs, &target{Bound: 0.9}},
		{"small", "A hit without a lifetime, where every key is sampled", 1000, larderGets, func(def *config.Cache) { def.Expiry = config.Expiry{} }, &target{Bound: 0.9}},
		{"put", "An overwrite", baseEntries, larderPuts, asItIs, nil},
	} {
		name := "speed/" + row.name
		if !s.wants(name) {
			continue
		}
		tr := newTraffic(s.scaled(row.entries), false)
		open := func(advised bool) contender {
			return larderWith(func(def *config.Cache, opts *larderOptions) {
				withLoader(def, opts)
				row.base(def)
				def.SizeAdvice = advised
			}, row.use)
		}
		with := tr.entrant(s, "with advice", "without", open(true))
		with.target = row.target
		t := table{Name: name, Title: row.title, Columns: serviceColumns, Note: fmt.Sprintf("%d entries, Zipf %v, %d goroutines.", tr.entries, zipfSkew, workers)}
		if err := s.compare(t, s.rounds, []entrant{with, tr.entrant(s, "without", "", open(false))}); err != nil {
			return err
		}
	}
	return nil
}

// adviceHeap measures what a cache gives back when its advice is turned off.
func adviceHeap(s *session) error {
	var entrants []entrant
	for _, limit := range []int{100, 1500, 10_000, 200_000} {
		entrants = append(entrants, entrant{name: fmt.Sprint(limit, " entries"), target: &target{Bound: 1024, AtMost: true, Absolute: true}, measure: func() ([]float64, error) {
			ctx, limit := context.Background(), s.scaled(limit)
			c, err := manager.NewCache[int, bool](config.Cache{MaxEntries: int64(limit), SizeAdvice: true}, nil)
			if err != nil {
				return nil, err
			}
			var failed firstError
			for key := range 8 * limit {
				failed.note(c.Put(ctx, key, true))
			}
			with := liveHeap()
			failed.note(c.Admin().Update(ctx, func(def *config.Cache) { def.SizeAdvice = false }))
			return []float64{(with - liveHeap()) / 1024}, errors.Join(failed.get(), c.Close())
		}})
	}
	return s.compare(table{Name: "heap", Title: "The heap that size advice takes", Columns: []string{"KiB"}, Note: "After eight times as many keys as fit."}, 1, entrants)
}
