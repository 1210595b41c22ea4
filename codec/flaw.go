package codec

import (
	"fmt"
	"slices"
	"strings"
)

// maxSteps is how many of the innermost steps of a path an error shows.
const maxSteps = 12

// A flawError is the part of a type or a value that would not survive, and why.
type flawError struct {
	steps   []string // the path to the part, innermost first
	problem string   // a predicate, then a remedy
	whole   bool     // the path would say nothing
}

func flawf(format string, args ...any) *flawError {
	return &flawError{problem: fmt.Sprintf(format, args...)}
}

// in adds the step, such as ".Name" or "[2]", that leads to the flaw.
func (f *flawError) in(step string) *flawError {
	if !f.whole && len(f.steps) <= maxSteps {
		f.steps = append(f.steps, step)
	}
	return f
}

func (f *flawError) atIndex(i int) *flawError { return f.in(fmt.Sprintf("[%d]", i)) }

func (f *flawError) Error() string {
	steps := slices.Clone(f.steps)
	if len(steps) > maxSteps {
		steps[maxSteps] = "...."
	}
	slices.Reverse(steps)
	path := strings.Join(steps, "")
	switch {
	case path == "":
		return "it " + f.problem
	case path[0] == '.':
		return "field " + path[1:] + " " + f.problem
	default:
		return "element " + path + " " + f.problem
	}
}
