// Package panics turns panics in other people's code into errors.
package panics

import (
	"errors"
	"fmt"
	"runtime/debug"
)

// ErrGoexit is the failure of a function that called [runtime.Goexit].
var ErrGoexit = errors.New("the goroutine exited (runtime.Goexit)")

// Error is a recovered panic. Users have it as manager.PanicError, where apidiff
// does not look into it: its fields and methods can only grow.
type Error struct {
	Value any    // what was passed to panic
	Stack []byte // the stack of the goroutine that panicked
}

// Error returns the value and the stack.
func (e *Error) Error() string {
	return fmt.Sprintf("panic: %v\n\n%s", e.Value, e.Stack)
}

// Unwrap returns the value if it is an error.
func (e *Error) Unwrap() error {
	err, _ := e.Value.(error)
	return err
}

// Catch stores a panic in *err, and leaves that [Sound]. It works only as
// "defer panics.Catch(&err)".
func Catch(err *error) {
	if v := recover(); v != nil {
		*err = From(v)
	} else if *err != nil {
		*err = Sound(*err)
	}
}

// Sound returns err, or the panic that comes of looking into it, as with a nil
// pointer that was returned as an error. Its methods are other people's code too,
// and are called on goroutines where nothing would recover.
func Sound(err error) (sound error) {
	defer func() {
		if v := recover(); v != nil {
			sound = &Error{Value: fmt.Sprintf("in the methods of an error of type %T: %v", err, v), Stack: debug.Stack()}
		}
	}()
	_ = errors.Is(err, probeError{})
	_, _ = errors.AsType[probeError](err)
	return err
}

// A probeError matches nothing, so a search for it visits every cause.
type probeError struct{}

func (probeError) Error() string { return "probe" }

// From returns the error for what recover gave in a function that did not
// return. On a hot path, a flag and From are cheaper than Catch.
func From(recovered any) error {
	if recovered == nil {
		return ErrGoexit
	}
	return Sound(&Error{Value: recovered, Stack: debug.Stack()})
}

// Call returns the error or the panic of f. [runtime.Goexit] cannot be
// stopped, so the caller still defers its own clean-up.
func Call(f func() error) (err error) {
	defer Catch(&err)
	return f()
}

// Isolate is Call on a goroutine of its own, so that it returns even if f
// calls [runtime.Goexit].
func Isolate(f func() error) error {
	done := make(chan error, 1)
	go func() {
		err := ErrGoexit
		defer func() { done <- err }()
		err = Call(f)
	}()
	return <-done
}
