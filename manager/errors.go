package manager

import (
	"errors"
	"fmt"

	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/writers"
)

// ErrNotFound is how a [Loader] says that there is no such key, and how a
// [Future] says so.
var ErrNotFound = fault.ErrNotFound

// The kinds of [Error] that come from the cache itself. Test for them with
// [errors.Is].
var (
	// ErrClosed means that the cache or its manager has been closed.
	ErrClosed = fault.ErrClosed

	// ErrNoCache means that no cache is declared under the name.
	ErrNoCache = fault.ErrNoCache

	// ErrExists means that the name is taken.
	ErrExists = fault.ErrExists

	// ErrInvalid means a bad argument, or settings that cannot work together.
	ErrInvalid = fault.ErrInvalid

	// ErrTooLarge means that a key or a value is more than the cache can hold.
	ErrTooLarge = fault.ErrTooLarge

	// ErrDeadlock means that user code would wait for its own key, or for one
	// whose holder is waiting for it.
	ErrDeadlock = fault.ErrDeadlock
)

// The kinds of [Error] that say which component failed. The error also wraps
// that component's own.
var (
	ErrLoader    = fault.ErrLoader
	ErrWriter    = fault.ErrWriter
	ErrProcessor = fault.ErrProcessor // or Options.Equal
	ErrExpiry    = fault.ErrExpiry
	ErrWeigher   = fault.ErrWeigher
	ErrCodec     = fault.ErrCodec
	ErrStore     = fault.ErrStore

	// ErrListener is the one kind that does not fail an operation: the change
	// stands, and the other results are valid.
	ErrListener = fault.ErrListener
)

// An Error is a failure in a cache. A call that ends because its context did
// returns the context's error instead, for each key if it has several. One that
// has nothing to wait for succeeds even if its context has ended.
type Error struct {
	Cache string
	Kind  error // one of this package's Err variables, or errors.ErrUnsupported
	Err   error // the cause, or nil if Kind says it all
}

func init() { fault.Use[Error]() }

// Error returns the cache, the kind and the cause.
func (e *Error) Error() string { return (*fault.Error)(e).Error() }

// Unwrap returns the kind and the cause.
func (e *Error) Unwrap() []error { return (*fault.Error)(e).Unwrap() }

// A PanicError is a panic in user code or in a provider. Its field Value is
// what was passed to panic, and Stack is the stack at that moment.
type PanicError = panics.Error

// A BulkError is the error of an operation on many keys. It tells the keys that
// failed, each with its [Error], from those that succeeded.
type BulkError[K comparable] = writers.BulkError[K]

var errManagerClosed = fmt.Errorf("cache manager: %w", ErrClosed)

func invalid(cache, format string, args ...any) error {
	return fault.Cache(cache).Invalid(format, args...)
}

// fail returns an error of the given kind, or nil if cause is.
func (c *engine) fail(kind, cause error) error { return c.x.Name.Fail(kind, cause) }

func (c *engine) errNilFunc() error { return c.x.Name.Invalid("the function is nil") }

// errorOf returns the error that a user gets for an operation on keys.
func (c *engine) errorOf(keys []store.Key, out fault.Outcomes) error {
	notices := errors.Join(out.Notices...)
	if out.Failed == nil {
		return notices
	}
	bulk := c.typing.bulkError(keys, out.Failed)
	if notices == nil {
		return bulk
	}
	return errors.Join(bulk, notices)
}
