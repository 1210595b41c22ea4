package chart

import (
	"encoding/xml"
	"strings"
	"testing"
)

func TestNamesStayTextAndNumbersFinite(t *testing.T) {
	const name = `</text><a b="&">` + "\x00\xff"
	long := name + strings.Repeat("é", 200)
	var image strings.Builder
	err := Write(&image, name,
		Lines{Title: name, Subtitle: long, XLabel: name, YLabel: name, X: []float64{1}, Mark: 1, MarkLabel: name, Notes: []string{name}, Series: []Series{{Name: long, Y: []float64{0}}}},
		Lines{},
		Bars{Title: long, Bars: []Bar{{Name: name}}})
	if err != nil {
		t.Fatal(err)
	}
	var parsed struct {
		Title string   `xml:"title"`
		Texts []string `xml:"g>text"`
	}
	if err := xml.Unmarshal([]byte(image.String()), &parsed); err != nil {
		t.Fatal(err)
	}
	if want := `</text><a b="&">` + "\ufffd\ufffd"; parsed.Title != want || parsed.Texts[0] != want {
		t.Errorf("title %q, texts %q", parsed.Title, parsed.Texts)
	}
	for _, bad := range []string{"<a ", "NaN", "Inf"} {
		if strings.Contains(image.String(), bad) {
			t.Errorf("%s in\n%s", bad, &image)
		}
	}
}

func TestAxes(t *testing.T) {
	for x, want := range map[float64]string{0: "0", 0.25: "0.25", 999: "999", 999.7: "1k", 12_500: "12.5k", 1e7: "10M"} {
		if got := short(x); got != want {
			t.Errorf("short(%v) = %s, want %s", x, got, want)
		}
	}
	for most, want := range map[float64]float64{100: 20, 73: 20, 45: 10, 260: 100} {
		if got := gridStep(most); got != want {
			t.Errorf("gridStep(%v) = %v, want %v", most, got, want)
		}
	}
}
