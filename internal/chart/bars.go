package chart

// Bars is a chart of horizontal bars that start at zero.
type Bars struct {
	Title, Subtitle string
	Bars            []Bar
}

// A Bar is a figure, with a whisker from Min to Max if those differ.
type Bar struct {
	Name            string
	Value, Min, Max float64
	Highlight       bool
}

func (b Bars) draw(c *canvas) int {
	const x0, x1, pitch = 170, width - 70, 24
	c.heading(b.Title, b.Subtitle)
	most := 0.0
	for _, bar := range b.Bars {
		most = max(most, bar.Value, bar.Max)
	}
	if most == 0 {
		most = 1
	}
	xAt := func(x float64) float64 { return x0 + (x1-x0)*max(x, 0)/most }
	for i, bar := range b.Bars {
		y, colour := float64(heading+pitch*i+pitch/2), "#afb8c1"
		if bar.Highlight {
			colour = palette[0]
		}
		c.text(x0-8, y+4, right, ink, bar.Name, 22)
		c.printf(`<rect x="%d" y="%.1f" width="%.1f" height="16" fill="%s"/>`, x0, y-8, xAt(bar.Value)-x0, colour)
		if bar.Min < bar.Max {
			c.line(xAt(bar.Min), y, xAt(bar.Max), y, `stroke="`+ink+`"`)
		}
		c.text(xAt(max(bar.Value, bar.Max))+6, y+4, left, ink, short(bar.Value), 10)
	}
	return heading + pitch*len(b.Bars) + 10
}
