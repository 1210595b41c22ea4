package config

import (
	"encoding"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/larder-cache/larder/internal/spelling"
	"github.com/larder-cache/larder/internal/units"
)

const (
	unboundedWord = "unbounded"
	neverWord     = "never"
	autoWord      = "auto"
)

// parse sets out to what text means. An error reads as the rest of a sentence
// that starts with the text.
func (f *field) parse(text string, out reflect.Value) error {
	switch f.kind {
	case kindString:
		text, err := f.parseString(text)
		out.SetString(text)
		return err
	case kindBool:
		b, err := units.ParseBool(text)
		out.SetBool(err == nil && b != f.not)
		return err
	case kindFloat:
		x, err := units.ParseFloat(text)
		if out.OverflowFloat(x) {
			return errors.New("is too large")
		}
		out.SetFloat(x)
		return err
	case kindText:
		if err := out.Addr().Interface().(encoding.TextUnmarshaler).UnmarshalText([]byte(text)); err != nil {
			return fmt.Errorf("is not valid: %w", err)
		}
		return nil
	}
	n, err := f.parseNumber(text)
	switch {
	case err != nil:
		return err
	case out.CanUint() && n < 0:
		return errors.New("must not be negative")
	case out.CanUint() && !out.OverflowUint(uint64(n)):
		out.SetUint(uint64(n))
	case out.CanInt() && !out.OverflowInt(n):
		out.SetInt(n)
	default:
		return errors.New("is too large")
	}
	return nil
}

func (f *field) parseString(text string) (string, error) {
	switch {
	case f.secret && text == redacted:
		return "", errors.New("is the placeholder that a secret is printed as; write the secret, or ${NAME}")
	case text == "" && f.positive:
		return "", errors.New("is empty; give a name, or remove the key")
	case text == "" || f.choices == nil:
		return text, nil
	}
	word := strings.TrimSpace(text)
	if strings.EqualFold(word, "false") && slices.Contains(f.choices, "off") {
		return "off", nil // a YAML 1.1 tool such as Helm has been through the file
	}
	if slices.Contains(f.choices, word) {
		return word, nil
	}
	for _, choice := range f.choices {
		if strings.EqualFold(word, choice) {
			return choice, nil
		}
	}
	return "", fmt.Errorf("is not %s%s", spelling.List(f.choices, "or"), didYouMean(word, f.choices))
}

// didYouMean returns the end of a message about a word that is not known.
func didYouMean(word string, known []string) string {
	if guess := spelling.Nearest(word, known); guess != "" {
		return "; did you mean " + quote(guess) + "?"
	}
	return ""
}

func (f *field) parseNumber(text string) (n int64, err error) {
	noBound := neverWord
	if f.unbounded {
		noBound = unboundedWord
	}
	word := strings.ToLower(strings.TrimSpace(text))
	lifted := slices.Contains([]string{unboundedWord, "unlimited", neverWord, "forever", "none"}, word)
	off := word == "off" || word == "false"
	switch {
	case lifted && f.unbounded:
		return Unbounded, nil
	case word == autoWord && f.auto:
		return Auto, nil
	case word == autoWord && f.off && f.unbounded:
		return 0, errors.New("is only for maxBytes, since the budget is in bytes")
	case lifted && f.never, f.optional && (off || word == "none"):
		return 0, nil
	case off && f.off:
		return 0, fmt.Errorf("could mean two things; write 0 to cache nothing, or %s for no bound", noBound)
	}

	switch {
	case f.kind == kindDuration:
		var d time.Duration
		d, err = units.ParseDuration(text)
		n = int64(d)
	case f.bytes:
		n, err = units.ParseSize(text)
	default:
		n, err = units.ParseInt(text)
	}
	switch {
	case err != nil:
	case n < 0 && (f.off || f.positive):
		err = errors.New("must not be negative")
	case n == 0 && f.positive:
		err = errors.New("must be more than zero")
	case n == 0 && f.off:
		return Off, nil
	}
	// Zero, a negative number and a word are how other tools say "no bound".
	if err != nil && (f.unbounded || f.never) && strings.IndexAny(word, "123456789") != 0 {
		err = fmt.Errorf("%w; for no bound, write %s", err, noBound)
	}
	return n, err
}

// format returns the text that parses to v.
func (f *field) format(v reflect.Value) (string, error) {
	switch {
	case f.secret && v.String() != "":
		return redacted, nil
	case f.kind == kindString:
		return escape(v.String()), nil
	case f.kind == kindBool:
		return strconv.FormatBool(v.Bool() != f.not), nil
	case f.kind == kindFloat:
		return strconv.FormatFloat(v.Float(), 'g', -1, v.Type().Bits()), nil
	case f.kind == kindText:
		m, ok := cloneValue(v).Addr().Interface().(encoding.TextMarshaler)
		if !ok {
			return "", fmt.Errorf("%s has no MarshalText method", v.Type())
		}
		text, err := m.MarshalText()
		return escape(string(text)), err
	case v.CanUint():
		return strconv.FormatUint(v.Uint(), 10), nil
	}
	switch n := v.Int(); {
	case n == Off && f.off:
		return "0", nil
	case n == Unbounded && f.unbounded:
		return unboundedWord, nil
	case n == Auto && f.auto:
		return autoWord, nil
	case n == Unbounded && f.never:
		return neverWord, nil
	case f.kind == kindDuration:
		return units.FormatDuration(time.Duration(n)), nil
	case f.bytes:
		return units.FormatSize(n), nil
	default:
		return strconv.FormatInt(n, 10), nil
	}
}
