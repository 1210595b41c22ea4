// Package chart draws line and bar charts as SVG that stands alone: no script,
// no font file, and every name as text.
package chart

import (
	"encoding/xml"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
)

const (
	width   = 760
	margin  = 20
	heading = 60 // the height of a panel's title and subtitle

	ink   = "#1f2328"
	faint = "#59636e"
	rule  = "#dfe3e8"
)

// palette is from Okabe and Ito's colours for readers who are colour-blind.
var palette = []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"}

// A Panel is one chart: [Lines] or [Bars].
type Panel interface {
	draw(c *canvas) (height int)
}

// Write writes one image that holds the panels from top to bottom.
func Write(w io.Writer, title string, panels ...Panel) error {
	var body canvas
	top := 0
	for _, p := range panels {
		body.printf(`<g transform="translate(0 %d)">`, top)
		top += p.draw(&body)
		body.printf(`</g>`)
	}
	_, err := fmt.Fprintf(w, `<svg xmlns="http://www.w3.org/2000/svg" role="img" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" font-family="system-ui, sans-serif" font-size="12">
<title>%[3]s</title>
<rect width="100%%" height="100%%" fill="#fff"/>
%[4]s</svg>
`, width, top, escape(title), body.String())
	return err
}

type canvas struct {
	strings.Builder
	series []string // the names that have a colour
}

// colour gives a name the same colour in every panel.
func (c *canvas) colour(name string) string {
	if !slices.Contains(c.series, name) {
		c.series = append(c.series, name)
	}
	return palette[slices.Index(c.series, name)%len(palette)]
}

func (c *canvas) printf(format string, args ...any) { fmt.Fprintf(c, format+"\n", args...) }

// text draws at most room characters of s. A text that is cut has the whole of
// it as a tooltip.
func (c *canvas) text(x, y float64, attributes, colour, s string, room int) {
	content := escape(s)
	if runes := []rune(s); len(runes) > room {
		content = escape(string(runes[:room-1])) + "…<title>" + content + "</title>"
	}
	c.printf(`<text x="%.1f" y="%.1f" fill="%s" %s>%s</text>`, x, y, colour, attributes, content)
}

const (
	left   = `text-anchor="start"`
	middle = `text-anchor="middle"`
	right  = `text-anchor="end"`
)

func (c *canvas) line(x1, y1, x2, y2 float64, attributes string) {
	c.printf(`<line x1="%.1f" y1="%.1f" x2="%.1f" y2="%.1f" %s/>`, x1, y1, x2, y2, attributes)
}

func (c *canvas) heading(title, subtitle string) {
	c.text(margin, 28, `font-size="16" font-weight="600"`, ink, title, 75)
	c.text(margin, 46, left, faint, subtitle, 115)
}

func escape(s string) string {
	var b strings.Builder
	_ = xml.EscapeText(&b, []byte(s)) // A Builder does not fail.
	return b.String()
}

// short writes a number with about three digits, as in 12.5k.
func short(x float64) string {
	suffix := ""
	for _, next := range []string{"k", "M", "G", "T", "P", "E"} {
		if math.Abs(x) < 999.5 {
			break
		}
		x, suffix = x/1000, next
	}
	return strconv.FormatFloat(x, 'g', 3, 64) + suffix
}

// gridStep returns a round step that reaches most in five steps or fewer.
func gridStep(most float64) float64 {
	if most <= 0 {
		return 1
	}
	unit := math.Pow(10, math.Floor(math.Log10(most/5)))
	for _, factor := range []float64{1, 2, 5} {
		if 5*factor*unit >= most {
			return factor * unit
		}
	}
	return 10 * unit
}
