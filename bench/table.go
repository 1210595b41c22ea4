package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/larder-cache/larder/internal/chart"
)

// A table is one comparison. Ratios and targets are about its first column.
type table struct {
	Name    string   `json:"name"`
	Title   string   `json:"title"`
	Note    string   `json:"note,omitempty"`
	Entries int      `json:"entries,omitempty"` // in the scaling suite
	Columns []string `json:"columns"`
	Lines   []line   `json:"lines"`

	chart chart.Panel // nil for bars
}

type line struct {
	Name    string    `json:"name"`
	Figures []summary `json:"figures"`

	// Ratio is the ratio of this line's median to that of the line named by
	// Against. Its Min and Max are those of the ratios within one round.
	Against string   `json:"against,omitempty"`
	Ratio   *summary `json:"ratio,omitempty"`

	Target  *target `json:"target,omitempty"`
	Verdict string  `json:"verdict,omitempty"`
}

// The verdicts. A target is not judged on a smaller scale than it is set for,
// or without the line that it refers to.
const (
	met      = "met"
	missed   = "MISSED"
	unjudged = "not judged"
)

// A summary is one figure over the rounds.
type summary struct {
	Median float64   `json:"median"`
	Min    float64   `json:"min"`
	Max    float64   `json:"max"`
	Rounds []float64 `json:"rounds"`
}

func (s *summary) add(figure float64) {
	s.Rounds = append(s.Rounds, figure)
	s.Median, s.Min, s.Max = median(s.Rounds), slices.Min(s.Rounds), slices.Max(s.Rounds)
}

func median(figures []float64) float64 {
	sorted := slices.Sorted(slices.Values(figures))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// A target bounds a line's ratio or, if it is absolute, its figure.
type target struct {
	Bound    float64 `json:"bound"`
	AtMost   bool    `json:"atMost"`
	Absolute bool    `json:"absolute"`
}

func (t *target) holds(figure float64) bool {
	if t.AtMost {
		return figure <= t.Bound
	}
	return figure >= t.Bound
}

func (t *target) String() string {
	if t == nil {
		return ""
	}
	text := "≥ "
	if t.AtMost {
		text = "≤ "
	}
	text += strconv.FormatFloat(t.Bound, 'f', -1, 64)
	if !t.Absolute {
		text += "×"
	}
	return text
}

func (t *table) line(name string) *line {
	if i := slices.IndexFunc(t.Lines, func(l line) bool { return l.Name == name }); i >= 0 {
		return &t.Lines[i]
	}
	return nil
}

// judge fills in the ratios and the verdicts.
func (t *table) judge(fullScale bool) {
	for i := range t.Lines {
		l := &t.Lines[i]
		own := l.Figures[0]
		if base := t.line(l.Against); base != nil && base != l && base.Figures[0].Min > 0 {
			l.Ratio = new(summary)
			for round, figure := range own.Rounds {
				l.Ratio.add(figure / base.Figures[0].Rounds[round])
			}
			l.Ratio.Median = own.Median / base.Figures[0].Median
		} else {
			l.Against = ""
		}
		switch {
		case l.Target == nil:
		case !fullScale, !l.Target.Absolute && l.Ratio == nil:
			l.Verdict = unjudged
		case l.Target.Absolute && l.Target.holds(own.Median), !l.Target.Absolute && l.Target.holds(l.Ratio.Median):
			l.Verdict = met
		default:
			l.Verdict = missed
		}
	}
}

func (t *table) writeMarkdown(w io.Writer) {
	fmt.Fprintf(w, "## %s\n\n`%s`. %s\n\n", t.Title, t.Name, t.Note)
	rows := [][]string{slices.Concat([]string{"", t.Columns[0], "Spread", "Ratio", "Ratio spread"}, t.Columns[1:], []string{"Target", "Result"})}
	for _, l := range t.Lines {
		row := []string{l.Name, number(l.Figures[0].Median), l.Figures[0].spread(), l.ratio(), l.Ratio.spread()}
		for _, figure := range l.Figures[1:] {
			row = append(row, number(figure.Median))
		}
		rows = append(rows, append(row, l.Target.String(), l.Verdict))
	}
	writeGrid(w, rows)
}

func (l *line) ratio() string {
	if l.Ratio == nil {
		return ""
	}
	return fmt.Sprintf("%.2f× %s", l.Ratio.Median, l.Against)
}

func (s *summary) spread() string {
	if s == nil || len(s.Rounds) < 2 {
		return ""
	}
	return number(s.Min) + "–" + number(s.Max)
}

// number prints about three significant digits, and whole numbers in full.
func number(x float64) string {
	decimals := 2
	switch size := math.Abs(x); {
	case size >= 1000 || x == math.Trunc(x):
		decimals = 0
	case size >= 100:
		decimals = 1
	}
	return strconv.FormatFloat(x, 'f', decimals, 64)
}

// writeGrid writes an aligned Markdown table, without the columns that have
// only a heading.
func writeGrid(w io.Writer, rows [][]string) {
	lines := make([]string, len(rows)+1)
	for column := range rows[0] {
		width, used := 3, false
		for i, row := range rows {
			width = max(width, len([]rune(row[column])))
			used = used || i > 0 && row[column] != ""
		}
		if !used {
			continue
		}
		lines[0] += fmt.Sprintf("| %-*s ", width, rows[0][column])
		lines[1] += "| " + strings.Repeat("-", width) + " "
		for i, row := range rows[1:] {
			lines[i+2] += fmt.Sprintf("| %-*s ", width, row[column])
		}
	}
	fmt.Fprint(w, strings.Join(lines, "|\n"), "|\n\n")
}
