package config

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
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

	// noted holds the identity of each problem. One in a template is found
	// again for each cache that uses it, and is noted once.
	noted map[Problem]bool
}

// mostMistakes bounds the work spent on a file that is not a configuration.
const mostMistakes = 200

func (r *report) full() bool { return len(r.mistakes) > mostMistakes }

// settled reports whether another mistake at that place would add nothing. It
// spares the search for a hint, which each cache that inherits the mistake would repeat.
func (r *report) settled(at position) bool {
	return r.full() || at.column > 0 && slices.ContainsFunc(r.mistakes, func(p Problem) bool {
		return at == position{p.File, p.Line, p.Column}
	})
}

// isNew notes p, and reports whether that is the first time.
func (r *report) isNew(p Problem) bool {
	if r.noted == nil {
		r.noted = map[Problem]bool{}
	}
	repeat := r.noted[identity(p)]
	r.noted[identity(p)] = true
	return !repeat
}

// add notes a mistake.
func (r *report) add(at position, key, format string, args ...any) {
	if r.full() {
		return
	}
	p := Problem{at.file, at.line, at.column, key, fmt.Sprintf(format, args...)}
	if !r.isNew(p) {
		return
	}
	if len(r.mistakes) == mostMistakes {
		p = Problem{File: at.file, Message: "too many mistakes; the rest are not shown"}
	}
	r.mistakes = append(r.mistakes, p)
}

// identity returns what tells p from other problems.
func identity(p Problem) Problem {
	if p.Column > 0 {
		p.Key = ""
	}
	return p
}

// err returns the mistakes as an [*Error], or nil if there are none.
func (r *report) err() error {
	if len(r.mistakes) == 0 {
		return nil
	}
	return &Error{Problems: tidy(r.mistakes)}
}

// tidy sorts problems, those without a line last, and drops repeats.
func tidy(problems []Problem) []Problem {
	slices.SortStableFunc(problems, func(a, b Problem) int {
		return cmp.Or(-cmp.Compare(min(a.Line, 1), min(b.Line, 1)),
			cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Column, b.Column))
	})
	var seen report
	return slices.DeleteFunc(problems, func(p Problem) bool { return !seen.isNew(p) })
}
