package units

import (
	"errors"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

var (
	termPattern = regexp.MustCompile(`^(` + decimal + `)[\s\p{Zs}]*(\pL+)(?:,?[\s\p{Zs}]+(?:and )?)?`)
	isoPattern  = regexp.MustCompile(strings.ReplaceAll(
		`^P(?:#Y)?(?:#M)?(?:#W)?(?:#D)?(?:T(?:#H)?(?:#M)?(?:#S)?)?$`, "#", `(\d+(?:\.\d+)?)`))

	// isoUnits follows the groups of isoPattern. Zero is a year or a month.
	isoUnits = []time.Duration{0, 0, 7 * day, day, time.Hour, time.Minute, time.Second}

	durationUnits = unitsByName(map[time.Duration]string{
		time.Nanosecond:  "ns nanos nanosecond nanoseconds",
		time.Microsecond: "us \u00b5s \u03bcs micros microsecond microseconds",
		time.Millisecond: "ms msec msecs millis millisecond milliseconds",
		time.Second:      "s sec secs second seconds",
		time.Minute:      "m min mins minute minutes",
		time.Hour:        "h hr hrs hour hours",
		day:              "d day days",
		7 * day:          "w wk week weeks",
		0:                "mo month months y yr year years",
	})

	errDuration = errors.New("is not a duration such as 90s, 1h30m, 2 days or PT1H30M")
	errCalendar = errors.New("counts months or years, whose length varies; write days, such as 30d")
)

func unitsByName(names map[time.Duration]string) map[string]time.Duration {
	units := map[string]time.Duration{}
	for unit, list := range names {
		for name := range strings.FieldsSeq(list) {
			units[name] = unit
		}
	}
	return units
}

// ParseDuration reads a duration that is not negative, such as 90m, 1.5h, 1d,
// 90 minutes or PT1H30M. Only zero needs no unit. A day is 24 hours.
func ParseDuration(text string) (time.Duration, error) {
	text = strings.TrimPrefix(strings.TrimSpace(text), "+")
	sum := sumOfTerms
	switch {
	case text == "" || len(text) > longest:
		return 0, errDuration
	case text[0] == '-':
		return 0, errNegative
	case decimalPattern.MatchString(text):
		if exact(text).Sign() == 0 {
			return 0, nil
		}
		return 0, errors.New("has no unit; add one, as in 60s, 10m or 1h")
	case text[0] == 'P' || text[0] == 'p':
		sum = sumOfISO
	}
	total, err := sum(text)
	if err != nil {
		return 0, err
	}
	n, err := floor(total)
	switch {
	case err != nil:
		return 0, errors.New("is longer than the longest duration, 292 years")
	case n == 0 && total.Sign() != 0:
		return 0, errors.New("is less than a nanosecond")
	}
	return time.Duration(n), nil
}

func addTerm(total *big.Rat, number string, unit time.Duration) {
	term := exact(number)
	total.Add(total, term.Mul(term, big.NewRat(int64(unit), 1)))
}

func sumOfTerms(text string) (*big.Rat, error) {
	total, seen := new(big.Rat), map[time.Duration]bool{}
	afterM := false
	for text != "" {
		m := termPattern.FindStringSubmatch(text)
		if m == nil {
			return nil, errDuration
		}
		unit, known := durationUnits[strings.ToLower(m[2])]
		switch {
		case !known || seen[unit]:
			return nil, errDuration
		case m[2] == "M" && text == m[0] && len(seen) == 0, afterM && unit > time.Minute:
			return nil, errors.New("could be minutes or months; write m for minutes")
		case unit == 0:
			return nil, errCalendar
		}
		addTerm(total, m[1], unit)
		text, seen[unit], afterM = text[len(m[0]):], true, afterM || m[2] == "M"
	}
	return total, nil
}

func sumOfISO(text string) (*big.Rat, error) {
	text = strings.ToUpper(text)
	m := isoPattern.FindStringSubmatch(text)
	if m == nil || text == "P" || strings.HasSuffix(text, "T") {
		return nil, errDuration
	}
	total := new(big.Rat)
	for i, number := range m[1:] {
		if number == "" {
			continue
		}
		if isoUnits[i] == 0 && exact(number).Sign() != 0 {
			return nil, errCalendar
		}
		addTerm(total, number, isoUnits[i])
	}
	return total, nil
}

// FormatDuration writes d exactly, with no part that is zero: 1d12h, 1m30s.
func FormatDuration(d time.Duration) string {
	if d < time.Second {
		return strings.Replace(d.String(), "\u00b5", "u", 1)
	}
	var text string
	for i, unit := range []time.Duration{day, time.Hour, time.Minute} {
		if d >= unit {
			text += strconv.FormatInt(int64(d/unit), 10) + "dhm"[i:i+1]
			d %= unit
		}
	}
	if d > 0 {
		text += strings.Replace(d.String(), "\u00b5", "u", 1)
	}
	return text
}
