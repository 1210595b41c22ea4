package tck

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/spi"
)

// A member is a channel, and what its receiver has been told.
type member struct {
	t       *trial
	name    string
	channel spi.Channel
	close   func()

	heard  set
	losses atomic.Int64
}

func (m *member) Receive(message []byte) { m.heard.add(string(message)) }
func (m *member) Lost()                  { m.losses.Add(1) }

// join opens a channel until the case ends, and waits until it hears.
func (t *trial) join(p spi.Provider, name string) *member {
	m := t.joinOnly(p, name)
	m.awaitEcho()
	return m
}

func (t *trial) joinOnly(p spi.Provider, name string) *member {
	m := &member{t: t, name: name}
	ctx, cancel := context.WithCancel(t.ctx)
	defer cancel() // the context covers the call, not the life of the channel
	var err error
	m.channel, err = p.(spi.Bus).Join(ctx, spi.Config{Name: name, Logger: discard}, m)
	t.check(err == nil && m.channel != nil, "Join of %s returned the channel %v and the error %v", show(name), m.channel, err)
	var once sync.Once
	m.close = func() { once.Do(func() { t.ok(m.channel.Close()) }) }
	t.cleanup(m.close)
	return m
}

func (t *trial) twoMembers() (a, b *member) {
	name := t.uniqueName()
	return t.join(t.provider, name), t.join(t.second, name)
}

// awaitEcho publishes until a message comes back, as a manager does before it trusts a channel.
func (m *member) awaitEcho() {
	echo := m.t.uniqueName()
	var err error
	m.t.check(m.t.within(m.t.patience, func() bool {
		err = m.channel.Publish(m.t.ctx, []byte(echo))
		return m.t.within(10*time.Millisecond, func() bool { return m.heard.has(echo) })
	}), "the channel %s never heard its own message after Join had returned and its context had ended; the last Publish gave the error %v", show(m.name), err)
}

func (m *member) publish(message string) {
	sent := []byte(message)
	err := m.channel.Publish(m.t.ctx, sent)
	m.t.check(err == nil, "Publish of %s failed: %v", show(message), err)
	m.t.check(bytes.Equal(sent, []byte(message)), "Publish changed its message")
}

// reaches checks that messages arrive at each of the members. After a loss that is reported, it
// sends the missing ones again.
func (m *member) reaches(members []*member, messages ...string) {
	losses := func() (n int64) {
		for _, other := range members {
			n += other.losses.Load()
		}
		return n
	}
	var lacking int // one of the members that lack the first of the messages
	sentAt := int64(-1)
	arrived := m.t.within(m.t.patience, func() bool {
		if now := losses(); now != sentAt {
			sentAt = now
			for _, message := range messages {
				m.publish(message)
			}
		}
		for len(messages) > 0 {
			if lacking = slices.IndexFunc(members, func(other *member) bool { return !other.heard.has(messages[0]) }); lacking >= 0 {
				return false
			}
			messages = messages[1:]
		}
		return true
	})
	if !arrived {
		m.t.fatalf("the message %s never came to channel %d of %d, whose receiver was not told of a loss", show(messages[0]), lacking+1, len(members))
	}
}
