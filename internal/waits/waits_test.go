package waits_test

import (
	"errors"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/larder-cache/larder/internal/waits"
)

func heldBy(task *waits.Task) *waits.Holder {
	h := new(waits.Holder)
	h.Store(task)
	return h
}

func mayWait(t *testing.T, task *waits.Task, h *waits.Holder) (done func()) {
	t.Helper()
	done, err := task.Await(h)
	if err != nil {
		t.Fatalf("Await: %v", err)
	}
	return done
}

func mayNotWait(t *testing.T, task *waits.Task, h *waits.Holder) {
	t.Helper()
	if _, err := task.Await(h); !errors.Is(err, waits.ErrCycle) {
		t.Fatalf("Await gave %v, want ErrCycle", err)
	}
}

func TestFromSkipsEndedTasks(t *testing.T) {
	outer := new(waits.Task)
	inner := &waits.Task{Parent: outer}
	ctx := waits.With(t.Context(), inner)
	for _, want := range []*waits.Task{inner, outer} {
		if waits.From(ctx) != want {
			t.Fatal("From did not give the innermost task that is running")
		}
		want.End()
	}
	if waits.From(ctx) != nil || waits.From(t.Context()) != nil {
		t.Error("From gave a task where none is running")
	}
}

func TestATaskCannotWaitForItselfOrItsParent(t *testing.T) {
	outer := new(waits.Task)
	inner := &waits.Task{Parent: outer}
	mayNotWait(t, outer, heldBy(outer))
	mayNotWait(t, inner, heldBy(outer))
	mayWait(t, outer, heldBy(inner))()
	mayWait(t, outer, heldBy(nil))()
	mayWait(t, nil, heldBy(outer))()
}

func TestACycleIsRefusedOnlyWhileItWouldClose(t *testing.T) {
	for name, open := range map[string]func(b *waits.Task, ofB *waits.Holder, done func()){
		"the wait ends":           func(_ *waits.Task, _ *waits.Holder, done func()) { done() },
		"the holder ends":         func(b *waits.Task, _ *waits.Holder, _ func()) { b.End() },
		"the resource is retaken": func(_ *waits.Task, ofB *waits.Holder, _ func()) { ofB.Store(new(waits.Task)) },
	} {
		t.Run(name, func(t *testing.T) {
			a, b, c := new(waits.Task), new(waits.Task), new(waits.Task)
			ofB := heldBy(b)
			done := mayWait(t, &waits.Task{Parent: a}, ofB) // which holds up a too
			mayWait(t, b, heldBy(c))
			mayNotWait(t, c, heldBy(a))
			open(b, ofB, done)
			mayWait(t, c, heldBy(a))
		})
	}
}

func TestTwoWaitsForOneResourceEndSeparately(t *testing.T) {
	a, b := new(waits.Task), new(waits.Task)
	ofB := heldBy(b)
	first, second := mayWait(t, a, ofB), mayWait(t, a, ofB)
	first()
	mayNotWait(t, b, heldBy(a))
	second()
	mayWait(t, b, heldBy(a))
}

func TestARingThatFormsAtOnceIsRefusedOnce(t *testing.T) {
	tasks := make([]waits.Task, 16)
	var refused atomic.Int32
	var wg sync.WaitGroup
	for i := range tasks {
		wg.Go(func() {
			if _, err := tasks[i].Await(heldBy(&tasks[(i+1)%len(tasks)])); err != nil {
				refused.Add(1)
			}
		})
	}
	wg.Wait()
	if got := refused.Load(); got != 1 {
		t.Errorf("%d waits were refused, want 1", got)
	}
}
