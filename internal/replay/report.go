package replay

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/larder-cache/larder/internal/chart"
)

// A Report is the outcome of a replay. Hit ratios are in percent.
type Report struct {
	Trace   TraceReport   `json:"trace"`
	Caches  []CacheReport `json:"caches"`
	Skipped []Skipped     `json:"skipped"`
}

// A TraceReport describes the trace.
type TraceReport struct {
	Name     string `json:"name"`
	Accesses int    `json:"accesses"`
	Keys     int    `json:"keys"`

	// Ceiling is the hit ratio of a cache that holds every key.
	Ceiling float64 `json:"ceiling"`
}

// A CacheReport has the figures of one cache.
type CacheReport struct {
	Name string `json:"name"`

	// Provider and Limit are the cache's own. Tiers are joined by "+", and the
	// limit is in entries, or zero if there is none.
	Provider string `json:"provider"`
	Limit    int64  `json:"limit,omitempty"`

	Providers []string `json:"providers"`
	Rows      []Row    `json:"rows"`

	// Notes says where the replay differs from the cache in a service.
	Notes []string `json:"notes"`
}

// A Row has the hit ratios at one size.
type Row struct {
	Size      int64              `json:"size"`
	Providers map[string]float64 `json:"providers"`
	LRU       float64            `json:"lru"`
	Optimum   float64            `json:"optimum"`
}

// Skipped is a cache that was not replayed.
type Skipped struct {
	Name   string `json:"name"`
	Reason string `json:"reason"`
}

func (s Skipped) String() string {
	return fmt.Sprintf("cache %s is skipped: %s", shown(s.Name), s.Reason)
}

// shown quotes a name that could pass for something else on a terminal.
func shown(name string) string {
	if quoted := strconv.Quote(name); quoted != `"`+name+`"` || name == "" {
		return quoted
	}
	return name
}

func (t TraceReport) String() string {
	return fmt.Sprintf("%s: %d accesses, %d keys, at most %.2f%% hits", shown(t.Name), t.Accesses, t.Keys, t.Ceiling)
}

// WriteTable writes a table for each cache.
func (r *Report) WriteTable(w io.Writer) error {
	var text strings.Builder
	fmt.Fprintln(&text, r.Trace)
	for _, c := range r.Caches {
		fmt.Fprintf(&text, "\ncache %s, hit ratio in percent\n", shown(c.Name))
		table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', tabwriter.AlignRight)
		fmt.Fprint(table, "entries\t")
		for _, provider := range c.Providers {
			fmt.Fprint(table, shown(provider), "\t")
		}
		fmt.Fprint(table, "LRU\toptimum\t\n")
		for _, row := range c.Rows {
			fmt.Fprint(table, row.Size, "\t")
			for _, provider := range c.Providers {
				fmt.Fprintf(table, "%.2f\t", row.Providers[provider])
			}
			fmt.Fprintf(table, "%.2f\t%.2f\t", row.LRU, row.Optimum)
			if row.Size == c.Limit {
				fmt.Fprintf(table, "  <- the file: %s", shown(c.Provider))
			}
			fmt.Fprintln(table)
		}
		if err := table.Flush(); err != nil {
			return err
		}
		for _, note := range c.Notes {
			fmt.Fprintln(&text, " ", note)
		}
	}
	_, err := io.WriteString(w, text.String())
	return err
}

// WriteJSON writes the report as one object.
func (r *Report) WriteJSON(w io.Writer) error {
	e := json.NewEncoder(w)
	e.SetIndent("", "  ")
	return e.Encode(r)
}

// WriteSVG writes one image with a chart for each cache.
func (r *Report) WriteSVG(w io.Writer) error {
	var panels []chart.Panel
	for _, c := range r.Caches {
		panel := chart.Lines{
			Title: "Hit ratio of " + shown(c.Name), Subtitle: r.Trace.String(), XLabel: "Entries", YLabel: "Hits (%)",
			Mark: float64(c.Limit), MarkLabel: "the file's limit", Notes: c.Notes,
		}
		for i, name := range slices.Concat(c.Providers, []string{"LRU", "optimum"}) {
			panel.Series = append(panel.Series, chart.Series{Name: shown(name), Reference: i >= len(c.Providers)})
		}
		for _, row := range c.Rows {
			panel.X = append(panel.X, float64(row.Size))
			var ratios []float64
			for _, provider := range c.Providers {
				ratios = append(ratios, row.Providers[provider])
			}
			for i, ratio := range append(ratios, row.LRU, row.Optimum) {
				panel.Series[i].Y = append(panel.Series[i].Y, ratio)
			}
		}
		panels = append(panels, panel)
	}
	return chart.Write(w, "Hit ratio by provider and size", panels...)
}
