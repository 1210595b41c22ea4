package redis

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"strings"
	"sync"

	"github.com/larder-cache/larder/spi"
)

func init() { spi.Register("redis", Provider{}) }

// Provider is the provider type that is registered as "redis". A manager
// configures an [Instance] from it for each entry of a file's providers section.
type Provider struct{}

var _ spi.Configurable = Provider{}

// Traits declares a shared store whose server owns its memory, and evicts
// without telling.
func (Provider) Traits() spi.Traits {
	return spi.Traits{Kind: spi.KindShared, Unbounded: true, SilentEvictions: true}
}

// Options returns an [*Options] that holds the defaults.
func (Provider) Options() any { return new(Options).withDefaults() }

// Configure is [New] for an [*Options].
func (Provider) Configure(options any) (spi.Provider, error) {
	o, ok := options.(*Options)
	if !ok || o == nil {
		return nil, fmt.Errorf("redis: the options must be a non-nil *redis.Options, not this %T", options)
	}
	instance, err := New(*o)
	if err != nil {
		return nil, err
	}
	return instance, nil
}

// Open opens a store with the default options and a client of its own.
func (Provider) Open(ctx context.Context, cfg spi.Config) (spi.Store, error) {
	instance, err := New(Options{})
	if err != nil {
		return nil, err
	}
	return instance.Open(ctx, cfg)
}

// An Instance is a provider for one Redis deployment. Its stores share a
// client, which lives from the opening of the first to the closing of the
// last. It is safe for concurrent use, and by several managers.
type Instance struct {
	options *Options
	tls     *tls.Config

	mu     sync.Mutex
	client *client // nil while users is zero
	users  int
	closed bool
}

// New checks the options and reads the TLS files. It connects to nothing.
func New(options Options) (*Instance, error) {
	if err := options.Validate(); err != nil {
		return nil, fmt.Errorf("redis: %w", err)
	}
	o := options.withDefaults()
	_ = o.applyURL() // Validate has seen it succeed.
	config, err := o.TLS.load()
	if err != nil {
		return nil, fmt.Errorf("redis: %w", err)
	}
	return &Instance{options: o, tls: config}, nil
}

// Traits is the same as [Provider.Traits].
func (*Instance) Traits() spi.Traits { return Provider{}.Traits() }

// Open returns an [spi.SharedStore]. It does not wait for the server, and
// succeeds while that is down. The store unwraps to a rueidis.Client, or to nil
// if no connection has been made yet; the instance closes that client.
func (in *Instance) Open(_ context.Context, cfg spi.Config) (spi.Store, error) {
	c, err := in.enter(cfg)
	if err != nil {
		return nil, err
	}
	return newStore(c, newKeyspace(in.options.KeyPrefix, cfg.Name), in.leave), nil
}

// enter returns the client for a store or a channel, which calls leave when it ends.
func (in *Instance) enter(cfg spi.Config) (*client, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	switch {
	case in.options == nil:
		return nil, fmt.Errorf("redis: cache %q: an Instance must come from New", cfg.Name)
	case in.closed:
		return nil, fmt.Errorf("redis: cache %q: %w", cfg.Name, errClosed)
	case in.client == nil:
		log := cmp.Or(cfg.Logger, slog.Default()).With("provider", in.String())
		in.client = newClient(in.options, in.tls, log)
	}
	in.users++
	return in.client, nil
}

func (in *Instance) leave() {
	in.mu.Lock()
	c := in.client
	in.users--
	last := in.users == 0
	if last {
		in.client = nil
	}
	in.mu.Unlock()
	if last {
		c.close()
	}
}

// Close closes the connections, and leaves the data. Stores that are still
// open fail from then on, and their leases run out. It can be repeated.
func (in *Instance) Close() error {
	in.mu.Lock()
	c := in.client
	in.closed = true
	in.mu.Unlock()
	if c != nil {
		c.close()
	}
	return nil
}

// String names the deployment. It holds no password.
func (in *Instance) String() string {
	if in.options == nil {
		return "redis"
	}
	name := "redis " + strings.Join(in.options.Addresses, ",")
	if in.options.Database != 0 {
		name += fmt.Sprint(" database ", in.options.Database)
	}
	if in.options.KeyPrefix != defaultKeyPrefix {
		name += " keyPrefix " + in.options.KeyPrefix
	}
	return name
}
