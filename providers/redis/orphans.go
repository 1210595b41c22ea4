package redis

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/redis/rueidis"
)

const (
	// maxOrphanBytes bounds the queue of orphans: about 100,000 with short keys.
	maxOrphanBytes = 16 << 20
	orphanOverhead = 128

	// orphanSlack is for how long past the lease time an orphan is kept. A server
	// that has paused can grant a lease long after its caller has given up.
	orphanSlack = time.Minute
)

// An orphan is a lease that a failed call may have left on the server.
type orphan struct {
	key, token string
	since      time.Time
}

func (o orphan) bytes() int { return len(o.key) + orphanOverhead }

// orphans gives up a client's orphans, which would otherwise lock their keys
// for the lease time.
//
// One goroutine releases them in batches, and tries until the server answers.
// Callers do not wait for it: one that meets an orphan of its own client knows
// it by its token, whether or not it is in the queue, and releases it itself.
type orphans struct {
	client *client
	wake   chan struct{}

	mu      sync.Mutex
	queue   []orphan
	bytes   int       // of the queue and the batch in flight; zero if there are no orphans
	changed time.Time // when bytes last did
	full    bool      // the bound has been logged since bytes was last zero
}

func newOrphans(c *client) *orphans { return &orphans{client: c, wake: make(chan struct{}, 1)} }

func (q *orphans) add(l *lease) {
	o := orphan{l.key, l.token, time.Now()}
	q.mu.Lock()
	fits := q.bytes+o.bytes() <= maxOrphanBytes
	warn := !fits && !q.full
	if fits {
		q.queue, q.bytes = append(q.queue, o), q.bytes+o.bytes()
	}
	q.changed, q.full = o.since, q.full || !fits
	q.mu.Unlock()

	signal(q.wake)
	if warn {
		q.client.log.Warn("redis: too many leases are waiting to be given up; more will lock their keys for other processes until leaseTime is over")
	}
}

// reclaim is for a caller that a lease on key has refused. It releases that
// lease if it is an orphan, and reports whether the key is worth another try.
func (q *orphans) reclaim(ctx context.Context, key string) (free bool) {
	c := q.client
	q.mu.Lock()
	possible := q.bytes > 0 || time.Since(q.changed) < c.options.LeaseTime
	q.mu.Unlock()
	if !possible {
		return false
	}
	// After an error the refusal stands, and the manager comes back.
	_ = c.do(ctx, func(ctx context.Context, redis rueidis.Client) error {
		fields, err := redis.Do(ctx, redis.B().Hmget().Key(key).Field("token").Build()).AsStrSlice()
		switch {
		case replied(err, wrongType), len(fields) == 1 && fields[0] == "": // It has gone meanwhile.
			free = true
		case len(fields) == 1 && c.leases.isOrphan(fields[0]):
			_, err = eval(ctx, redis, newRequest(key, "release", fields[0]))
			free = err == nil
		}
		return err
	})
	return free
}

func (q *orphans) run() {
	c := q.client
	var pause backoff
	var logged bool
	for c.life.ctx.Err() == nil {
		tried, left, err := q.releaseSome(c.life.ctx)
		switch {
		case tried == 0:
			logged = false
			select {
			case <-q.wake:
			case <-c.life.ctx.Done():
			}
		case left < tried:
			pause = backoff{}
		case pause.wait(c.life.ctx) && pause.atLongest() && !logged:
			logged = true
			c.log.Warn("redis: leases cannot be given up yet, so their keys stay locked", "error", c.redact(err))
		}
	}
}

// close makes a last attempt, within the time limit of one call.
func (q *orphans) close() {
	ctx, cancel := context.WithTimeout(context.Background(), q.client.options.Timeout)
	defer cancel()
	for q.waiting() {
		tried, left, _ := q.releaseSome(ctx)
		if tried > 0 && left == tried {
			return
		}
		if tried == 0 && !sleep(ctx, time.Millisecond) { // run has the last batch
			return
		}
	}
}

func (q *orphans) waiting() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.bytes > 0
}

// releaseSome tries one batch. What is left of it goes to the back of the
// queue, so that a dead node of a cluster does not hold up the others.
func (q *orphans) releaseSome(ctx context.Context) (tried, left int, err error) {
	q.mu.Lock()
	tried = min(len(q.queue), batchSize)
	batch := q.queue[:tried:tried]
	if q.queue = q.queue[tried:]; len(q.queue) == 0 {
		q.queue = nil
	}
	q.mu.Unlock()
	if tried == 0 {
		return 0, 0, nil
	}
	errs := q.release(ctx, batch)

	q.mu.Lock()
	defer q.mu.Unlock()
	for i, o := range batch {
		if errs[i] != nil && time.Since(o.since) < q.client.options.LeaseTime+orphanSlack {
			q.queue, left, err = append(q.queue, o), left+1, errs[i]
		} else {
			q.bytes -= o.bytes()
		}
	}
	q.changed, q.full = time.Now(), q.full && q.bytes > 0
	return tried, left, err
}

// release returns the error of each orphan's release. It does not wait for room
// among the calls in flight, since a crowd of those is what makes orphans.
func (q *orphans) release(ctx context.Context, batch []orphan) []error {
	ctx, cancel := context.WithTimeout(ctx, q.client.options.patience())
	defer cancel()
	errs := make([]error, len(batch))
	redis, err := q.client.connected(ctx)
	if err != nil {
		return slices.Repeat([]error{err}, len(batch))
	}
	commands := make(rueidis.Commands, len(batch))
	for i, o := range batch {
		commands[i] = o.release().command(redis, false)
	}
	for i, result := range redis.DoMulti(ctx, commands...) {
		if errs[i] = result.Error(); replied(errs[i], "NOSCRIPT") {
			_, errs[i] = eval(ctx, redis, batch[i].release())
		}
	}
	return errs
}

func (o orphan) release() request { return newRequest(o.key, "release", o.token) }
