package record

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"
)

// FileName returns a name for a cache's file or directory, such as
// "users-7dfb4cf67742cb0660305e56ef816c53". It has at most 73 of the characters a-z, 0-9, _ and -,
// so it is one ordinary element of a path on every system, with any extension.
// Names that differ only in case are the same cache, and have the same file name.
func FileName(cache string) string {
	const readable = 40

	// Bytes that are not UTF-8 stay apart, which strings.ToLower alone would merge.
	var folded []byte
	for i, r := range cache {
		if r == '\uFFFD' && !strings.HasPrefix(cache[i:], "\uFFFD") {
			folded = append(folded, cache[i])
		} else {
			folded = append(folded, strings.ToLower(string(r))...)
		}
	}
	sum := sha256.Sum256(folded)

	hint := folded[:min(len(folded), readable)]
	for i, c := range hint {
		if letter, digit := 'a' <= c && c <= 'z', '0' <= c && c <= '9'; !letter && !digit {
			hint[i] = '_'
		}
	}
	if len(hint) == 0 {
		hint = []byte("_") // A name that starts with a dash would pass for a command's flag.
	}
	return string(hint) + "-" + hex.EncodeToString(sum[:16])
}
