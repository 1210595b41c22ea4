package listeners_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/larder-cache/larder/internal/delivery"
	"github.com/larder-cache/larder/listeners"
)

func TestNames(t *testing.T) {
	got := fmt.Sprint(listeners.Type(0), listeners.Created, listeners.Updated, listeners.Removed,
		listeners.Expired, listeners.Evicted, listeners.Type(6), listeners.Cause(-1), listeners.Cause(0),
		listeners.CauseSize, listeners.CauseCollected, listeners.CauseMemory, listeners.CauseStoreFailure, listeners.Cause(5))
	const want = "Type(0) Created Updated Removed Expired Evicted Type(6) Cause(-1) None Size Collected Memory StoreFailure Cause(5)"
	if got != want {
		t.Errorf("got %s\nwant %s", got, want)
	}
}

type zero struct{}

func (zero) Event() (int, bool) { return 0, true }

func TestRegistration(t *testing.T) {
	hub, gate := delivery.NewHub[int](nil), make(chan struct{})
	defer close(gate)
	s, err := hub.Subscribe(func(context.Context, int) error { <-gate; return nil },
		delivery.Options[int]{Async: true, QueueSize: 1, DropWhenFull: true})
	if err != nil {
		t.Fatal(err)
	}
	for range 3 {
		ticket := new(delivery.Ticket[int])
		hub.Post(ticket, 0, zero{})
		hub.Dispatch(t.Context(), ticket)
	}
	r := (*listeners.Registration)(s)
	if r.Dropped() == 0 || r.Dropped() != hub.Dropped() {
		t.Errorf("Dropped = %d, and the hub's %d", r.Dropped(), hub.Dropped())
	}
	if err := r.Close(); err != nil || hub.Active() {
		t.Errorf("Close = %v, and active = %v", err, hub.Active())
	}
	for _, r := range []*listeners.Registration{nil, {}} {
		if r.Close() != nil || r.Dropped() != 0 {
			t.Error("an empty registration is not inert")
		}
	}
}
