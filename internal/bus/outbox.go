package bus

import (
	"maps"
	"slices"
	"strings"
	"sync"
)

// These bound an outbox. Past either, its changes give way to one of everything.
const (
	maxQueued      = 100_000
	maxQueuedBytes = 16 << 20
)

// An outbox has the changes that are waiting to be sent, each once. Their order does not
// matter, since each only drops.
type outbox struct {
	wake chan struct{} // has room for one signal

	mu      sync.Mutex
	changes map[change]struct{}
	bytes   int
}

func (o *outbox) add(c change) {
	o.mu.Lock()
	defer o.mu.Unlock()
	_, known := o.changes[c]
	_, all := o.changes[change{kind: everything}]
	switch {
	case known || all:
		return
	case c.kind == everything || len(o.changes) == maxQueued || o.bytes+len(c.text) > maxQueuedBytes:
		c, o.changes, o.bytes = change{kind: everything}, nil, 0
	}
	if o.changes == nil {
		o.changes = map[change]struct{}{}
	}
	c.text = strings.Clone(c.text) // which may be part of something large
	o.changes[c], o.bytes = struct{}{}, o.bytes+len(c.text)
	signal(o.wake)
}

func (o *outbox) take() []change {
	o.mu.Lock()
	changes := o.changes
	o.changes, o.bytes = nil, 0
	o.mu.Unlock()
	return slices.Collect(maps.Keys(changes))
}

func (o *outbox) len() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.changes)
}

func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
