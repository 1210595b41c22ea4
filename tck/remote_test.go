package tck

import (
	"bytes"
	"context"
	"errors"
	"math"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/spi"
)

// This file is a provider over a server like memcached, which has only a read and a conditional
// write of one key, and cannot list them. Each flaw is a mistake that such a provider can make.

// A server holds rows, and takes real time seriously.
type server struct {
	flaw      string
	leaseTime time.Duration

	mu      sync.Mutex
	rows    map[rowKey]serverRow
	version int64
	resumed chan struct{} // nil unless it is paused
}

// A rowKey names an entry, or the row that counts the Clears of a store.
type rowKey struct {
	name, key string
	isCount   bool
}

type serverRow struct {
	version int64 // zero if there is no such row
	clears  int64 // the store's count when the row was written
	value   []byte
	expires time.Time // zero for never

	holder    *remoteLease
	leaseEnds time.Time
	void      bool // the holder's commit counts as having come before a Clear
}

// onServer returns a provider on a new server, with every option that suits it.
func onServer(flaw string, leaseTime time.Duration) configured {
	s := &server{flaw: flaw, leaseTime: leaseTime, rows: map[rowKey]serverRow{}}
	another := func() spi.Provider { return &client{server: s, closed: make(chan struct{})} }
	return configured{another(), []Option{WithAnother(another), WithDiscardDelay(time.Millisecond), WithLeaseTime(leaseTime), WithPause(s.pause)}}
}

func (s *server) pause() (resume func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.resumed = make(chan struct{})
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		close(s.resumed)
		s.resumed = nil
	}
}

// A client is one instance of the provider.
type client struct {
	*server
	closed chan struct{}

	lock   sync.Mutex   // for the flaw that trusts it
	busy   atomic.Int32 // connections
	counts sync.Map     // for the flaw that remembers them
}

func (*client) Traits() spi.Traits {
	return spi.Traits{Kind: spi.KindShared, Unbounded: true, SilentEvictions: true, Unlisted: true}
}

func (c *client) Open(_ context.Context, cfg spi.Config) (spi.Store, error) {
	return remoteStore{client: c, name: cfg.Name}, nil
}

func (c *client) Close() error {
	close(c.closed)
	return nil
}

