package config

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// An origin says where a key was set.
type origin struct {
	position

	// unread says that the value was refused. What follows from its absence
	// is not another mistake.
	unread bool
}

// A scope reports the problems of one cache or provider. Its keys are relative
// to that, as in "expiry.afterWrite" or "tiers[1].provider".
type scope struct {
	*report
	prefix string

	// origins holds the keys that were set, and "" for the whole. It is nil
	// for a configuration made in code.
	origins map[string]origin
}

// locate returns the origin of key, or else of the nearest section around it.
func (s scope) locate(key string) origin {
	for {
		if o, ok := s.origins[key]; ok || key == "" {
			return o
		}
		key = key[:max(0, strings.LastIndexAny(key, ".["))]
	}
}

// unread says whether any of the keys might have a value that was not read.
func (s scope) unread(keys ...string) bool {
	return s.origins[templateKey].unread || s.origins[specKey].unread ||
		slices.ContainsFunc(keys, func(key string) bool { return s.locate(key).unread })
}

// refuse reports a value that cannot be read.
func (s scope) refuse(at position, key, format string, args ...any) {
	s.add(at, join(s.prefix, key), format, args...)
	s.origins[key] = origin{at, true}
}

// fail reports a value that was read, or left out, and breaks a rule.
func (s scope) fail(key, format string, args ...any) {
	if o := s.locate(key); !o.unread {
		s.add(o.position, join(s.prefix, key), format, args...)
	}
}

func (s scope) warn(key, format string, args ...any) {
	at := s.locate(key)
	if p := (Problem{at.file, at.line, at.column, join(s.prefix, key), fmt.Sprintf(format, args...)}); s.isNew(p) {
		s.warnings = append(s.warnings, p)
	}
}

// cite names the other key of a conflict, with its place if that is known.
func (s scope) cite(key string) string {
	return cite(key, s.origins[key].position)
}

func cite(key string, at position) string {
	switch {
	case at.line > 0:
		return fmt.Sprintf("%s (line %d)", key, at.line)
	case strings.HasPrefix(at.file, "$"):
		return fmt.Sprintf("%s (%s)", key, at.file)
	}
	return key
}

// join appends key to a path.
func join(path, key string) string {
	if path == "" || key == "" {
		return path + key
	}
	return path + "." + key
}

func index(path string, i int) string { return path + "[" + strconv.Itoa(i) + "]" }

// named returns the path of a name that the user chose, quoted if it could be
// misread or could break the line.
func named(path, name string) string {
	odd := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-_./", r)
	}
	if name == "" || len(name) > longestQuote || strings.ContainsFunc(name, odd) {
		name = quote(name)
	}
	return join(path, name)
}

const longestQuote = 80

// quote returns the user's text for a message.
func quote(text string) string {
	if len(text) > longestQuote {
		return strconv.Quote(strings.ToValidUTF8(text[:longestQuote], "")) + "..."
	}
	return strconv.Quote(text)
}
