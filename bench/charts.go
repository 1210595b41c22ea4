package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/larder-cache/larder/internal/chart"
)

// writeCharts writes an image for each group of tables: throughput-string.svg,
// heap.svg and so on. Each trace has one of its own.
func (r *report) writeCharts(dir string) error {
	images := map[string][]chart.Panel{}
	var scaling []table
	for _, t := range r.Tables {
		group := strings.ReplaceAll(t.Name[:strings.LastIndex(t.Name, "/")], "/", "-")
		switch {
		case t.chart != nil:
			images[strings.ReplaceAll(t.Name, "/", "-")] = []chart.Panel{t.chart}
		case group == "scaling":
			scaling = append(scaling, t)
		case t.Name == "hitratio/traces":
			for name, panel := range hitRatioPanels(t) {
				images["hitratio-"+filepath.Base(name)] = []chart.Panel{panel}
			}
		default:
			images[group] = append(images[group], barPanel(t))
		}
	}
	if len(scaling) > 0 {
		images["scaling"] = scalingPanels(scaling)
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for name, panels := range images {
		var image bytes.Buffer
		if err := chart.Write(&image, "Larder benchmarks: "+name, panels...); err != nil {
			return err
		}
		if err := os.WriteFile(filepath.Join(dir, name+".svg"), image.Bytes(), 0o644); err != nil {
			return err
		}
	}
	return nil
}

func barPanel(t table) chart.Bars {
	panel := chart.Bars{Title: t.Title, Subtitle: t.Columns[0]}
	if rounds := len(t.Lines[0].Figures[0].Rounds); rounds > 1 {
		panel.Subtitle += fmt.Sprintf(": the median of %d rounds, with a line from the lowest to the highest", rounds)
	}
	for _, l := range t.Lines {
		f := l.Figures[0]
		panel.Bars = append(panel.Bars, chart.Bar{Name: l.Name, Value: f.Median, Min: f.Min, Max: f.Max, Highlight: strings.HasPrefix(l.Name, "larder")})
	}
	return panel
}

// scalingPanels draws the caches that were measured at every size.
func scalingPanels(tables []table) (panels []chart.Panel) {
	for column, title := range []string{"A read", "An overwrite", "An insert that evicts"} {
		panel := chart.Lines{Title: title, Subtitle: "Lower is better", XLabel: "Entries", YLabel: "Nanoseconds"}
		for _, t := range tables {
			panel.X = append(panel.X, float64(t.Entries))
		}
		for _, l := range tables[len(tables)-1].Lines {
			series := chart.Series{Name: l.Name}
			for _, t := range tables {
				series.Y = append(series.Y, t.line(l.Name).Figures[column].Median)
			}
			panel.Series = append(panel.Series, series)
		}
		panels = append(panels, panel)
	}
	return panels
}

func hitRatioPanels(t table) map[string]*chart.Lines {
	panels := map[string]*chart.Lines{}
	columns := t.Columns[:len(t.Columns)-1] // not the best peer
	for _, l := range t.Lines {
		cut := strings.LastIndex(l.Name, " ")
		name := l.Name[:cut]
		size, _ := strconv.ParseFloat(l.Name[cut+1:], 64) // hitRatios wrote it.
		panel := panels[name]
		if panel == nil {
			panel = &chart.Lines{Title: "Hit ratio on " + name, Subtitle: "Higher is better", XLabel: "Entries", YLabel: "Hits (%)"}
			for i, column := range columns {
				panel.Series = append(panel.Series, chart.Series{Name: column, Reference: i >= len(columns)-2})
			}
			panels[name] = panel
		}
		at, _ := slices.BinarySearch(panel.X, size)
		panel.X = slices.Insert(panel.X, at, size)
		for i := range panel.Series {
			panel.Series[i].Y = slices.Insert(panel.Series[i].Y, at, l.Figures[i].Median)
		}
	}
	return panels
}
