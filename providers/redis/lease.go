package redis

import (
	"cmp"
	"context"
	"crypto/rand"
	"slices"
	"strconv"
	"strings"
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
	held  atomic.Bool // true from when it is granted until its holder starts to end it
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
	all.add(l) // before the server has it, or it could be taken for an orphan
	r := newRequest(l.key, "lease", l.token, modeName, all.millis)
	a, err := s.client.eval(ctx, r)
	if err == nil && !a.done && s.client.orphans.reclaim(ctx, l.key) {
		a, err = s.client.eval(ctx, r)
	}
	if err != nil || !a.done {
		all.remove(l)
		if err != nil && !unsent(err) {
			s.client.orphans.add(l)
		}
		return nil, nil, cmp.Or(err, spi.ErrLeased)
	}
	s.holds.Add(1)
	l.held.Store(true)
	return l, a.value, nil
}

func (l *lease) Commit(ctx context.Context, item spi.Item) error {
	held, err := l.end(ctx, newRequest(l.key, "commit", l.token).storing(item))
	l.store.wrote(l.key, item, err)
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
	if !l.held.Swap(false) {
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
	c.leases.remove(l)
	if err != nil {
		c.orphans.add(l)
	}
	return a.done, err
}

// leases knows the leases that a client's callers are taking, hold or are
// ending, and keeps them alive.
type leases struct {
	client *client
	millis string // the lease time
	owner  string // starts every token
	serial atomic.Uint64

	mu   sync.Mutex
	live map[string]*lease // by token
}

func newLeases(c *client) *leases {
	return &leases{
		client: c,
		millis: strconv.FormatInt(c.options.LeaseTime.Milliseconds(), 10),
		owner:  "+" + rand.Text(), // see entry.lua
		live:   map[string]*lease{},
	}
}

func (ls *leases) newToken() string { return ls.owner + strconv.FormatUint(ls.serial.Add(1), 36) }

func (ls *leases) add(l *lease) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.live[l.token] = l
}

func (ls *leases) remove(l *lease) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	delete(ls.live, l.token)
}

// isOrphan reports whether token is from this client, and no caller will end its lease.
func (ls *leases) isOrphan(token string) bool {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	return strings.HasPrefix(token, ls.owner) && ls.live[token] == nil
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
	requests := make([]request, 0, len(ls.live))
	for _, l := range ls.live {
		if l.held.Load() {
			requests = append(requests, newRequest(l.key, "renew", l.token, ls.millis))
		}
	}
	return requests
}
