// Package units reads and writes counts, sizes, durations and truth values as
// people write them. Its errors say what would be right, read as the rest of a
// sentence that starts with the text, and never hold the text.
package units

import (
	"errors"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// longest bounds the text of a value, and so the size of its arithmetic.
const longest = 100

// decimal matches a number such as 10_000, 1.5 or 1e+06.
const decimal = `(?:\d+(?:_\d+)*(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d{1,2})?`

var (
	decimalPattern = regexp.MustCompile(`^[-+]?` + decimal + `$`)
	basePattern    = regexp.MustCompile(`^[-+]?0[xob][0-9a-fA-F_]+$`)
	octalPattern   = regexp.MustCompile(`^[-+]?0[\d_]+$`)
	groupedPattern = regexp.MustCompile(`^[-+]?[1-9]\d{0,2}([.,' ]\d{3})+$`)

	errTooLarge = errors.New("is too large")
	errNegative = errors.New("must not be negative")
)

// exact returns the value of text that matches decimal.
func exact(text string) *big.Rat {
	r, _ := new(big.Rat).SetString(strings.ReplaceAll(text, "_", ""))
	return r
}

// floor returns the whole part of r.
func floor(r *big.Rat) (int64, error) {
	n := new(big.Int).Quo(r.Num(), r.Denom())
	if !n.IsInt64() {
		return 0, errTooLarge
	}
	return n.Int64(), nil
}

// ParseInt reads a whole number, such as 10000, 10_000, 1e4 or 0x10.
func ParseInt(text string) (int64, error) {
	text = strings.TrimSpace(text)
	switch {
	case len(text) > longest:
	case octalPattern.MatchString(text):
		return 0, errors.New("could be octal or decimal; write it without the leading zero")
	case groupedPattern.MatchString(text):
		return 0, errors.New("has a separator that could be a decimal mark; write a whole number such as 10000 or 10_000")
	case basePattern.MatchString(text):
		if n, ok := new(big.Int).SetString(text, 0); ok {
			return floor(new(big.Rat).SetInt(n))
		}
	case decimalPattern.MatchString(text):
		r := exact(text)
		if !r.IsInt() {
			return 0, errors.New("is a fraction; write a whole number")
		}
		return floor(r)
	}
	return 0, errors.New("is not a whole number such as 10000 or 10_000")
}

// ParseFloat reads a finite number, such as 0.25.
func ParseFloat(text string) (float64, error) {
	f, err := strconv.ParseFloat(strings.ReplaceAll(strings.TrimSpace(text), "_", ""), 64)
	if err != nil || strings.ContainsAny(text, "nN") { // NaN and Inf
		return 0, errors.New("is not a number such as 0.25")
	}
	return f, nil
}

// ParseBool reads true, yes, on, y or 1, or their opposites, in any case.
func ParseBool(text string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "true", "yes", "on", "y", "1":
		return true, nil
	case "false", "no", "off", "n", "0":
		return false, nil
	}
	return false, errors.New("is not true or false")
}
