package manager

import (
	"sync"
	"time"
)

// A throttle lets each message through at most once a second.
type throttle struct {
	mu   sync.Mutex
	last map[string]time.Time
}

func (t *throttle) allow(message string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()

	now := time.Now()
	if now.Sub(t.last[message]) < time.Second {
		return false
	}
	if t.last == nil {
		t.last = map[string]time.Time{}
	}
	t.last[message] = now
	return true
}
