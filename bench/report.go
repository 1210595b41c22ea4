package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"regexp"
	"runtime"
	"runtime/debug"
	"strings"
)

// A report is everything that a run measured, and what it ran on.
type report struct {
	Go         string   `json:"go"`
	Platform   string   `json:"platform"`
	CPU        string   `json:"cpu,omitempty"`
	GOMAXPROCS int      `json:"gomaxprocs"`
	Libraries  []string `json:"libraries"`
	Rounds     int      `json:"rounds"`
	RoundTime  string   `json:"roundTime"`
	Scale      float64  `json:"scale"`
	Tables     []table  `json:"tables"`
}

func newReport(set settings) *report {
	r := &report{
		Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH, GOMAXPROCS: runtime.GOMAXPROCS(0),
		Rounds: set.rounds, RoundTime: set.roundTime.String(), Scale: set.scale,
	}
	cpuInfo, _ := os.ReadFile("/proc/cpuinfo") // Only Linux has it.
	if match := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(cpuInfo); match != nil {
		r.CPU = string(match[1])
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		peer := regexp.MustCompile(`otter|theine|ristretto|bigcache|golang-lru|xsync|rueidis`)
		for _, dep := range info.Deps {
			if name := peer.FindString(dep.Path); name != "" {
				r.Libraries = append(r.Libraries, name+" "+dep.Version)
			}
		}
	}
	return r
}

func (r *report) writeHeading(w io.Writer) {
	fmt.Fprintf(w, "# Benchmarks\n\n%s, %s, GOMAXPROCS %d. %s.\n", r.Go, strings.TrimSpace(r.Platform+" "+r.CPU), r.GOMAXPROCS, strings.Join(r.Libraries, ", "))
	fmt.Fprintf(w, "Medians of up to %d interleaved rounds of %s, at scale %v. A spread is the lowest and the highest round.\n\n", r.Rounds, r.RoundTime, r.Scale)
}

// writeVerdicts lists the targets, and returns how many were missed.
func (r *report) writeVerdicts(w io.Writer) (misses int) {
	rows := [][]string{{"Table", "Line", "Figure", "Ratio", "Target", "Result"}}
	for _, t := range r.Tables {
		for _, l := range t.Lines {
			if l.Target != nil {
				rows = append(rows, []string{t.Name, l.Name, number(l.Figures[0].Median) + " " + t.Columns[0], l.ratio(), l.Target.String(), l.Verdict})
			}
			if l.Verdict == missed {
				misses++
			}
		}
	}
	if len(rows) > 1 {
		fmt.Fprint(w, "## Targets\n\n")
		writeGrid(w, rows)
	}
	return misses
}

func (r *report) writeJSON(w io.Writer) error {
	e := json.NewEncoder(w)
	e.SetIndent("", "  ")
	return e.Encode(r)
}
