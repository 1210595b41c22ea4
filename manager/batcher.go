package manager

import (
	"context"
	"sync"
	"time"
)

// A batcher gathers the flights of single misses into bulk loads. It waits in
// real time, whatever the manager's clock: its callers are blocked.
type batcher[K comparable, V any] struct {
	mu   sync.Mutex
	open *batch[K, V] // or nil
}

type batch[K comparable, V any] struct {
	flights []*flight[K, V]
	timer   *time.Timer
	fly     func()
}

// add sees to it that f is flown. A batch has the context values of its first miss.
func (b *batcher[K, V]) add(ctx context.Context, c *Cache[K, V], s *setup[K, V], f *flight[K, V]) {
	b.mu.Lock()
	defer b.mu.Unlock()

	if b.open == nil {
		next := new(batch[K, V])
		next.fly = func() { c.fly(ctx, s.source, next.flights...) }
		next.timer = time.AfterFunc(s.def.LoadBatch.Wait, func() { b.send(next) })
		b.open = next
	}
	if b.open.flights = append(b.open.flights, f); len(b.open.flights) >= s.def.LoadBatch.Size || c.Closed() {
		b.sendLocked()
	}
}

// send sends the open batch on its way, if it is which or which is nil.
func (b *batcher[K, V]) send(which *batch[K, V]) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.open != nil && (which == nil || which == b.open) {
		b.sendLocked()
	}
}

func (b *batcher[K, V]) sendLocked() {
	b.open.timer.Stop()
	go b.open.fly()
	b.open = nil
}
