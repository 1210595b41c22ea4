package main

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"runtime/pprof"
	"slices"
)

// slowRounds bounds the rounds of a measurement that fills a large cache.
const slowRounds = 3

// A session is one run of the program.
type session struct {
	settings
	out, log io.Writer
	report   *report
	suite    string
	labels   pprof.LabelSet // of the turn in progress
}

// An entrant is one line of a table that is yet to be measured.
type entrant struct {
	name    string
	against string // the entrant that its ratio is to, if any
	target  *target

	// measure builds a cache, returns a figure for each column, and closes
	// the cache, so that no cache's heap or goroutines burden another.
	measure func() ([]float64, error)
}

// scaled applies -scale to a number of entries.
func (s *session) scaled(n int) int { return max(int(float64(n)*s.scale), 64) }

// wants reports whether -row selects the current suite's table of that name.
func (s *session) wants(name string) bool { return s.rows.MatchString(s.suite + "/" + name) }

// compare measures the entrants in turns, and publishes the table. Each round
// starts with another entrant, so that none always follows the same one.
func (s *session) compare(t table, rounds int, entrants []entrant) error {
	entrants = slices.DeleteFunc(entrants, func(e entrant) bool { return !s.caches.MatchString(e.name) })
	if !s.wants(t.Name) || len(entrants) == 0 {
		return nil
	}
	t.Lines = make([]line, len(entrants))
	for i, e := range entrants {
		t.Lines[i] = line{Name: e.name, Against: e.against, Target: e.target, Figures: make([]summary, len(t.Columns))}
	}
	for round := range rounds {
		for turn := range entrants {
			i := (round + turn) % len(entrants)
			s.labels = pprof.Labels("row", s.suite+"/"+t.Name, "cache", entrants[i].name)
			runtime.GC()
			figures, err := entrants[i].measure()
			if err != nil {
				return fmt.Errorf("%s: %s: %w", t.Name, entrants[i].name, err)
			}
			for column, figure := range figures {
				t.Lines[i].Figures[column].add(figure)
			}
		}
	}
	s.publish(t)
	return nil
}

// publish judges a table, prints it and adds it to the report.
func (s *session) publish(t table) {
	t.Name = s.suite + "/" + t.Name
	t.judge(s.scale == 1)
	t.writeMarkdown(s.out)
	s.report.Tables = append(s.report.Tables, t)
}

// timed labels the work of fn in a CPU profile, to tell it from the set-up.
func (s *session) timed(fn func()) {
	pprof.Do(context.Background(), s.labels, func(context.Context) { fn() })
}
