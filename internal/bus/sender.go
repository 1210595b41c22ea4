package bus

import (
	"context"
	"time"

	"github.com/larder-cache/larder/internal/panics"
)

// The pauses between attempts, and between the heartbeats of a member that is not live.
const (
	firstPause   = 2 * time.Millisecond
	longestPause = 250 * time.Millisecond
)

// A sender publishes for a link.
type sender struct {
	*link
	changes []change      // taken from the outbox, and not yet sent
	taken   time.Duration // when they were
	number  uint64
	changed time.Duration // as in a message
}

// run returns the outcome of its last messages.
func (s *sender) run(ctx context.Context) error {
	timer := time.NewTimer(heartbeat)
	defer timer.Stop()
	var failing bool
	for pause := firstPause; ; {
		err := s.send(ctx)
		if err != nil {
			if s.settle(); !failing && ctx.Err() == nil {
				s.log.WarnContext(ctx, "publishing on the bus failed, and is being retried", "error", err)
			}
		}
		wait, wake := heartbeat, s.outbox.wake
		if failing = err != nil; failing {
			wake = nil
		}
		if failing || !s.live.Load() {
			wait, pause = pause, min(2*pause, longestPause)
		} else {
			pause = firstPause
		}

		timer.Reset(wait)
		select {
		case <-wake:
		case <-s.ping:
		case <-timer.C:
		case outcome := <-s.flushes:
			outcome <- s.flush(ctx)
		case <-s.leaving:
			return s.finish(ctx)
		}
	}
}

// send publishes what has gathered so far, or else a heartbeat.
func (s *sender) send(ctx context.Context) error {
	if len(s.changes) == 0 {
		s.changes = s.outbox.take()
		s.taken = s.now()
	}
	for {
		s.unsent.Store(int64(len(s.changes)))
		n := fit(s.changes)
		if err := s.publish(ctx, message{changes: s.changes[:n]}); err != nil || n == 0 {
			return err
		}
		if s.changes, s.number, s.changed = s.changes[n:], s.number+1, s.taken; len(s.changes) == 0 {
			s.changes = nil
			s.unsent.Store(0)
			return nil
		}
	}
}

func (s *sender) finish(ctx context.Context) error {
	for len(s.changes) > 0 || s.outbox.len() > 0 {
		if err := s.send(ctx); err != nil {
			return err
		}
	}
	return s.publish(ctx, message{goodbye: true})
}

func (s *sender) publish(ctx context.Context, m message) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	m.sender, m.number, m.sent, m.changed = s.id, s.number, s.now(), s.changed
	return panics.Isolate(func() error { return s.channel.Publish(ctx, m.encode()) })
}
