package redis_test

import (
	"strings"
	"testing"

	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/spi"
)

type deafReceiver struct{}

func (deafReceiver) Receive([]byte) {}
func (deafReceiver) Lost()          {}

// Only some servers garble what a client publishes to itself, so this looks at the connections.
func TestTheBusDoesNotPublishWhereItSubscribes(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	channel, err := spi.Provider(newInstance(t, at(server.Addr))).(spi.Bus).Join(t.Context(), spi.Config{Name: "c", Logger: quiet}, deafReceiver{})
	check(t, err)
	defer func() { check(t, channel.Close()) }()
	var publisher string
	redistest.Eventually(t, "a connection whose last command is PUBLISH", func() bool {
		check(t, channel.Publish(t.Context(), make([]byte, 20<<10)))
		for publisher = range strings.Lines(server.Text("CLIENT", "LIST")) {
			if strings.Contains(publisher, " cmd=publish ") {
				return true
			}
		}
		return false
	})
	if !strings.Contains(publisher, " sub=0 ") {
		t.Errorf("the publisher has subscribed: %s", publisher)
	}
}
