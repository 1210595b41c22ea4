package config

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// A Problem is one mistake or warning in a configuration.
type Problem struct {
	// File is the file's name, or "$NAME" for an environment variable. It is
	// empty for a configuration made in code.
	File string `json:"file,omitempty"`

	// Line and Column count from 1, and are zero where they are not known.
	Line   int `json:"line,omitempty"`
	Column int `json:"column,omitempty"`

	// Key is the setting's path, such as caches.users.expiry.afterWrite.
	Key string `json:"key,omitempty"`

	Message string `json:"message"`
}

// String returns "file:line:column: key: message", without the parts that are
// not known.
func (p Problem) String() string {
	parts := []string{position{p.File, p.Line, p.Column}.String(), p.Key, p.Message}
	return strings.Join(slices.DeleteFunc(parts, func(s string) bool { return s == "" }), ": ")
}

// Error holds every mistake in a configuration, in the order of the file.
type Error struct {
	Problems []Problem
}

// Error returns the problems, one to a line.
func (e *Error) Error() string {
	lines := make([]string, len(e.Problems))
	for i, p := range e.Problems {
		lines[i] = p.String()
	}
	return strings.Join(lines, "\n")
}

// A position is where something was written.
type position struct {
	file         string
	line, column int
}

func (p position) String() string {
	s := p.file
	if p.line > 0 {
		s += ":" + strconv.Itoa(p.line)
		if p.column > 0 {
			s += ":" + strconv.Itoa(p.column)
		}
	}
	return strings.TrimPrefix(s, ":")
}

// A report collects problems, so that they can be shown all at once.
type report struct {
	mistakes, warnings []Problem
}

func (r *report) add(at position, key, format string, args ...any) {
	r.mistakes = append(r.mistakes, Problem{at.file, at.line, at.column, key, fmt.Sprintf(format, args...)})
}

// err returns the mistakes as an [*Error], or nil if there are none.
func (r *report) err() error {
	if len(r.mistakes) == 0 {
		return nil
	}
	return &Error{Problems: tidy(r.mistakes)}
}

// tidy sorts problems and drops repeats. A mistake in a template is found once
// for each cache that uses it, and is one mistake.
func tidy(problems []Problem) []Problem {
	slices.SortStableFunc(problems, func(a, b Problem) int {
		return cmp.Or(-cmp.Compare(min(a.Line, 1), min(b.Line, 1)),
			cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Column, b.Column))
	})
	seen := map[Problem]bool{}
	return slices.DeleteFunc(problems, func(p Problem) bool {
		if p.Column > 0 {
			p.Key = ""
		}
		repeat := seen[p]
		seen[p] = true
		return repeat
	})
}

// A scope reports the problems of one cache or provider. Its keys are relative
// to that, as in "expiry.afterWrite" or "tiers[1].provider".
type scope struct {
	*report
	prefix string

	// origins says where each key was written. The key "" is the whole.
	origins map[string]position
}

func (s scope) locate(key string) position {
	for {
		if at, ok := s.origins[key]; ok || key == "" {
			return at
		}
		key = key[:max(0, strings.LastIndexAny(key, ".["))]
	}
}

func (s scope) fail(key, format string, args ...any) {
	s.add(s.locate(key), join(s.prefix, key), format, args...)
}

func (s scope) warn(key, format string, args ...any) {
	at := s.locate(key)
	s.warnings = append(s.warnings, Problem{at.file, at.line, at.column, join(s.prefix, key), fmt.Sprintf(format, args...)})
}

// cite names the other key of a conflict, with its place if that is known.
func (s scope) cite(key string) string {
	return cite(key, s.origins[key])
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
