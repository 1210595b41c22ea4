package main

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/larder-cache/larder/internal/trace"
)

// A traceRow is one trace at one size.
type traceRow struct {
	name string
	size int

	// recorded is the best hit ratio of a peer in peers.tsv, or zero.
	recorded float64
}

func hitRatioSuite(s *session) error {
	if s.traces == "" {
		fmt.Fprintln(s.log, "hitratio: skipped, since no -traces directory is given")
		return nil
	}
	rows, listed, err := traceRows(s.traces)
	if err != nil {
		return err
	}
	// Bigcache has no limit in entries.
	caches := slices.DeleteFunc(without(libraries[string, string](s.peers), "bigcache", "xsync map"), func(l library[string, string]) bool { return !s.caches.MatchString(l.name) })
	t := table{
		Name: "traces", Title: "Hit ratio in percent",
		Note: "One goroutine gets each key and puts it on a miss. The peers finish their maintenance after each put, and run once.",
	}
	for _, l := range caches {
		t.Columns = append(t.Columns, l.name)
	}
	t.Columns = append(t.Columns, "LRU", "Optimum", "Best peer")

	var accesses trace.Trace
	var loaded string
	for _, row := range rows {
		if len(caches) == 0 || !s.wants("traces/"+row.name) {
			continue
		}
		if row.name != loaded {
			if accesses, err = readTrace(s.traces, row.name); err != nil {
				return err
			}
			loaded = row.name
		}
		l, err := hitRatios(s, accesses, row, caches)
		if err != nil {
			return fmt.Errorf("%s at %d: %w", row.name, row.size, err)
		}
		t.Lines = append(t.Lines, l)
	}
	if len(t.Lines) == 0 {
		return nil
	}
	s.publish(t)
	if caches[0].name == "larder" {
		s.publish(hitRatioSummary(t, listed && len(t.Lines) == len(rows)))
	}
	return nil
}

func hitRatios(s *session, t trace.Trace, row traceRow, caches []library[string, string]) (line, error) {
	l := line{Name: fmt.Sprint(row.name, " ", row.size), Figures: make([]summary, len(caches)+3)}
	keys := makeKeys[string](t.Keys)
	lru := t.Percent(t.LRU(row.size))
	best := max(row.recorded, lru)
	for i, lib := range caches {
		ours, rounds := lib.name == "larder", 1
		if ours {
			rounds = min(s.rounds, slowRounds)
		}
		for range rounds {
			c, err := lib.open(shape{entries: row.size, inline: true})
			if err != nil {
				return l, err
			}
			hits := 0
			for _, id := range t.Accesses {
				if c.get(keys[id]) {
					hits++
				} else if c.put(keys[id], text); !ours { // A put of Larder's leaves nothing to do.
					c.settle()
				}
			}
			held := c.size()
			if err := c.close(); err != nil {
				return l, err
			}
			if ours && held > row.size {
				return l, fmt.Errorf("larder holds %d entries", held)
			}
			l.Figures[i].add(t.Percent(hits))
		}
		if !ours && row.recorded == 0 {
			best = max(best, l.Figures[i].Median)
		}
	}
	for i, figure := range []float64{lru, t.Percent(t.Optimum(row.size)), best} {
		l.Figures[len(caches)+i].add(figure)
	}
	return l, nil
}

// hitRatioSummary sums up a table whose first column is Larder and whose last
// is the best peer. The targets are for all the rows of a peers.tsv.
func hitRatioSummary(t table, judged bool) table {
	sum := table{Name: "summary", Title: fmt.Sprintf("Hit ratio over %d rows", len(t.Lines)), Columns: []string{"points"}}
	add := func(name string, figure float64) {
		sum.Lines = append(sum.Lines, line{Name: name, Figures: make([]summary, 1)})
		sum.Lines[len(sum.Lines)-1].Figures[0].add(figure)
	}
	for column, name := range t.Columns {
		total := 0.0
		for _, l := range t.Lines {
			total += l.Figures[column].Median
		}
		add(name+", mean", total/float64(len(t.Lines)))
	}
	var worst float64
	for i, l := range t.Lines {
		if gap := l.Figures[len(t.Columns)-1].Median - l.Figures[0].Median; i == 0 || gap > worst {
			worst, sum.Note = gap, "Larder does worst beside the best peer on "+l.Name+"."
		}
	}
	add("larder, most below the best peer", worst)
	if judged {
		sum.Lines[0].Target = &target{Bound: 56.1, Absolute: true}
		sum.Lines[len(sum.Lines)-1].Target = &target{Bound: 3, AtMost: true, Absolute: true}
	}
	return sum
}

var traceSuffixes = []string{".txt.gz", ".txt"}

func readTrace(dir, name string) (trace.Trace, error) {
	for _, suffix := range traceSuffixes {
		file, err := os.Open(filepath.Join(dir, name+suffix))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return trace.Trace{}, err
		}
		t, err := trace.Read(file, 0)
		if err = errors.Join(err, file.Close()); err != nil {
			return t, fmt.Errorf("%s: %w", file.Name(), err)
		}
		return t, nil
	}
	return trace.Trace{}, fmt.Errorf("%s has no %s.txt or %[2]s.txt.gz", dir, name)
}

// traceRows returns the rows that the directory's peers.tsv lists. Without that
// file it takes each trace at 1%, 5% and 20% of its keys.
func traceRows(dir string) (rows []traceRow, listed bool, err error) {
	path := filepath.Join(dir, "peers.tsv")
	data, err := os.ReadFile(path)
	if err == nil {
		if rows, err = parsePeers(string(data)); err != nil {
			err = fmt.Errorf("%s: %w", path, err)
		}
		return rows, true, err
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return nil, false, err
	}
	files, err := os.ReadDir(dir)
	if err != nil {
		return nil, false, err
	}
	for _, file := range files {
		name, ok := strings.CutSuffix(strings.TrimSuffix(file.Name(), ".gz"), ".txt")
		if !ok {
			continue
		}
		t, err := readTrace(dir, name)
		if err != nil {
			return nil, false, err
		}
		for _, share := range []int{100, 20, 5} {
			rows = append(rows, traceRow{name: name, size: max(t.Keys/share, 1)})
		}
	}
	if len(rows) == 0 {
		return nil, false, fmt.Errorf("%s has no .txt or .txt.gz file", dir)
	}
	return rows, false, nil
}

// parsePeers reads a heading, and then a trace, a size and hit ratios on each
// line. A column named optimal is no peer.
func parsePeers(data string) (rows []traceRow, err error) {
	reader := csv.NewReader(strings.NewReader(data))
	reader.Comma = '\t'
	records, err := reader.ReadAll()
	if err != nil {
		return nil, err
	}
	if len(records) < 2 || len(records[0]) < 2 {
		return nil, errors.New("want a heading, and then lines that start with a trace and a size")
	}
	for i, record := range records[1:] {
		row := traceRow{name: record[0]}
		if row.size, err = strconv.Atoi(record[1]); err != nil || row.size < 1 {
			return nil, fmt.Errorf("line %d: %q is not a size", i+2, record[1])
		}
		for j, field := range record[2:] {
			ratio, err := strconv.ParseFloat(field, 64)
			if err != nil || !(ratio >= 0 && ratio <= 100) {
				return nil, fmt.Errorf("line %d: %q is not a percentage", i+2, field)
			}
			if records[0][j+2] != "optimal" {
				row.recorded = max(row.recorded, ratio)
			}
		}
		rows = append(rows, row)
	}
	return rows, nil
}
