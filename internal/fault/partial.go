package fault

import (
	"errors"

	"github.com/larder-cache/larder/writers"
)

// A PartialError is a user's error that names the keys which it is for.
type PartialError struct {
	err error
	writers.BulkError[any]
}

// Partial returns err as a PartialError if the whole of it is a BulkError of K, and
// otherwise as it is. It does not look into a join of errors, where one tells only
// part of what went wrong.
func Partial[K comparable](err error) error {
	for cause := err; cause != nil; cause = errors.Unwrap(cause) {
		if bulk, ok := cause.(*writers.BulkError[K]); ok && bulk != nil { //nolint:errorlint // the loop unwraps
			failed := make(map[any]error, len(bulk.Failed))
			for key, why := range bulk.Failed {
				if failed[key] = why; why == nil {
					failed[key] = err
				}
			}
			return &PartialError{err, writers.BulkError[any]{Failed: failed}}
		}
	}
	return err
}

// FailedKeys returns the keys that err names if it is a PartialError itself, and
// otherwise nil.
func FailedKeys(err error) map[any]error {
	if partial, ok := err.(*PartialError); ok { //nolint:errorlint // one that is wrapped is another cache's
		return partial.Failed
	}
	return nil
}

func (e *PartialError) Error() string { return e.err.Error() }

// Unwrap leads package writing to the boxed keys.
func (e *PartialError) Unwrap() error { return &e.BulkError }

// Is leads users to their own error.
func (e *PartialError) Is(target error) bool { return errors.Is(e.err, target) }

// As leads users to their own error.
func (e *PartialError) As(target any) bool { return errors.As(e.err, target) }
