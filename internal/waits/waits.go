// Package waits finds the waits that would never end. User code is given a
// context that names the task it runs in; when that code comes back and has to
// wait, its task is known, and a cycle is refused before it closes.
package waits

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
)

// ErrCycle is the answer to a wait that only the waiter could end.
var ErrCycle = errors.New("waiting would never end")

// graph guards every Task.awaited, and the waits in it. Only waits inside user code
// take it.
var graph sync.Mutex

// A Task is work that others can wait for. The zero value is ready.
type Task struct {
	// Parent is the task that is blocked until this one ends, or nil.
	Parent *Task

	ended    atomic.Bool
	unneeded atomic.Bool
	awaited  *[]*wait // nil until it first waits, which few tasks do
}

// A wait is one task's wait for a resource.
type wait struct {
	holder *Holder       // nil once the wait is waived
	waived chan struct{} // nil unless the waiter can do without the resource
}

// A Holder names the task that holds a resource at present.
type Holder = atomic.Pointer[Task]

type taskKey struct{}

// With returns a context for the user code that t runs.
func With(ctx context.Context, t *Task) context.Context {
	return context.WithValue(ctx, taskKey{}, t)
}

// From returns the innermost task of ctx that has not ended, or nil.
func From(ctx context.Context) *Task {
	t, _ := ctx.Value(taskKey{}).(*Task)
	for t != nil && t.ended.Load() {
		t = t.Parent
	}
	return t
}

// End says that t holds nothing any more.
func (t *Task) End() { t.ended.Store(true) }

// Unneeded says that no listener can be waiting for t, through anything that waits
// for it. From then on t is not [Nested], though it is still a task.
func (t *Task) Unneeded() { t.unneeded.Store(true) }

// Within reports whether t is other, or runs inside it. t can be nil.
func (t *Task) Within(other *Task) bool {
	for ; t != nil; t = t.Parent {
		if t == other {
			return true
		}
	}
	return false
}

// Await records that t, and so each task around it, waits for the resource h,
// until done is called. A nil task holds nothing, so it can always wait.
func (t *Task) Await(h *Holder) (done func(), err error) {
	if t == nil {
		return func() {}, nil
	}
	return t.await(&wait{holder: h})
}

// AwaitUnlessNeeded is Await for a wait that t can give up. waived is closed as
// soon as the holder of h cannot go on until t does, and nobody gets ErrCycle.
func (t *Task) AwaitUnlessNeeded(h *Holder) (waived <-chan struct{}, done func()) {
	if t == nil {
		return nil, func() {}
	}
	w := &wait{h, make(chan struct{})}
	done, err := t.await(w)
	if err != nil {
		close(w.waived)
		done = func() {}
	}
	return w.waived, done
}

func (t *Task) await(w *wait) (done func(), err error) {
	graph.Lock()
	defer graph.Unlock()

	if t.neededBy(w.holder, map[*Task]bool{}) {
		return nil, ErrCycle
	}
	for a := t; a != nil; a = a.Parent {
		a.awaited = new(append(a.waitsLocked(), w))
	}
	return func() {
		graph.Lock()
		defer graph.Unlock()
		for a := t; a != nil; a = a.Parent {
			i := slices.Index(*a.awaited, w)
			*a.awaited = slices.Delete(*a.awaited, i, i+1)
		}
	}, nil
}

func (t *Task) waitsLocked() []*wait {
	if t.awaited == nil {
		return nil
	}
	return *t.awaited
}

// neededBy reports whether the holder of h cannot go on until t does. On the way
// it waives the waits that would otherwise close that cycle.
func (t *Task) neededBy(h *Holder, known map[*Task]bool) bool {
	holder := h.Load()
	if holder == nil || holder.ended.Load() {
		return false
	}
	if needed, seen := known[holder]; seen {
		return needed
	}
	known[holder] = false
	known[holder] = t.Within(holder) || slices.ContainsFunc(holder.waitsLocked(), func(w *wait) bool {
		if w.holder == nil || !t.neededBy(w.holder, known) {
			return false
		}
		if w.waived != nil {
			w.holder = nil
			close(w.waived)
		}
		return w.waived == nil
	})
	return known[holder]
}
