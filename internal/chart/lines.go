package chart

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// Lines is a line chart whose y axis starts at zero.
type Lines struct {
	Title, Subtitle string
	XLabel, YLabel  string

	// X holds numbers in rising order. Unless Linear, they are positive and its axis is logarithmic.
	X      []float64
	Linear bool
	Series []Series

	// Mark, if it is in X, is pointed out with MarkLabel.
	Mark      float64
	MarkLabel string

	// Notes are lines of text below the chart.
	Notes []string
}

// A Series is one line, with a Y for each X.
type Series struct {
	Name string
	Y    []float64

	// Reference makes the line grey and broken.
	Reference bool
}

func (l Lines) draw(c *canvas) int {
	const x0, x1, y0, y1 = 70, width - 190, heading + 290, heading + 20
	c.heading(l.Title, l.Subtitle)
	if len(l.X) == 0 {
		return heading
	}
	most := 0.0
	for _, s := range l.Series {
		most = max(most, slices.Max(s.Y))
	}
	step := gridStep(most)
	steps := max(math.Ceil(most/step), 1)
	yAt := func(y float64) float64 { return y0 + (y1-y0)*y/(step*steps) }
	xAt := func(x float64) float64 {
		span, offset := math.Log(l.X[len(l.X)-1]/l.X[0]), math.Log(x/l.X[0])
		if l.Linear {
			span, offset = l.X[len(l.X)-1]-l.X[0], x-l.X[0]
		}
		if span == 0 {
			return (x0 + x1) / 2
		}
		return x0 + 15 + (x1-x0-30)*offset/span
	}

	for i := range int(steps) + 1 {
		y := float64(i) * step
		c.line(x0, yAt(y), x1, yAt(y), `stroke="`+rule+`"`)
		c.text(x0-8, yAt(y)+4, right, faint, short(y), 10)
	}
	labelled := math.Inf(-1)
	for _, x := range l.X {
		c.line(xAt(x), y0, xAt(x), y0+5, `stroke="`+faint+`"`)
		if xAt(x)-labelled >= 38 {
			labelled = xAt(x)
			c.text(labelled, y0+19, middle, faint, short(x), 10)
		}
		if x == l.Mark {
			c.line(xAt(x), y0, xAt(x), y1-4, `stroke="#afb8c1"`)
			c.text(xAt(x), y1-8, middle, faint, l.MarkLabel, 30)
		}
	}
	c.text((x0+x1)/2, y0+39, middle, ink, l.XLabel, 80)
	c.text(-(y0+y1)/2, margin+8, middle+` transform="rotate(-90)"`, ink, l.YLabel, 40)

	references := 0
	for i, s := range l.Series {
		colour, dashes := faint, "none"
		if s.Reference {
			dashes = []string{"2 4", "8 4"}[references%2]
			references++
		} else {
			colour = c.colour(s.Name)
		}
		stroke := fmt.Sprintf(`stroke="%s" stroke-width="2" stroke-dasharray="%s"`, colour, dashes)
		points := make([]string, len(l.X))
		for j, x := range l.X {
			points[j] = fmt.Sprintf("%.1f,%.1f", xAt(x), yAt(s.Y[j]))
			c.printf(`<circle cx="%.1f" cy="%.1f" r="3" fill="%s"><title>%s at %.0f: %.2f</title></circle>`, xAt(x), yAt(s.Y[j]), colour, escape(s.Name), x, s.Y[j])
		}
		c.printf(`<polyline points="%s" fill="none" %s/>`, strings.Join(points, " "), stroke)
		y := float64(y1 + 6 + 20*i)
		c.line(x1+16, y, x1+44, y, stroke)
		c.text(x1+52, y+4, left, ink, s.Name, 19)
	}
	height := max(y0+55, y1+20*len(l.Series)+margin)
	for _, note := range l.Notes {
		c.text(margin, float64(height+6), `font-size="11"`, faint, note, 130)
		height += 16
	}
	return height
}
