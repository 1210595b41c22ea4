package writers

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
)

// Limits on the text of an error.
const (
	maxNamedKeys = 10
	maxKeyRunes  = 64
	maxErrRunes  = 200
)

// A BulkError is the outcome of an operation on many keys, some of which failed.
type BulkError[K comparable] struct {
	// Failed holds the cause for each key that failed.
	Failed map[K]error

	// Succeeded holds the other keys. A writer or loader need not fill it in.
	Succeeded []K
}

// Error names the first ten failed keys, in order, with their causes.
func (e *BulkError[K]) Error() string {
	if e == nil || len(e.Failed) == 0 {
		return "bulk operation failed, and named no key"
	}
	keys := e.sortedKeys()
	return count(len(keys), "key") + " failed: " + listSome(keys, "; ", func(key K) string {
		return showKey(key) + ": " + clip(fmt.Sprint(e.Failed[key]), maxErrRunes)
	})
}

// Unwrap returns the causes, in the order of their keys.
func (e *BulkError[K]) Unwrap() []error {
	if e == nil {
		return nil
	}
	var errs []error
	for _, key := range e.sortedKeys() {
		if err := e.Failed[key]; err != nil {
			errs = append(errs, err)
		}
	}
	return errs
}

// sortedKeys orders integers by value, and other keys by their text.
func (e *BulkError[K]) sortedKeys() []K {
	type sortable struct {
		key      K
		signed   int64
		unsigned uint64
		text     string
	}
	all := make([]sortable, 0, len(e.Failed))
	for key := range maps.Keys(e.Failed) {
		s := sortable{key: key}
		switch v := reflect.ValueOf(key); {
		case v.CanInt():
			s.signed = v.Int()
		case v.CanUint():
			s.unsigned = v.Uint()
		default:
			s.text = fmt.Sprint(key)
		}
		all = append(all, s)
	}
	slices.SortFunc(all, func(a, b sortable) int {
		return cmp.Or(cmp.Compare(a.signed, b.signed), cmp.Compare(a.unsigned, b.unsigned), cmp.Compare(a.text, b.text))
	})
	keys := make([]K, len(all))
	for i, s := range all {
		keys[i] = s.key
	}
	return keys
}

// An UnwrittenError is what write-behind could not write when its cache was
// flushed or closed.
type UnwrittenError[K comparable, V any] struct {
	// Ops are not known to have been written. Those of one key are in order.
	// An op that was given up is listed even if a later op of its key has
	// since been written.
	Ops []Op[K, V]

	// Err holds the context's error if that ended the wait, and the writer's
	// error for the last of Ops that had failed.
	Err error
}

// Error names the keys of the first ten ops, and the cause.
func (e *UnwrittenError[K, V]) Error() string {
	keys := listSome(e.Ops, ", ", func(op Op[K, V]) string { return showKey(op.Key) })
	return fmt.Sprintf("%s not written (%s): %v", count(len(e.Ops), "change"), keys, e.Err)
}

// Unwrap returns Err.
func (e *UnwrittenError[K, V]) Unwrap() error { return e.Err }

func listSome[T any](all []T, sep string, show func(T) string) string {
	var parts []string
	for _, v := range all[:min(len(all), maxNamedKeys)] {
		parts = append(parts, show(v))
	}
	if more := len(all) - len(parts); more > 0 {
		parts = append(parts, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(parts, sep)
}

func showKey[K comparable](key K) string {
	text := clip(fmt.Sprint(key), maxKeyRunes)
	if reflect.ValueOf(key).Kind() == reflect.String {
		return fmt.Sprintf("%q", text)
	}
	return text
}

func clip(s string, runes int) string {
	for i := range s {
		if runes--; runes < 0 {
			return s[:i] + "..."
		}
	}
	return s
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
