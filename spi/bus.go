package spi

import "context"

// A Bus is a provider that carries messages between processes, so that a cache can name it
// under invalidation.via. If it is a [Configurable], what it configures is a Bus too.
//
// A bus only carries. The manager numbers its messages, repeats those that fail and sends
// heartbeats, so one that is lost, doubled or out of order costs the caches their entries, and
// never their correctness. A bus that stores nothing can fail every call of Open.
type Bus interface {
	// Join opens the channel that is called [Config.Name], and gives r its messages from soon
	// afterwards until it is closed. It does not wait for the server, or fail if that is
	// away. The context covers the call, not the life of the channel.
	Join(ctx context.Context, cfg Config, r Receiver) (Channel, error)
}

// A Channel is one cache's connection to a [Bus]. The manager calls it from one goroutine at
// a time.
type Channel interface {
	// Publish sends a message to every open channel of the same name, this one too. It heeds
	// ctx. Nobody changes the message afterwards.
	//
	// A message is any bytes, and has more than 5,000 only for the sake of a key that long. One
	// that is too large for the server is to be dropped without an error, or it would be
	// repeated for ever.
	Publish(ctx context.Context, message []byte) error

	// Close leaves the channel. No call of its receiver starts afterwards.
	Close() error
}

// A Receiver takes the messages of a [Channel]. Its methods are quick, do not call the
// channel, and may be called from any goroutine.
type Receiver interface {
	// Receive takes a message, which it does not change or keep.
	Receive(message []byte)

	// Lost says that messages may have been missed, as when the connection has closed.
	// Without it, the manager takes a few seconds to notice.
	Lost()
}
