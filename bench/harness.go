package main

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"testing"
)

// errSkipped is how a harness reports a call of Skip.
var errSkipped = errors.New("skipped")

// A harness is as much of a testing.TB as package redistest uses, so that a
// program can start its servers.
type harness struct {
	testing.TB
	cleanups []func()
	err      error
}

// withHarness runs fn, and then the cleanups that it has asked for.
func withHarness(fn func(testing.TB) error) error {
	h, done := new(harness), make(chan struct{})
	go func() {
		defer close(done)
		defer func() {
			for _, cleanup := range slices.Backward(h.cleanups) {
				cleanup()
			}
		}()
		h.err = fn(h)
	}()
	<-done
	return h.err
}

func (h *harness) Helper()                           {}
func (h *harness) Cleanup(fn func())                 { h.cleanups = append(h.cleanups, fn) }
func (h *harness) Fatal(args ...any)                 { h.exit(errors.New(fmt.Sprint(args...))) }
func (h *harness) Fatalf(format string, args ...any) { h.exit(fmt.Errorf(format, args...)) }
func (h *harness) Skip(args ...any)                  { h.exit(fmt.Errorf("%w: %s", errSkipped, fmt.Sprint(args...))) }

func (h *harness) TempDir() string {
	dir, err := os.MkdirTemp("", "larder-bench")
	if err != nil {
		h.exit(err)
	}
	h.Cleanup(func() { _ = os.RemoveAll(dir) }) // A failure leaves only a temporary directory.
	return dir
}

func (h *harness) exit(err error) {
	h.err = err
	runtime.Goexit()
}
