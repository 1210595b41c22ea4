package main

import (
	"encoding/json"
	"encoding/xml"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestEverySuite(t *testing.T) {
	traces, charts := t.TempDir(), t.TempDir()
	var loop strings.Builder
	for i := range 1000 {
		fmt.Fprintln(&loop, i%100)
	}
	for name, content := range map[string]string{"loop.txt": loop.String(), "peers.tsv": "trace\tsize\tsome\toptimal\nloop\t50\t40\t45\nloop\t200\t80\t90\n"} {
		if err := os.WriteFile(filepath.Join(traces, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	var stdout, stderr strings.Builder
	if err := run([]string{"all", "-json", "-scale=0.001", "-rounds=1", "-time=1ms", "-traces", traces, "-charts", charts}, &stdout, &stderr); err != nil {
		t.Fatal(err)
	}
	var r report
	if err := json.Unmarshal([]byte(stdout.String()), &r); err != nil {
		t.Fatal(err)
	}
	for _, s := range suites {
		measured := slices.ContainsFunc(r.Tables, func(tab table) bool { return strings.HasPrefix(tab.Name, s.name+"/") })
		if !measured && (s.name != "redis" || !strings.Contains(stderr.String(), "redis: skipped")) {
			t.Errorf("%s measured nothing", s.name)
		}
	}
	want := map[string]float64{
		"throughput/string/reads larder Hits %":         100,
		"throughput/integer/reads otter Hits %":         100,
		"throughput/string/misses larder Entries held":  65,
		"gc/bigcache larder on bigcache Entries held":   5000,
		"adapters/ristretto larder on ristretto Hits %": 100,
		"hitratio/traces loop 50 Optimum":               45,
		"hitratio/traces loop 50 Best peer":             40,
		"hitratio/traces loop 200 larder":               90,
	}
	for _, tab := range r.Tables {
		for _, l := range tab.Lines {
			if l.Target != nil && l.Verdict != unjudged {
				t.Errorf("%s: %s is %q at a small scale", tab.Name, l.Name, l.Verdict)
			}
			for i, column := range tab.Columns {
				name := tab.Name + " " + l.Name + " " + column
				if figure, ok := want[name]; len(l.Figures[i].Rounds) != 1 || ok && l.Figures[i].Median != figure {
					t.Errorf("%s = %v", name, l.Figures[i].Rounds)
				}
				delete(want, name)
			}
		}
	}
	if len(want) > 0 {
		t.Errorf("not measured: %v", want)
	}
	for _, name := range []string{"throughput-string", "heap", "latency", "scaling", "hitratio-loop"} {
		image, err := os.ReadFile(filepath.Join(charts, name+".svg"))
		if err != nil || xml.Unmarshal(image, new(struct{})) != nil || strings.Contains(string(image), "NaN") {
			t.Errorf("chart %s: %v\n%s", name, err, image)
		}
	}
}

func TestRoundsInterleaveAndAreJudgedByTheMedian(t *testing.T) {
	set, _, err := parse(nil, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	s := &session{settings: set, out: &out, report: new(report), suite: "test"}
	order := ""
	fake := func(name string, goal *target, figures ...float64) entrant {
		return entrant{name: name, against: "c", target: goal, measure: func() ([]float64, error) {
			order += name
			figure := figures[:1]
			figures = figures[1:]
			return figure, nil
		}}
	}
	err = s.compare(table{Name: "row", Columns: []string{"x"}}, 3, []entrant{
		fake("a", &target{Bound: 1.25}, 12, 100, 11),
		fake("b", &target{Bound: 0.85, AtMost: true}, 8, 9, 1),
		fake("c", nil, 10, 10, 10),
	})
	if err != nil || order != "abcbcacab" {
		t.Fatalf("order %s, error %v", order, err)
	}
	got := strings.Join(strings.Fields(out.String()), " ")
	for _, want := range []string{"| a | 12 | 11–100 | 1.20× c | 1.10–10 | ≥ 1.25× | MISSED |", "| b | 8 | 1–9 | 0.80× c | 0.10–0.90 | ≤ 0.85× | met |"} {
		if !strings.Contains(got, want) {
			t.Errorf("no %s in\n%s", want, &out)
		}
	}
	if n := s.report.writeVerdicts(io.Discard); n != 1 {
		t.Errorf("%d targets missed, want 1", n)
	}
}

func TestMixes(t *testing.T) {
	c := &cache[uint64, string]{get: func(k uint64) bool { return k < 5 }, put: func(k uint64, _ string) bool { return k != 7 }}
	for m, want := range map[mix]tally{
		reads:     {ops: 8, gets: 8, hits: 5},
		mixed:     {ops: 8, gets: 6, hits: 4, puts: 2, dropped: 1},
		writes:    {ops: 8, puts: 8, dropped: 1},
		putOnMiss: {ops: 8, gets: 8, hits: 5, puts: 3, dropped: 1},
	} {
		if got := play(c, m, makeKeys[uint64](8), text); got != want {
			t.Errorf("mix %d: %+v, want %+v", m, got, want)
		}
	}
}

func TestHistogram(t *testing.T) {
	var h, odd histogram
	for i := range 50_000 {
		h.add(time.Duration(2*i+2) * time.Microsecond)
		odd.add(time.Duration(2*i+1) * time.Microsecond)
	}
	h.merge(&odd)
	for _, share := range []float64{0.001, 0.5, 0.999, 1} {
		if got, want := h.micros(share), share*100_000; math.Abs(got/want-1) > 1.0/64 {
			t.Errorf("quantile %v = %v, want %v", share, got, want)
		}
	}
}

func TestBadArguments(t *testing.T) {
	for args, want := range map[string]string{
		"speed": `"speed"`, "-rounds 0": "-rounds", "-scale NaN": "-scale", "-row (": "-row",
		"throughput -row none": "nothing was measured", "hitratio -traces no-such-directory": "no-such-directory",
	} {
		if err := run(strings.Fields(args), io.Discard, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %s", args, err, want)
		}
	}
}
