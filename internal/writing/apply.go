package writing

import (
	"context"
	"errors"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/writers"
)

// Apply gives ops, whose keys are distinct, to w. It makes one call of WriteAll
// for the writes and one of DeleteAll for the deletes if w is a [writers.BulkWriter], and
// otherwise one call per key, whether or not earlier ones failed. It returns the
// error or panic of each key that failed, or nil if none did.
func Apply[K comparable, V any](ctx context.Context, w writers.Writer[K, V], ops []writers.Op[K, V]) map[K]error {
	return apply(ctx, w, ops, panics.Call)
}

// apply is Apply, with every call of the writer made through guard.
func apply[K comparable, V any](ctx context.Context, w writers.Writer[K, V], ops []writers.Op[K, V], guard func(func() error) error) map[K]error {
	var failed failures[K]
	bulk, ok := w.(writers.BulkWriter[K, V])
	if !ok {
		for _, op := range ops {
			failed.add(op.Key, guard(func() error {
				if op.Delete {
					return w.Delete(ctx, op.Key)
				}
				return w.Write(ctx, op.Key, op.Value)
			}))
		}
		return failed
	}

	// The writer gets copies of its own, which it may change.
	var written, deleted []K
	entries := make(map[K]V, len(ops))
	for _, op := range ops {
		if op.Delete {
			deleted = append(deleted, op.Key)
		} else {
			written, entries[op.Key] = append(written, op.Key), op.Value
		}
	}
	if len(written) > 0 {
		failed.addBulk(written, guard(func() error { return bulk.WriteAll(ctx, entries) }))
	}
	if len(deleted) > 0 {
		failed.addBulk(deleted, guard(func() error { return bulk.DeleteAll(ctx, append([]K(nil), deleted...)) }))
	}
	return failed
}

type failures[K comparable] map[K]error

func (f *failures[K]) add(key K, err error) {
	if err == nil {
		return
	}
	if *f == nil {
		*f = failures[K]{}
	}
	(*f)[key] = err
}

// addBulk records the outcome of one call for keys. An error that names none of
// them fails them all: to take it for success would lose writes.
func (f *failures[K]) addBulk(keys []K, err error) {
	if err == nil {
		return
	}
	named, before := namedBy[K](err), len(*f)
	for _, key := range keys {
		if cause, ok := named[key]; ok {
			if cause == nil {
				cause = err
			}
			f.add(key, cause)
		}
	}
	if len(*f) == before {
		for _, key := range keys {
			f.add(key, err)
		}
	}
}

// namedBy returns the failed keys of the BulkError that is the whole of err.
// Unlike [errors.As] it looks into neither a panic nor a join of errors, where
// a BulkError tells only part of what went wrong.
func namedBy[K comparable](err error) (named map[K]error) {
	_ = panics.Call(func() error { // Unwrap is user code, and err may be a nil pointer
		for ; err != nil; err = errors.Unwrap(err) {
			switch e := err.(type) { //nolint:errorlint // the loop unwraps
			case *writers.BulkError[K]:
				named = e.Failed
				return nil
			case *panics.Error:
				return nil
			}
		}
		return nil
	})
	return named
}
