package units

import (
	"math"
	"strings"
	"testing"
	"time"
)

func check[T comparable](t *testing.T, parse func(string) (T, error), good map[string]T, bad map[string]string) {
	t.Helper()
	for text, want := range good {
		if got, err := parse(text); got != want || err != nil {
			t.Errorf("%q gave %v, %v; want %v", text, got, err, want)
		}
	}
	for text, want := range bad {
		if got, err := parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, %v; want an error with %q", text, got, err, want)
		}
	}
}

func TestParseInt(t *testing.T) {
	check(t, ParseInt, map[string]int64{
		"0": 0, "\t7\n": 7, "+7": 7, "-7": -7, "10_000": 1e4, "1e+06": 1e6, "1.5e3": 1500, "10000.0": 1e4, "0x10": 16, "0o10": 8,
		"9223372036854775807": math.MaxInt64,
	}, map[string]string{
		"": "whole", "1.5": "fraction", "010": "octal", "10,000": "separator", "10.000": "separator", "10 000": "separator",
		"9223372036854775808": "large", "1e99": "large", "1e999": "whole", "1__0": "whole", "10k": "whole", "0b12": "whole",
	})
}

func TestParseFloat(t *testing.T) {
	check(t, ParseFloat, map[string]float64{"0.25": 0.25, "1_000": 1000, "-1e-7": -1e-7},
		map[string]string{"NaN": "number", "inf": "number", "1e999": "number", "0,25": "number"})
}

func TestParseBool(t *testing.T) {
	check(t, ParseBool, map[string]bool{"TRUE": true, "Yes": true, "on": true, "1": true, "off": false, "n": false},
		map[string]string{"": "true or false", "2": "true or false"})
}

func TestParseSize(t *testing.T) {
	check(t, ParseSize, map[string]int64{
		"0": 0, "4096": 4096, "5B": 5, "256MiB": 256 << 20, "256Mi": 256 << 20, "256mb": 256e6, "1.5 GB": 15e8, "1.1KiB": 1126,
		"2 megabytes": 2e6, "1\u00a0kB": 1000, "1_024 TiB": 1 << 50,
	}, map[string]string{
		"256M": "MB or MiB", "-1MB": "negative", "1.5": "fraction", "1.5B": "fraction", "1,5 GB": "not a size", "MB": "not a size",
		"5 furlongs": "not a size", "9999999TiB": "large", "0.0001KB": "less than a byte",
	})
}

func TestParseDuration(t *testing.T) {
	const ninety = 90 * time.Minute
	check(t, ParseDuration, map[string]time.Duration{
		"90m": ninety, "1.5h": ninety, "1h30m": ninety, "1H30M": ninety, "90 Minutes": ninety, "1 hour, 30 min": ninety,
		"1 hour and 30 minutes": ninety, "PT1H30M": ninety, "pt1.5h": ninety, "P0Y0M0DT90M": ninety,
		"1d": day, "P1D": day, "2w": 14 * day, "P2W": 14 * day, "0": 0, "0s": 0, "5µs": 5000, "0.1s": 1e8,
	}, map[string]string{
		"60": "no unit", "1.5": "no unit", "-5s": "negative", "1M": "minutes or months", "1M 15d": "minutes or months", "1 month": "varies", "P1M": "varies", "1y": "varies",
		"": "not a", "P": "not a", "P1DT": "not a", "1h30": "not a", "1m1m": "not a", "1,5h": "not a", "1:30": "not a", "1h,30m": "not a",
		"300000d": "292 years", "0.1ns": "less than",
	})
}

func TestFormat(t *testing.T) {
	got := strings.Join([]string{
		FormatSize(256 << 20), FormatSize(15e8), FormatSize(1001), FormatDuration(36 * time.Hour),
		FormatDuration(90 * time.Second), FormatDuration(1500), FormatDuration(time.Minute + time.Millisecond), FormatDuration(0),
	}, " ")
	if want := "256MiB 1500MB 1001B 1d12h 1m30s 1.5us 1m1ms 0s"; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

// FuzzValues checks that what parses is written back exactly, and that a
// duration that Go can read means what it does in Go.
func FuzzValues(f *testing.F) {
	for _, seed := range []string{"10_000", "1e+06", "0x10", "1.5 GB", "256MiB", "1h30m", "90 minutes", "PT1H30M", "2562047h47m16.854775807s"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if n, err := ParseInt(text); err == nil && n > 0 {
			if size, err := ParseSize(text); size != n {
				t.Errorf("%q is the count %d, but the size %d, %v", text, n, size, err)
			}
		}
		if n, err := ParseSize(text); err == nil {
			if back, err := ParseSize(FormatSize(n)); back != n || err != nil {
				t.Errorf("%q is %d, and comes back as %d, %v", text, n, back, err)
			}
		}
		d, err := ParseDuration(text)
		if err != nil {
			return
		}
		if back, err := ParseDuration(FormatDuration(d)); back != d || err != nil {
			t.Errorf("%q is %d, and comes back as %d, %v", text, d, back, err)
		}
		// Go rounds each term's fraction, in floating point.
		if std, err := time.ParseDuration(text); err == nil && (std-d).Abs() > 10 {
			t.Errorf("%q is %d, but %d in Go", text, d, std)
		}
	})
}
