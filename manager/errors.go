package manager

import (
	"context"
	"errors"
	"fmt"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/writers"
)

// ErrNotFound is how a [Loader] says that there is no such key, and how a
// [Future] says so.
var ErrNotFound = errors.New("not found")

// The kinds of [Error] that come from the cache itself. Test for them with
// [errors.Is].
var (
	// ErrClosed means that the cache or its manager has been closed.
	ErrClosed = errors.New("closed")

	// ErrNoCache means that no cache is declared under the name.
	ErrNoCache = errors.New("not declared")

	// ErrExists means that the name is taken.
	ErrExists = errors.New("already exists")

	// ErrInvalid means a bad argument, or settings that cannot work together.
	ErrInvalid = store.ErrInvalid

	// ErrTooLarge means that a key or a value is more than the cache can hold.
	ErrTooLarge = store.ErrTooLarge

	// ErrDeadlock means that user code would wait for its own key, or for one
	// whose holder is waiting for it.
	ErrDeadlock = errors.New("deadlock")
)

// The kinds of [Error] that say which component failed. The error also wraps
// that component's own.
var (
	ErrLoader    = errors.New("loader failed")
	ErrWriter    = errors.New("writer failed")
	ErrProcessor = errors.New("processor failed") // or Options.Equal
	ErrExpiry    = errors.New("expiry policy failed")
	ErrWeigher   = store.ErrWeigher
	ErrCodec     = store.ErrCodec
	ErrStore     = errors.New("store failed")

	// ErrListener is the one kind that does not fail an operation: the change
	// stands, and the other results are valid.
	ErrListener = errors.New("listener failed")
)

// An Error is a failure in a cache. A call that ends because its context did
// returns the context's error instead, for each key if it has several. One that
// has nothing to wait for succeeds even if its context has ended.
type Error struct {
	Cache string
	Kind  error // one of this package's Err variables
	Err   error // the cause, or nil if Kind says it all
}

// Error returns the cache, the kind and the cause.
func (e *Error) Error() string {
	if e.Err == nil {
		return fmt.Sprintf("cache %q: %v", e.Cache, e.Kind)
	}
	return fmt.Sprintf("cache %q: %v: %v", e.Cache, e.Kind, e.Err)
}

// Unwrap returns the kind and the cause.
func (e *Error) Unwrap() []error {
	if e.Err == nil {
		return []error{e.Kind}
	}
	return []error{e.Kind, e.Err}
}

// A PanicError is a panic in user code or in a provider. Its field Value is
// what was passed to panic, and Stack is the stack at that moment.
type PanicError = panics.Error

// A BulkError is the error of an operation on many keys. It tells the keys that
// failed, each with its [Error], from those that succeeded.
type BulkError[K comparable] = writers.BulkError[K]

var errManagerClosed = fmt.Errorf("cache manager: %w", ErrClosed)

func invalid(cache, format string, args ...any) error {
	return &Error{cache, ErrInvalid, fmt.Errorf(format, args...)}
}

// fail returns an error of the given kind, or nil if cause is.
func (c *engine) fail(kind, cause error) error {
	if cause == nil {
		return nil
	}
	return &Error{c.name, kind, cause}
}

func (c *engine) errClosed() error { return &Error{Cache: c.name, Kind: ErrClosed} }

func (c *engine) errNilFunc() error { return invalid(c.name, "the function is nil") }

// storeError gives an error of the stack its kind, and counts it if it is the
// provider's.
func (c *engine) storeError(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, store.ErrNeedsOwner) { // which no user gets
		return err
	}
	if errors.Is(err, store.ErrClosed) || c.Closed() && errors.Is(err, context.Canceled) {
		return c.errClosed()
	}
	if known, ok := errors.AsType[*store.Error](err); ok {
		return c.fail(known.Kind, known.Err)
	}
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		return ctx.Err()
	}
	c.stats.add(countStoreFailures, 1)
	return c.fail(ErrStore, err)
}

// kindOf returns the kind of err itself, whatever the kinds of its causes.
func kindOf(err error) error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Kind
	}
	return nil
}

// outcomes gathers the errors of an operation on many keys.
type outcomes struct {
	bulk    BulkError[any]
	notices []error // listeners' errors, which fail no key
}

func (o *outcomes) add(key any, err error) {
	switch {
	case err == nil:
	case errors.Is(kindOf(err), ErrListener):
		o.notices = append(o.notices, err)
	default:
		if o.bulk.Failed == nil {
			o.bulk.Failed = map[any]error{}
		}
		o.bulk.Failed[key] = err
		return
	}
	o.bulk.Succeeded = append(o.bulk.Succeeded, key)
}

// errorOf returns the error that a user gets for o.
func (c *engine) errorOf(o *outcomes) error {
	if o.bulk.Failed == nil {
		return errors.Join(o.notices...)
	}
	bulk := c.typing.bulkError(&o.bulk)
	if o.notices == nil {
		return bulk
	}
	return errors.Join(bulk, errors.Join(o.notices...))
}
