package redis

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/redis/rueidis"

	"github.com/larder-cache/larder/spi"
)

// The bus is Pub/Sub on two connections, which a [watcher] of its own keeps. In a cluster every
// process takes the same master, and the nodes pass messages on while they disagree about that.
// The first connection publishes, which keeps a process's messages in order, and the second subscribes.
// One cannot do both: Valkey 9.1 garbles the stream of a client that hears its own message of
// 16 KiB or more, and rueidis then panics.

var _, _ spi.Bus = Provider{}, (*Instance)(nil)

// Join joins a channel with the default options and a client of its own.
func (Provider) Join(ctx context.Context, cfg spi.Config, r spi.Receiver) (spi.Channel, error) {
	instance, err := New(Options{})
	if err != nil {
		return nil, err
	}
	return instance.Join(ctx, cfg, r)
}

// Join implements [spi.Bus]. It does not wait for the server, and succeeds while that is down.
func (in *Instance) Join(_ context.Context, cfg spi.Config, r spi.Receiver) (spi.Channel, error) {
	c, err := in.enter(cfg)
	if err != nil {
		return nil, err
	}
	// Channels belong to no database. This name is a stored format, as a keyspace is.
	name := strings.TrimSuffix(string(newKeyspace(in.options.KeyPrefix, cfg.Name)), keyspaceEnd) + "!bus" + strconv.Itoa(in.options.Database)
	sub := c.relay.add(keyspace(name), messageFeed{r})
	return &channel{c, sub, sync.OnceFunc(func() {
		c.relay.remove(sub)
		in.leave()
	})}, nil
}

// messageFeed takes the messages of a channel as a feed takes keys.
type messageFeed struct {
	spi.Receiver
}

func (messageFeed) Live()                    {}
func (f messageFeed) Broken()                { f.Lost() }
func (f messageFeed) Changed(message string) { f.Receive([]byte(message)) }

type channel struct {
	client *client
	sub    *subscription
	leave  func()
}

func (ch *channel) Publish(ctx context.Context, message []byte) error {
	c := ch.client
	if err := ctx.Err(); err != nil {
		return err
	}
	limited, cancel := context.WithTimeout(ctx, c.options.patience())
	defer cancel()
	link, err := c.relay.linkOf(limited, ch.sub)
	if err == nil {
		err = link.Do(limited, link.B().Publish().Channel(string(ch.sub.space)).Message(rueidis.BinaryString(message)).Build()).Error()
	}
	if err != nil {
		return fmt.Errorf("redis: %w", c.redact(err))
	}
	return nil
}

func (ch *channel) Close() error {
	ch.leave()
	return nil
}

// linkOf returns the connection to publish on while sub is live. It waits only while none has failed.
func (w *watcher) linkOf(ctx context.Context, sub *subscription) (rueidis.Client, error) {
	for {
		w.mu.Lock()
		link, failure, news := sub.link, w.failure, w.news
		w.mu.Unlock()
		switch {
		case link != nil:
			return link, nil
		case failure != nil:
			return nil, unavailable(failure)
		}
		select {
		case <-news:
		case <-w.client.life.ctx.Done():
			return nil, errClosed
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// firstTwice is [topic.masters] for the bus.
func firstTwice(all []string) []string { return slices.Repeat(all[:min(len(all), 1)], 2) }

// subscribe is [topic.follow] for the bus.
func subscribe(ctx context.Context, s *session, link rueidis.Client, channels []keyspace) error {
	if link == s.links[0] { // which publishes
		return nil
	}
	for _, name := range channels {
		confirmed := make(chan struct{}, 1)
		hooked := rueidis.WithOnSubscriptionHook(s.ctx, func(rueidis.PubSubSubscription) { signal(confirmed) })
		s.running.Go(func() {
			s.end(link.Receive(hooked, link.B().Subscribe().Channel(string(name)).Build(), func(m rueidis.PubSubMessage) {
				s.watcher.tell(name, m.Message)
			}))
		})
		select {
		case <-confirmed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
