package tck

import (
	"context"
	"errors"
	"strings"
	"sync"

	"github.com/larder-cache/larder/spi"
)

// A broker is a server that only carries messages, as NATS is. Its flaw, if it has one, is the
// rule that its providers break.
type broker struct {
	flaw string
	life context.Context // ends what a flaw leaks

	mu       sync.Mutex
	channels map[*brokerChannel]bool
	resumed  chan struct{} // closed unless it is paused
	sent     int
}

// onBroker returns a provider on a new broker, with every option that suits it.
func onBroker(life context.Context, flaw string) configured {
	b := &broker{flaw: flaw, life: life, channels: map[*brokerChannel]bool{}}
	b.pause()()
	another := func() spi.Provider { return &brokerClient{b} }
	return configured{another(), []Option{WithAnother(another), WithPause(b.pause), func(s *suite) { s.busOnly = true }}}
}

func (b *broker) pause() (resume func()) {
	resumed := make(chan struct{})
	b.mu.Lock()
	defer b.mu.Unlock()
	b.resumed = resumed
	return func() { close(resumed) }
}

func (b *broker) await(ctx context.Context) error {
	b.mu.Lock()
	resumed := b.resumed
	b.mu.Unlock()
	select {
	case <-resumed:
	case <-ctx.Done():
	}
	return ctx.Err()
}

type brokerClient struct{ *broker }

func (*brokerClient) Traits() spi.Traits { return spi.Traits{} }

func (*brokerClient) Open(context.Context, spi.Config) (spi.Store, error) {
	return nil, errors.New("the broker stores nothing")
}

type brokerChannel struct {
	*brokerClient
	name     string
	receiver spi.Receiver
}

func (b *brokerClient) Join(ctx context.Context, cfg spi.Config, r spi.Receiver) (spi.Channel, error) {
	c := &brokerChannel{b, cfg.Name, r}
	switch b.flaw {
	case "waits in Join":
		if err := b.await(ctx); err != nil {
			return nil, err
		}
	case "cuts names short":
		c.name = c.name[:min(63, len(c.name))]
	case "leaks a goroutine":
		go func() { <-b.life.Done() }()
	case "keeps the context of Join":
		c.receiver = receiverUntil{r, ctx}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.channels[c] = true
	return c, nil
}

type receiverUntil struct {
	spi.Receiver
	ctx context.Context
}

func (r receiverUntil) Receive(message []byte) {
	if r.ctx.Err() == nil {
		r.Receiver.Receive(message)
	}
}

func (c *brokerChannel) Publish(ctx context.Context, message []byte) error {
	if c.flaw == "ignores the context" {
		ctx = context.WithoutCancel(ctx)
	}
	if err := c.await(ctx); err != nil {
		if c.flaw == "hides an error" {
			return nil
		}
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch c.sent++; {
	case c.flaw == "carries only text":
		message = []byte(strings.ToValidUTF8(string(message), "?"))
	case c.flaw == "takes too little" && len(message) > 4096, c.flaw == "drops in a burst" && c.sent%100 == 0:
		return nil
	case len(message) < 8000:
	case c.flaw == "refuses a large message":
		return errors.New("payload string too long")
	case c.flaw == "cuts a large message":
		message = message[:8000]
	default:
		return nil
	}
	for other := range c.channels {
		prefix, wild := strings.CutSuffix(other.name, "*")
		switch {
		case c.flaw == "has no echo" && other == c, c.flaw == "stays in its instance" && other.brokerClient != c.brokerClient:
		case other.name == c.name, c.flaw == "takes a name for a pattern" && wild && strings.HasPrefix(c.name, prefix):
			other.receiver.Receive(message)
		}
	}
	return nil
}

func (c *brokerChannel) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for other := range c.channels {
		shares := other.brokerClient == c.brokerClient && other.name == c.name
		if other == c && c.flaw != "does not unsubscribe" || shares && c.flaw == "unsubscribes the whole instance" {
			delete(c.channels, other)
		}
	}
	return nil
}

func busFaults(life context.Context) (faults []fault) {
	for _, f := range [][3]string{
		{"has no echo", "bus/everyone-hears", "never heard its own message"},
		{"keeps the context of Join", "bus/everyone-hears", "its context had ended"},
		{"stays in its instance", "bus/everyone-hears", "never came to channel 3 of 4"},
		{"stays in its instance", "bus/caches-keep-in-step", "its own messages and the other's"},
		{"carries only text", "bus/any-message", `"\xff'\\" never came`},
		{"takes too little", "bus/any-message", "(5000 bytes) never came"},
		{"drops in a burst", "bus/burst", "not told of a loss"},
		{"refuses a large message", "bus/large-message", "payload string too long"},
		{"refuses a large message", "bus/caches-and-the-longest-key", "the first with: payload string too long"},
		{"cuts a large message", "bus/large-message", "a part of it arrived"},
		{"takes a name for a pattern", "bus/names", `*" was given a message`},
		{"cuts names short", "bus/names", "was given a message"},
		{"does not unsubscribe", "bus/close", "a closed channel was given"},
		{"unsubscribes the whole instance", "bus/close", "after another channel of the name was closed"},
		{"leaks a goroutine", "bus/close-stops-goroutines", "outlive"},
		{"hides an error", "bus/ended-context", "its message never came"},
		{"waits in Join", "bus/server-is-away", "Join was still waiting"},
		{"ignores the context", "bus/server-is-away", "Publish was still waiting"},
	} {
		faults = append(faults, fault{"a bus that " + f[0], f[1], f[2], onBroker(life, f[0])})
	}
	return faults
}
