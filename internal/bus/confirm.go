package bus

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/spi"
)

// This file is for those who have to know that the bus works, and can wait to find out.

// probeSuffix makes the name of a channel that no cache listens to.
const probeSuffix = "\x1fping"

var (
	errUnheard = errors.New("messages are taken, and do not come back")
	errLeft    = errors.New("the cache has left the bus")
)

// Flush publishes what is waiting, or else a heartbeat. It fails if the bus does not take that, or
// is not known to carry it. The changes are then tried again, as any others are.
func (m *Member) Flush(ctx context.Context) error {
	l := m.link.Load()
	if l == nil {
		return errLeft
	}
	outcome := make(chan error, 1)
	select {
	case l.flushes <- outcome:
	case <-l.leaving:
		return errLeft
	case <-ctx.Done():
		return ctx.Err()
	}
	select {
	case err := <-outcome:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *sender) flush(ctx context.Context) (err error) {
	if len(s.changes) > 0 { // are left from a failure, and keep send from the outbox
		err = s.send(ctx)
	}
	if err == nil {
		err = s.send(ctx)
	}
	if err == nil && !s.live.Load() {
		return errUnheard
	}
	return err
}

// Probe checks that a bus carries a message, for a cache that has no member. It takes a channel
// apart: on the cache's own, its silence afterwards would empty the others' caches.
func Probe(ctx context.Context, bus spi.Bus, cfg spi.Config) (err error) {
	defer panics.Catch(&err)
	e := echo{[]byte(rand.Text()), make(chan struct{}, 1)}
	cfg.Name += probeSuffix
	channel, err := bus.Join(ctx, cfg, e)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, channel.Close()) }()

	// A channel need not hear its first messages.
	for pause, waited := firstPause, time.Duration(0); waited < patience; pause = min(2*pause, longestPause) {
		if err := channel.Publish(ctx, e.message); err != nil {
			return err
		}
		select {
		case <-e.heard:
			return nil
		case <-time.After(pause):
			waited += pause
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return errUnheard
}

// An echo is an [spi.Receiver] that waits for one message.
type echo struct {
	message []byte
	heard   chan struct{}
}

func (e echo) Receive(message []byte) {
	if bytes.Equal(message, e.message) {
		signal(e.heard)
	}
}

func (echo) Lost() {}
