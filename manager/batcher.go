package manager

import (
	"context"
	"sync"
	"time"
)

// A batcher gathers the flights of single misses into bulk loads. It waits in
// real time, whatever the manager's clock: its callers are blocked.
type batcher struct {
	mu   sync.Mutex
	open *batch // or nil
}

type batch struct {
	flights []*flight
	timer   *time.Timer
	fly     func()
}

// add sees to it that f is flown. A batch has the context values of its first miss.
func (b *batcher) add(ctx context.Context, c *engine, s *setup, f *flight) {
	b.mu.Lock()
	defer b.mu.Unlock()

	if b.open == nil {
		next := new(batch)
		next.fly = func() { c.fly(ctx, s.source, next.flights...) }
		next.timer = time.AfterFunc(s.def.LoadBatch.Wait, func() { b.send(next) })
		b.open = next
	}
	if b.open.flights = append(b.open.flights, f); len(b.open.flights) >= s.def.LoadBatch.Size || c.Closed() {
		b.sendLocked()
	}
}

// send sends the open batch on its way, if it is which or which is nil.
func (b *batcher) send(which *batch) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.open != nil && (which == nil || which == b.open) {
		b.sendLocked()
	}
}

func (b *batcher) sendLocked() {
	b.open.timer.Stop()
	go b.open.fly()
	b.open = nil
}
