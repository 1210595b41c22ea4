// Package fault has the errors of a cache. Package manager exports them, and
// documents each.
package fault

import (
	"errors"
	"fmt"
)

// ErrNotFound is how a source says that there is no such key.
var ErrNotFound = errors.New("not found")

// The kinds of [Error].
var (
	ErrClosed    = errors.New("closed")
	ErrNoCache   = errors.New("not declared")
	ErrExists    = errors.New("already exists")
	ErrInvalid   = errors.New("invalid")
	ErrTooLarge  = errors.New("too large")
	ErrDeadlock  = errors.New("deadlock")
	ErrLoader    = errors.New("loader failed")
	ErrWriter    = errors.New("writer failed")
	ErrProcessor = errors.New("processor failed")
	ErrExpiry    = errors.New("expiry policy failed")
	ErrWeigher   = errors.New("weigher failed")
	ErrCodec     = errors.New("codec failed")
	ErrStore     = errors.New("store failed")
	ErrListener  = errors.New("listener failed")
)

// An Error is a failure in a cache.
type Error struct {
	Cache string
	Kind  error // one of this package's Err variables, or errors.ErrUnsupported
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

// The type that users know is declared in package manager, which imports this one.
var (
	build  = buildAs[Error]
	kindOf = kindAs[Error]
)

type fields = struct {
	Cache     string
	Kind, Err error
}

type pointer[E any] interface {
	*E
	error
}

// Use makes *E the type of this package's errors, in place of *Error. It is for an init function.
func Use[E ~fields, P pointer[E]]() { build, kindOf = buildAs[E, P], kindAs[E, P] }

func buildAs[E ~fields, P pointer[E]](f fields) error { return P(new(E(f))) }

func kindAs[E ~fields, P pointer[E]](err error) error {
	if e, ok := errors.AsType[P](err); ok {
		return fields(*e).Kind
	}
	return nil
}

// Cache is the name of a cache, and makes its errors.
type Cache string

// Fail returns an error of the given kind, or nil if cause is.
func (c Cache) Fail(kind, cause error) error {
	if cause == nil {
		return nil
	}
	return build(fields{string(c), kind, cause})
}

// Invalid returns an error of the kind ErrInvalid.
func (c Cache) Invalid(format string, args ...any) error {
	return c.Fail(ErrInvalid, fmt.Errorf(format, args...))
}

// Closed returns an error of the kind ErrClosed.
func (c Cache) Closed() error { return build(fields{Cache: string(c), Kind: ErrClosed}) }

// Is reports whether err itself is of the kind, whatever the kinds of its causes.
func Is(err, kind error) bool { return errors.Is(kindOf(err), kind) }

// Succeeded reports whether an operation that returned err has taken effect.
func Succeeded(err error) bool { return err == nil || Is(err, ErrListener) }

// Absent reports whether err is ErrNotFound itself, which is how a load says that
// there is no such key. A failure can wrap that too.
func Absent(err error) bool { return err == ErrNotFound } //nolint:errorlint // as above
