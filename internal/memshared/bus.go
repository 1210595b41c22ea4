package memshared

import (
	"context"

	"github.com/larder-cache/larder/spi"
)

// Join makes the server an [spi.Bus]. While its feeds are cut, messages are lost without a word.
func (s *Server) Join(_ context.Context, cfg spi.Config, r spi.Receiver) (spi.Channel, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.channels == nil {
		s.channels = map[*channel]spi.Receiver{}
	}
	c := &channel{s, cfg.Name}
	s.channels[c] = r
	return c, nil
}

type channel struct {
	server *Server
	name   string
}

func (c *channel) Publish(ctx context.Context, message []byte) error {
	return c.server.call(ctx, func() error {
		for other, r := range c.server.channels {
			if other.name == c.name && !c.server.cut {
				r.Receive(message)
			}
		}
		return nil
	})
}

func (c *channel) Close() error {
	c.server.mu.Lock()
	defer c.server.mu.Unlock()
	delete(c.server.channels, c)
	return nil
}
