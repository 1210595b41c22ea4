package waits

import (
	"context"
	"runtime"
	"slices"

	"github.com/larder-cache/larder/internal/panics"
)

// Nested reports whether the caller is user code that the cache has called, and
// so may hold something that others are waiting for: a key, a load, or an
// event's turn. It is the one answer to "may I wait?" wherever a cycle could not
// be seen, as in the wait for a listener, a sweep or a reload.
//
// It can walk the stack, so ask only when about to wait.
func Nested(ctx context.Context) bool {
	if t := From(ctx); t != nil && !t.unneeded.Load() {
		return true
	}
	return InListener(ctx)
}

// InListener reports whether the caller runs on behalf of a listener, of any
// cache. It looks for the [Mark] that a listener's context carries and then, since
// listeners often pass on another context, walks the stack.
func InListener(ctx context.Context) bool {
	return MarkOf(ctx) != nil || onStack(listenerPC)
}

type queueKey struct{}

// WithQueue returns a context for the work that a write-behind queue causes.
func WithQueue(ctx context.Context) context.Context { return context.WithValue(ctx, queueKey{}, true) }

// InQueue reports whether the caller does such work, going by its context or its stack.
func InQueue(ctx context.Context) bool { return ctx.Value(queueKey{}) != nil || onStack(queuePC) }

func onStack(pc uintptr) bool {
	var buf [64]uintptr
	for pcs := buf[:]; ; pcs = make([]uintptr, 4*len(pcs)) {
		n := runtime.Callers(2, pcs)
		if slices.Contains(pcs[:n], pc) {
			return true
		}
		if n < len(pcs) {
			return false
		}
	}
}

// AsListener calls user code, and returns its error or panic. Its frame is what
// InListener looks for, so it is neither generic nor inlined.
//
//go:noinline
func AsListener(f func() error) (err error) {
	defer panics.Catch(&err)
	return f()
}

// AsQueue is the same for [InQueue].
//
//go:noinline
func AsQueue(f func() error) (err error) {
	defer panics.Catch(&err)
	return f()
}

var listenerPC, queuePC = returnAddress(AsListener), returnAddress(AsQueue)

// returnAddress returns that of the call which as makes.
func returnAddress(as func(func() error) error) uintptr {
	var pc [1]uintptr
	_ = as(func() error {
		runtime.Callers(2, pc[:])
		return nil
	})
	return pc[0]
}

// A Mark is a listener's context. Only the outermost listener adds one, so it
// also tells which events stem from the same first event.
type Mark struct{ context.Context }

type markKey struct{}

// Value implements [context.Context].
func (m *Mark) Value(key any) any {
	if key == (markKey{}) {
		return m
	}
	return m.Context.Value(key)
}

// MarkOf returns the mark in ctx, or nil.
func MarkOf(ctx context.Context) *Mark {
	m, _ := ctx.Value(markKey{}).(*Mark)
	return m
}

// A Scope is a task and the context that names it, in one allocation.
type Scope struct {
	context.Context
	Task Task
}

// Open makes s the scope of a task that runs inside the one of ctx.
func (s *Scope) Open(ctx context.Context) { s.Context, s.Task.Parent = ctx, From(ctx) }

// Value implements [context.Context].
func (s *Scope) Value(key any) any {
	if key == (taskKey{}) {
		return &s.Task
	}
	return s.Context.Value(key)
}

// A Background is the context of a task that outlives its caller, and that no
// other task is blocked on from the start.
type Background struct {
	context.Context // which says when the task is to stop

	Caller context.Context // which gives its values, and nothing else
	Task   Task
}

// Value implements [context.Context].
func (b *Background) Value(key any) any {
	switch key.(type) {
	case taskKey:
		return &b.Task
	case markKey: // spares the allocation below
		return b.Caller.Value(key)
	}
	// Package context finds a context's cancellation by a key of its own. The answer
	// for that must not be the caller's.
	if value := context.WithoutCancel(b.Caller).Value(key); value != nil {
		return value
	}
	return b.Context.Value(key)
}
