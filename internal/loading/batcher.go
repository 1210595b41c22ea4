package loading

import (
	"context"
	"sync"
	"time"
)

// A batcher gathers the loads of single misses into batches. It waits in real time,
// whatever the manager's clock: its callers are blocked.
type batcher struct {
	mu   sync.Mutex
	open *gathering // or nil
}

// A gathering is a batch that has room for more.
type gathering struct {
	loads []*load
	timer *time.Timer
	start func()
}

// add sees to it that ld is started. A batch has the context values of its first miss.
func (b *batcher) add(ctx context.Context, l *Loader, s *Settings, ld *load) {
	b.mu.Lock()
	defer b.mu.Unlock()

	if b.open == nil {
		next := new(gathering)
		next.start = func() { l.start(ctx, s.Source, next.loads...) }
		next.timer = time.AfterFunc(s.BatchWait, func() { b.send(next) })
		b.open = next
	}
	if b.open.loads = append(b.open.loads, ld); len(b.open.loads) >= s.BatchSize || l.x.Closed() {
		b.sendLocked()
	}
}

// send starts the open batch, if it is which or which is nil.
func (b *batcher) send(which *gathering) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.open != nil && (which == nil || which == b.open) {
		b.sendLocked()
	}
}

func (b *batcher) sendLocked() {
	b.open.timer.Stop()
	b.open.start()
	b.open = nil
}
