// Package spelling compares names as people write them.
package spelling

import (
	"slices"
	"strings"
	"unicode"

	"github.com/agnivade/levenshtein"
)

// Fold returns what maxEntries, max-entries and MAX_ENTRIES have in common:
// the letters and digits, in lower case.
func Fold(key string) string {
	return strings.Map(func(r rune) rune {
		if r == '-' || r == '_' || r == ' ' {
			return -1
		}
		return unicode.ToLower(r)
	}, key)
}

// Nearest returns the candidate that word is most likely a slip for, or ""
// if none is close. Ties go to the first in alphabetical order.
func Nearest(word string, candidates []string) string {
	const longest = 100 // keeps the quadratic distance cheap
	word = Fold(word)
	if len(word) > longest {
		return ""
	}
	best, limit := "", min(3, len(word)/2)
	for _, c := range candidates {
		folded := Fold(c)
		if len(folded) > len(word)+limit || len(word) > len(folded)+limit {
			continue
		}
		d := levenshtein.ComputeDistance(word, folded)
		if d == 2 && sameLetters(word, folded) {
			d = 1 // two letters swapped are one slip
		}
		if d*2 < len(word) && (d < limit || d == limit && (best == "" || c < best)) {
			best, limit = c, d
		}
	}
	return best
}

func sameLetters(a, b string) bool {
	return slices.Equal(slices.Sorted(slices.Values([]rune(a))), slices.Sorted(slices.Values([]rune(b))))
}

// List joins words as a sentence does: "a, b or c" for the conjunction "or".
func List(words []string, conjunction string) string {
	if len(words) < 2 {
		return strings.Join(words, "")
	}
	last := len(words) - 1
	return strings.Join(words[:last], ", ") + " " + conjunction + " " + words[last]
}
