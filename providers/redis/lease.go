package redis

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/larder-cache/larder/spi"
)

// renewals is how often a lease is renewed in one lease time, so that a few
// attempts in a row can fail.
const renewals = 4

// restorePatience is how long the commit of a revoked fill lease waits for that to be restored:
// long enough for a conditional operation, and not for a slow processor.
const restorePatience = 40 * time.Millisecond

// A lease is held on the server by its token.
type lease struct {
	store *store
	key   string
	token string
}

func (s *store) Lease(ctx context.Context, key string, mode spi.LeaseMode) (spi.Lease, []byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, nil, err
	}
	all := s.client.leases
	l := &lease{store: s, key: s.space.key(key), token: all.newToken()}
	modeName := "write"
	if mode == spi.LeaseFill {
		modeName = "fill"
	}
	a, err := s.client.eval(ctx, newRequest(l.key, "lease", l.token, modeName, all.millis))
	if err != nil {
		all.abandon(l, err)
		return nil, nil, err
	}
	if !a.done {
		return nil, nil, spi.ErrLeased
	}
	s.holds.Add(1)
	all.add(l)
	return l, a.value, nil
}

func (l *lease) Commit(ctx context.Context, item spi.Item) error {
	held, err := l.end(ctx, newRequest(l.key, "commit", l.token).storing(item))
	if err == nil && !held {
		return spi.ErrLeaseLost
	}
	return err
}

func (l *lease) Release(ctx context.Context) error {
	_, err := l.end(ctx, l.release())
	return err
}

// Restore implements [spi.Restorer].
func (l *lease) Restore(ctx context.Context) error {
	_, err := l.end(ctx, newRequest(l.key, "restore", l.token))
	return err
}

func (l *lease) release() request { return newRequest(l.key, "release", l.token) }

func (l *lease) end(ctx context.Context, r request) (held bool, err error) {
	c := l.store.client
	if !c.leases.remove(l) {
		return false, nil
	}
	defer l.store.unhold()
	a, err := c.eval(ctx, r)
	for began := time.Now(); a.undecided && time.Since(began) < restorePatience && sleep(ctx, time.Millisecond); {
		a, err = c.eval(ctx, r)
	}
	if a.undecided {
		_, err = c.eval(ctx, l.release())
	}
	if err != nil {
		c.leases.abandon(l, err)
	}
	return a.done, err
}

// leases keeps the leases of a client alive, and cleans up after failed calls.
type leases struct {
	client   *client
	millis   string // the lease time
	owner    string
	serial   atomic.Uint64
	cleanups *lifetime
	cleaning chan struct{} // bounds the cleanups

	mu   sync.Mutex
	held map[*lease]struct{}
}

func newLeases(c *client) *leases {
	return &leases{
		client:   c,
		millis:   strconv.FormatInt(c.options.LeaseTime.Milliseconds(), 10),
		owner:    "+" + rand.Text(), // see entry.lua
		cleanups: newLifetime(),
		cleaning: make(chan struct{}, maxInFlight),
		held:     map[*lease]struct{}{},
	}
}

func (ls *leases) newToken() string { return ls.owner + strconv.FormatUint(ls.serial.Add(1), 36) }

func (ls *leases) add(l *lease) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.held[l] = struct{}{}
}

func (ls *leases) remove(l *lease) bool {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	_, ok := ls.held[l]
	delete(ls.held, l)
	return ok
}

// abandon makes one attempt to release a lease that a failed call may have
// left on the server. Otherwise, a caller that is cancelled at the wrong moment
// would lock its key for the whole lease time.
func (ls *leases) abandon(l *lease, cause error) {
	if errors.Is(cause, ErrUnavailable) {
		return
	}
	select {
	case ls.cleaning <- struct{}{}:
		ls.cleanups.spawn(func() {
			_, _ = ls.client.eval(context.Background(), l.release()) // Failing that, it runs out.
			<-ls.cleaning
		})
	default:
	}
}

// close waits for the cleanups, each of which has the time limit of a call.
func (ls *leases) close() {
	ls.cleanups.end()
	ls.cleanups.wait()
}

func (ls *leases) keepAlive() {
	life := ls.client.life
	for sleep(life.ctx, ls.client.options.LeaseTime/renewals) {
		// Batches go apart, and nothing waits for them: a silent node of a
		// cluster must not cost the leases on the other nodes.
		for batch := range slices.Chunk(ls.renewals(), batchSize) {
			life.spawn(func() {
				// The holder of a lease that is lost finds out when it commits.
				_ = ls.client.do(life.ctx, func(ctx context.Context, redis rueidis.Client) error {
					_, err := evalAll(ctx, redis, batch)
					return err
				})
			})
		}
	}
}

func (ls *leases) renewals() []request {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	requests := make([]request, 0, len(ls.held))
	for l := range ls.held {
		requests = append(requests, newRequest(l.key, "renew", l.token, ls.millis))
	}
	return requests
}
