package delivery

import (
	"context"
	"runtime"
	"slices"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/waits"
)

// InListener reports whether the caller runs on behalf of a listener, of any
// hub. It looks for the mark that a listener's context carries and then, since
// listeners often pass on another context, walks the stack. So it is for
// callers that are about to wait.
func InListener(ctx context.Context) bool {
	if markOf(ctx) != nil {
		return true
	}
	var buf [64]uintptr
	for pcs := buf[:]; ; pcs = make([]uintptr, 4*len(pcs)) {
		n := runtime.Callers(2, pcs)
		if slices.Contains(pcs[:n], listenerPC) {
			return true
		}
		if n < len(pcs) {
			return false
		}
	}
}

// asListener calls user code, and returns its error or panic. Its frame is what
// InListener looks for, so it is neither generic nor inlined.
//
//go:noinline
func asListener(f func() error) (err error) {
	defer panics.Catch(&err)
	return f()
}

// listenerPC is the return address of the call in asListener.
var listenerPC = func() uintptr {
	var pc [1]uintptr
	_ = asListener(func() error {
		runtime.Callers(2, pc[:])
		return nil
	})
	return pc[0]
}()

// A mark is a listener's context. Only the outermost listener adds one, so it
// also tells which events stem from the same first event.
type mark struct{ context.Context }

type markKey struct{}

func (m *mark) Value(key any) any {
	if key == (markKey{}) {
		return m
	}
	return m.Context.Value(key)
}

func markOf(ctx context.Context) *mark {
	m, _ := ctx.Value(markKey{}).(*mark)
	return m
}

// detach keeps the values of ctx and drops its cancellation. It adds no layer
// that is not needed, because each event of a chain derives from the last.
func detach(ctx context.Context) context.Context {
	if ctx.Done() == nil {
		return ctx
	}
	return context.WithoutCancel(ctx)
}

// disown is detach for a listener that the operation is not waiting for, and
// which therefore may wait for what that holds.
func disown(ctx context.Context) context.Context {
	if waits.From(ctx) != nil {
		ctx = waits.With(ctx, nil)
	}
	return detach(ctx)
}
