package store

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/clock"
)

// An alarm has a time before which none of a leaf's timers runs out, so that a cache with
// nothing due is not swept. The zero alarm is due.
type alarm struct {
	at        atomic.Int64
	resetting sync.Mutex
}

// note follows the filing of a timer.
func (a *alarm) note(deadline int64) {
	for at := a.at.Load(); deadline < at && !a.at.CompareAndSwap(at, deadline); {
		at = a.at.Load()
	}
}

// reset sets a anew, by noteAll, which notes the earliest timer of each shard.
func (a *alarm) reset(noteAll func()) {
	a.resetting.Lock()
	defer a.resetting.Unlock()
	a.at.Store(clock.Never)
	noteAll()
}

func (t *timers) resetAlarm() {
	t.alarm.reset(func() {
		t.each(func(s *timerShard) bool {
			s.mu.Lock()
			defer s.mu.Unlock()
			t.alarm.note(s.wheel.Earliest())
			return true
		})
	})
}

func (l *localBytes) resetAlarm() {
	l.alarm.reset(func() {
		shards := l.shards.Load()
		for i := 0; shards != nil && i < len(shards); i++ {
			shards[i].mu.Lock()
			l.alarm.note(shards[i].index.Earliest())
			shards[i].mu.Unlock()
		}
	})
}

// Idle reports whether [Stack.Due] would find nothing to do, and no removal is pending.
func (s *Stack) Idle() bool {
	st := s.state.Load()
	if st.near != nil && (st.near.failed.Load() || slices.ContainsFunc(st.near.leaves, st.due)) {
		return false
	}
	return !st.due(st.authority) && !s.Hiding()
}

func (st *state) due(l leaf) bool {
	at := clock.Never
	switch l := l.(type) {
	case *Objects:
		at = l.timers.alarm.at.Load()
	case *localBytes:
		at = l.alarm.at.Load()
	case *moving:
		return true
	}
	return at != clock.Never && at <= st.clock.Now()
}
