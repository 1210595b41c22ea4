package units

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

var sizePattern = regexp.MustCompile(`^([-+]?` + decimal + `)[\s\p{Zs}]*([A-Za-z]+)$`)

// sizes is in falling order.
var sizes = []struct {
	symbol, word string
	bytes        int64
}{
	{"TiB", "tebibyte", 1 << 40}, {"TB", "terabyte", 1e12},
	{"GiB", "gibibyte", 1 << 30}, {"GB", "gigabyte", 1e9},
	{"MiB", "mebibyte", 1 << 20}, {"MB", "megabyte", 1e6},
	{"KiB", "kibibyte", 1 << 10}, {"KB", "kilobyte", 1e3},
	{"B", "byte", 1},
}

// ParseSize reads a number of bytes, such as 4096, 256MiB, 256Mi or 1.5 GB. A
// MB is a million bytes. A part of a byte is dropped.
func ParseSize(text string) (int64, error) {
	errForm := errors.New("is not a size such as 256MiB, 1.5 GB or 4096")
	text = strings.TrimSpace(text)
	if len(text) > longest {
		return 0, errForm
	}
	m := sizePattern.FindStringSubmatch(text)
	switch {
	case strings.HasPrefix(text, "-"):
		return 0, errNegative
	case decimalPattern.MatchString(text) || basePattern.MatchString(text):
		return ParseInt(text)
	case m == nil:
		return 0, errForm
	}
	unit := strings.ToLower(m[2])
	if len(unit) == 1 && strings.ContainsAny(unit, "kmgt") {
		return 0, fmt.Errorf("could count in 1000s or in 1024s; write the unit as %[1]sB or %[1]siB", strings.ToUpper(unit))
	}
	for _, s := range sizes {
		symbol := strings.ToLower(s.symbol)
		if unit != symbol && unit+"b" != symbol && strings.TrimSuffix(unit, "s") != s.word {
			continue
		}
		if s.bytes == 1 {
			return ParseInt(m[1])
		}
		r := exact(m[1])
		n, err := floor(r.Mul(r, big.NewRat(s.bytes, 1)))
		if err == nil && n == 0 && r.Sign() != 0 {
			err = errors.New("is less than a byte")
		}
		return n, err
	}
	return 0, errForm
}

// FormatSize writes n exactly, in the largest unit that divides it.
func FormatSize(n int64) string {
	for _, s := range sizes {
		if n > 0 && n%s.bytes == 0 {
			return strconv.FormatInt(n/s.bytes, 10) + s.symbol
		}
	}
	return strconv.FormatInt(n, 10)
}