// request runs f on the server.
func (c *client) request(ctx context.Context, f func()) error {
	defer c.busy.Add(-1)
	if c.busy.Add(1) > 8 && c.flaw == "runs out of connections" {
		return errNoConnection
	}
	runtime.Gosched() // the network
	c.mu.Lock()
	resumed := c.resumed
	c.mu.Unlock()
	if _, timed := ctx.Deadline(); c.flaw == "ignores the context" || c.flaw == "heeds only a deadline" && !timed {
		ctx = context.WithoutCancel(ctx)
	}
	if resumed != nil {
		select {
		case <-resumed:
		case <-ctx.Done():
		}
	}
	if err := ctx.Err(); err != nil {
		if c.flaw == "hides the context's error" {
			return errors.New("i/o timeout")
		}
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
	return nil
}

// change reads a row and writes what decide makes of it, unless that says no. It starts again if
// another write has come between.
func (c *client) change(ctx context.Context, at rowKey, decide func(*serverRow) bool) error {
	trusting := c.flaw == "locks in the process"
	if trusting {
		c.lock.Lock()
		defer c.lock.Unlock()
	}
	for done := false; !done; {
		r, err := c.read(ctx, at)
		if err != nil || !decide(&r) {
			return err
		}
		err = c.request(ctx, func() {
			if done = c.rows[at].version == r.version || trusting || r.version == 0 && c.flaw == "cannot lock an absent row"; done {
				c.version++
				r.version = c.version
				c.rows[at] = r
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// read returns a row without what time, or a Clear, has taken from it.
func (c *client) read(ctx context.Context, at rowKey) (r serverRow, err error) {
	var clears int64
	err = c.request(ctx, func() { r, clears = c.rows[at], c.rows[rowKey{name: at.name, isCount: true}].clears })
	if c.flaw == "remembers the count of Clears" && !at.isCount {
		first, _ := c.counts.LoadOrStore(at.name, clears)
		clears = first.(int64)
	}
	now := time.Now()
	if r.holder != nil && now.After(r.leaseEnds) && c.flaw != "never ends a lease" {
		if r.holder = nil; c.flaw == "loses the value with the lease" {
			r.value = nil
		}
	}
	if !r.expires.IsZero() && now.After(r.expires) && c.flaw != "never discards" {
		if r.value, r.expires = nil, (time.Time{}); c.flaw == "loses the lease with the value" {
			r.holder = nil
		}
	}
	if r.clears < clears {
		if r.holder != nil && r.holder.mode == spi.LeaseFill {
			r.holder = nil
		}
		r.void = r.holder != nil && r.holder.hadValue
		r.clears, r.value = clears, nil
	}
	return r, err
}

// write puts item in r, for the call of that name.
func (c *client) write(call string, r *serverRow, item spi.Item) {
	now, ttl, same := time.Now(), item.TTL, bytes.Equal(r.value, item.Value)
	keeps := r.value != nil && (c.flaw == "keeps the TTL in "+call || c.flaw == "keeps the TTL of an equal value" && same || c.flaw == "keeps the TTL at zero" && ttl == 0)
	switch {
	case c.flaw == "rounds a TTL down":
		ttl = ttl.Truncate(time.Second)
	case c.flaw == "trusts a clock of whole seconds" && ttl < time.Hour:
		now, ttl = now.Truncate(time.Second), (ttl + time.Second - 1).Truncate(time.Second)
	case c.flaw == "sends a long TTL as it is" && ttl > 30*day:
		now = time.Unix(0, 0)
	case c.flaw == "has 32 bits for a date" && ttl > 0 && now.Add(ttl).Unix() > math.MaxInt32:
		ttl = -1
	case c.flaw == "sends no TTL in "+call:
		ttl = 0
	}
	if r.value = item.Value; !keeps {
		if r.expires = now.Add(ttl); ttl == 0 {
			r.expires = time.Time{}
		}
	}
}

type remoteStore struct {
	spi.ByteStore // nil, so that Len and Range panic
	client        *client
	name          string
}

func (s remoteStore) at(key string) rowKey { return rowKey{name: s.name, key: key} }
func (remoteStore) Close() error           { return nil }

func (s remoteStore) Get(ctx context.Context, key string) ([]byte, error) {
	r, err := s.client.read(ctx, s.at(key))
	if s.client.flaw == "takes an error for a miss" {
		err = nil
	}
	return bytes.Clone(r.value), err
}

func (s remoteStore) Clear(ctx context.Context) error {
	defer s.client.counts.Delete(s.name)
	return s.client.change(ctx, rowKey{name: s.name, isCount: true}, func(r *serverRow) bool { r.clears++; return true })
}

func (s remoteStore) Set(ctx context.Context, key string, item spi.Item) error {
	return errorOf(s.swap(ctx, "Set", key, item))
}

func (s remoteStore) Delete(ctx context.Context, key string) error {
	return s.Set(ctx, key, spi.Item{})
}

func (s remoteStore) Swap(ctx context.Context, key string, item spi.Item) ([]byte, error) {
	return s.swap(ctx, "Swap", key, item)
}

func (s remoteStore) swap(ctx context.Context, call, key string, item spi.Item) (old []byte, refusal error) {
	err := s.client.change(ctx, s.at(key), func(r *serverRow) bool {
		if r.holder != nil && r.holder.mode == spi.LeaseWrite {
			refusal = spi.ErrLeased
			return false
		}
		old, r.holder = bytes.Clone(r.value), nil
		s.client.write(call, r, item)
		return true
	})
	return old, errors.Join(err, refusal)
}

func (s remoteStore) CompareAndSwap(ctx context.Context, key string, old []byte, item spi.Item) (swapped bool, _ error) {
	err := s.client.change(ctx, s.at(key), func(r *serverRow) bool {
		if swapped = r.value != nil && bytes.Equal(r.value, old); swapped {
			s.client.write("CompareAndSwap", r, item)
		}
		return swapped
	})
	return swapped && (s.client.flaw != "counts changed rows" || !bytes.Equal(old, item.Value)), err
}

type remoteLease struct {
	client   *client
	at       rowKey
	mode     spi.LeaseMode
	hadValue bool
	ended    chan struct{}
}

func (s remoteStore) Lease(ctx context.Context, key string, mode spi.LeaseMode) (_ spi.Lease, value []byte, refusal error) {
	c := s.client
	l := &remoteLease{client: c, at: s.at(key), mode: mode, ended: make(chan struct{})}
	err := c.change(ctx, l.at, func(r *serverRow) bool {
		if r.holder != nil && (r.holder.mode == spi.LeaseWrite || mode == spi.LeaseFill) {
			refusal = spi.ErrLeased
			return false
		}
		value, l.hadValue = bytes.Clone(r.value), r.value != nil
		r.holder, r.leaseEnds, r.void = l, time.Now().Add(c.leaseTime), false
		return true
	})
	if err = errors.Join(err, refusal); err != nil {
		return nil, nil, err
	}
	if c.flaw != "never renews a lease" {
		go l.renew()
	}
	return l, value, nil
}

func (l *remoteLease) renew() {
	for {
		select {
		case <-time.After(l.client.leaseTime / 4):
			_ = l.whileHeld(func(r *serverRow) { r.leaseEnds = time.Now().Add(l.client.leaseTime) }) // its holder finds out
		case <-l.ended:
			return
		case <-l.client.closed:
			return
		}
	}
}

func (l *remoteLease) whileHeld(change func(*serverRow)) (lost error) {
	err := l.client.change(context.Background(), l.at, func(r *serverRow) bool {
		if r.holder != l {
			lost = spi.ErrLeaseLost
			return false
		}
		change(r)
		return true
	})
	return errors.Join(err, lost)
}

func (l *remoteLease) Commit(_ context.Context, item spi.Item) error {
	close(l.ended)
	return l.whileHeld(func(r *serverRow) {
		if r.holder = nil; !r.void {
			l.client.write("Commit", r, item)
		}
	})
}

func (l *remoteLease) Release(context.Context) error {
	close(l.ended)
	return l.whileHeld(func(r *serverRow) {
		if r.holder = nil; l.client.flaw == "loses the TTL in Release" {
			r.expires = time.Time{}
		}
	})
}

func remoteFaults() (faults []fault) {
	for _, f := range [][3]string{
		{"locks in the process", "shared/compare-and-swap-is-atomic", "two nodes counted to"},
		{"locks in the process", "shared/swap-is-atomic", "a lock in the process"},
		{"locks in the process", "shared/lease/is-atomic", "a lock in the process"},
		{"locks in the process", "shared/lease/commit-races-a-write", "a commit undid a Swap"},
		{"locks in the process", "shared/lease/races-a-write", "a lock in the process"},
		{"cannot lock an absent row", "shared/lease/one-winner", "leases were granted on one key"},
		{"remembers the count of Clears", "shared/same-entries", "after a Clear by the other store"},
		{"counts changed rows", "shared/compare-and-swap", "the new value equals the old one"},
		{"rounds a TTL down", "shared/ttl/not-early", "with a TTL of 1.45s was gone after"},
		{"trusts a clock of whole seconds", "shared/ttl/not-early", "was gone after"},
		{"sends a long TTL as it is", "shared/ttl/any-length", "with a TTL of 30 days (720h0m1s)"},
		{"has 32 bits for a date", "shared/ttl/any-length", "for a date"},
		{"keeps the TTL in Set", "shared/ttl/is-replaced", "Set kept the earlier TTL"},
		{"keeps the TTL in Swap", "shared/ttl/is-replaced", "but: Swap kept the earlier TTL"},
		{"keeps the TTL in CompareAndSwap", "shared/ttl/is-replaced", "CompareAndSwap kept the earlier TTL"},
		{"keeps the TTL in Commit", "shared/ttl/is-replaced", "lease kept the earlier TTL"},
		{"keeps the TTL of an equal value", "shared/ttl/is-replaced", `it stored "old"`},
		{"keeps the TTL at zero", "shared/ttl/is-replaced", "with a TTL of 0s"},
		{"never discards", "shared/ttl/discards", "still returns an item from Set"},
		{"sends no TTL in Commit", "shared/ttl/discards", "still returns an item from the commit"},
		{"rounds a TTL down", "shared/ttl/discards", "stored with a TTL of 450ms"},
		{"loses the TTL in Release", "shared/ttl/discards", "a lease that was then released"},
		{"never ends a lease", "shared/lease/runs-out", "cannot be leased"},
		{"loses the value with the lease", "shared/lease/runs-out", "after the leases ran out"},
		{"never renews a lease", "shared/lease/is-kept-alive", "past the lease time"},
		{"loses the lease with the value", "shared/lease/outlasts-the-item", "a Set of the leased key"},
		{"runs out of connections", "store/many-callers", "too many connections"},
		{"ignores the context", "bytes/waiting-heeds-the-context", "was still waiting"},
		{"heeds only a deadline", "bytes/waiting-heeds-the-context", "after its context was cancelled"},
		{"hides the context's error", "bytes/waiting-heeds-the-context", "does not wrap"},
		{"hides the context's error", "bytes/ended-context", "i/o timeout"},
		{"takes an error for a miss", "bytes/ended-context", "a miss and no error"},
	} {
		leaseTime := maxDelay // which no stall of the machine outlasts
		if f[1] == "shared/lease/runs-out" || f[1] == "shared/lease/is-kept-alive" {
			leaseTime = 200 * time.Millisecond
		}
		faults = append(faults, fault{"a client that " + f[0], f[1], f[2], onServer(f[0], leaseTime)})
	}
	return faults
}
