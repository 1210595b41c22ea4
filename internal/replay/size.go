package replay

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode"

	"github.com/larder-cache/larder/internal/units"
)

// largestSize keeps a size exact as a float64, and so in JSON.
const largestSize = 1 << 53

// A Size is a number of entries, which can depend on the cache or the trace.
type Size struct {
	amount float64
	unit   sizeUnit
}

type sizeUnit int

const (
	inEntries sizeUnit = iota
	inBytes
	timesLimit
	percentOfKeys
)

// ParseSize reads a number of entries (5000), of bytes (64MiB), a multiple of a
// cache's limit (2x) or a share of the trace's keys (5%).
func ParseSize(text string) (s Size, err error) {
	var whole int64
	text = strings.TrimSpace(text)
	switch {
	case strings.HasSuffix(text, "x"):
		s.unit = timesLimit
		s.amount, err = units.ParseFloat(text[:len(text)-1])
	case strings.HasSuffix(text, "%"):
		s.unit = percentOfKeys
		s.amount, err = units.ParseFloat(text[:len(text)-1])
	case strings.TrimRightFunc(text, unicode.IsLetter) != text:
		whole, err = units.ParseSize(text)
		s = Size{float64(whole), inBytes}
	default:
		whole, err = units.ParseInt(text)
		s = Size{float64(whole), inEntries}
	}
	if err != nil || s.amount <= 0 {
		return Size{}, fmt.Errorf("%q is not a size above zero, such as 5000, 64MiB, 2x (the cache's limit) or 5%% (of the trace's keys)", text)
	}
	return s, nil
}

// sizes returns the sizes for a cache whose limit is zero if it has none.
func (p planner) sizes(limit int64) (sizes []int64, err error) {
	wanted := p.Sizes
	switch {
	case len(wanted) > 0:
	case limit > 0 && limit < int64(p.keys):
		for _, factor := range []float64{0.25, 0.5, 1, 2, 4} {
			wanted = append(wanted, Size{factor, timesLimit})
		}
	default: // Every key fits, so the question is how much less would do.
		for _, share := range []float64{1, 3, 10, 30} {
			wanted = append(wanted, Size{share, percentOfKeys})
		}
		wanted = append(wanted, Size{float64(max(limit, int64(p.keys))), inEntries})
	}
	for _, s := range wanted {
		switch s.unit {
		case inBytes:
			s.amount = math.Floor(s.amount / float64(p.EntryBytes))
		case timesLimit:
			if limit == 0 {
				return nil, errors.New("it has no limit for a size to be a multiple of")
			}
			s.amount *= float64(limit)
		case percentOfKeys:
			s.amount *= float64(p.keys) / 100
		}
		sizes = append(sizes, int64(min(max(math.Round(s.amount), 1), largestSize)))
	}
	slices.Sort(sizes)
	return slices.Compact(sizes), nil
}
