package loading

import (
	"context"
	"sync"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/stats"
	"github.com/larder-cache/larder/internal/store"
)

// A call is one call of a source, and the context that it is given. That ends at the time
// limit, when the cache closes, and when the source has returned.
//
// A context with a deadline costs a timer and several allocations, so one is made only
// when the source asks about its end. The worker keeps the time limit either way.
type call struct {
	batch *batch
	began clock.Instant
	limit time.Duration // zero for none
	bulk  *bulkCall     // nil unless the source is Source.Many
	place *place        // nil unless the calls are limited

	mu       sync.Mutex
	returned bool
	made     context.Context // or nil
	cancel   context.CancelFunc
}

func (c *call) Deadline() (time.Time, bool) { return c.context().Deadline() }
func (c *call) Done() <-chan struct{}       { return c.context().Done() }
func (c *call) Err() error                  { return c.context().Err() }

func (c *call) Value(key any) any {
	if key == (placeKey{c.batch.l}) {
		return c.place
	}
	c.mu.Lock()
	made := c.made
	c.mu.Unlock()
	if made != nil { // which package context then finds, and need not watch with a goroutine
		return made.Value(key)
	}
	return c.batch.Value(key)
}

func (c *call) context() context.Context {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.made != nil {
		return c.made
	}
	if c.limit == 0 {
		c.made, c.cancel = context.WithCancel(c.batch)
	} else {
		c.made, c.cancel = context.WithTimeoutCause(c.batch, c.remaining(), timeoutError(c.limit))
	}
	if c.returned {
		c.cancel()
	}
	return c.made
}

// remaining returns the time that is left of the limit.
func (c *call) remaining() time.Duration {
	return c.limit - (c.batch.l.x.Settings().Clock.Instant().Real - c.began.Real)
}

func (c *call) end() {
	c.mu.Lock()
	c.returned = true
	cancel := c.cancel
	c.mu.Unlock()
	if cancel != nil {
		cancel()
	}
}

// A question is what the source is asked. It is copied out of the loads, which are not the
// worker's to read once the batch has been taken from it.
type question struct {
	count int
	kind  kind
	fill  *store.Fill // of one of the loads, and only for its extras

	keys     []store.Key // for Source.Many, and otherwise:
	key, old any
	reloads  bool
}

// A reply is what the source has said, and when.
type reply struct {
	value  any
	values Values
	err    error
	at     clock.Instant
}

func (b *batch) question() (q question) {
	if b.source.Many != nil {
		q.keys = make([]store.Key, 0, len(b.loads))
	}
	for _, ld := range b.loads {
		if ld.answered.isSet() {
			continue
		}
		q.count, q.kind, q.fill = 1, ld.kind, &ld.claim.Fill
		q.key, q.old, q.reloads = ld.claim.Key.Key, ld.value, ld.hadValue && b.source.Reload != nil
		if q.keys != nil {
			q.keys = append(q.keys, ld.claim.Key)
		}
	}
	if len(q.keys) > 1 { // a batch can hold a load whose claim is revoked, and the next
		q.keys = store.Distinct(q.keys)
		q.count = len(q.keys)
	}
	return q
}

// ask calls the source. It reports false if the batch has been taken from w meanwhile.
func (b *batch) ask(w *worker, q question) (r reply, kept bool) {
	l, c := b.l, &b.call
	defer l.places.release(c.place)
	clock := l.x.Settings().Clock
	c.batch, c.began, c.limit = b, clock.Instant(), l.settings.Load().Timeout
	if q.keys != nil {
		c.bulk = &bulkCall{len(q.keys), l.x.Watch(), l.x.Queue != nil && l.x.Queue.Len() > 0, q.fill}
	}

	pass, open := l.calls.TryEnter()
	if !open {
		return reply{err: fault.ErrClosed, at: c.began}, true
	}
	defer pass.Leave()
	defer c.end()
	if !w.watch(b) {
		return reply{err: fault.ErrClosed, at: c.began}, true
	}

	if l.Trace == nil {
		r = q.put(c, &b.source)
	} else {
		r = b.putTraced(q)
	}
	// A source that heeds its context can return before the worker's timer has run.
	if r.at = clock.Instant(); r.err != nil && c.limit != 0 && r.at.Real-c.began.Real >= c.limit {
		r = reply{err: timeoutError(c.limit), at: r.at}
	}
	return r, w.take() != nil
}

func (q *question) put(ctx context.Context, src *Source) (r reply) {
	defer panics.Catch(&r.err)
	switch {
	case q.keys != nil:
		r.values, r.err = src.Many(ctx, q.keys)
	case q.reloads:
		r.value, r.err = src.Reload(ctx, q.key, q.old)
	default:
		r.value, r.err = src.One.Load(ctx, q.key)
	}
	return r
}

func (b *batch) putTraced(q question) (r reply) {
	defer panics.Catch(&r.err)
	name := "load"
	if q.kind.refreshes() {
		name = "refresh"
	}
	ctx, end := b.l.Trace(&b.call, name, q.count)
	r.err = panics.ErrGoexit // unless put returns
	defer func() { end(r.err) }()
	return q.put(ctx, &b.source)
}

// distribute counts the call, and answers the loads that it was for.
func (b *batch) distribute(r reply) {
	b.l.x.Stats.LoaderCall(r.at.Sub(b.call.began))
	if b.source.Many != nil {
		b.distributeMany(r)
		return
	}
	b.answer(b.loads[0], r.value, r.err)
}

// answerAll fails the loads that have no answer, without a call.
func (b *batch) answerAll(err error) {
	for _, ld := range b.loads {
		if !ld.answered.isSet() {
			b.answer(ld, nil, err)
		}
	}
}

func (b *batch) distributeMany(r reply) {
	// An error that names keys is only for those. If it names none of these, to take it
	// at its word would hide the failure.
	failed, named := fault.FailedKeys(r.err), false
	for _, ld := range b.loads {
		named = named || failed[ld.claim.Key.Key] != nil && !ld.answered.isSet()
	}

	taken := 0
	for _, ld := range b.loads {
		if ld.answered.isSet() {
			continue
		}
		var value any
		var given bool
		if r.values != nil {
			value, given = r.values.Get(ld.claim.Key.Key)
		}
		err := r.err
		if named || given {
			err = failed[ld.claim.Key.Key]
		}
		if given {
			taken++
		} else if err == nil {
			err = fault.ErrNotFound
		}
		b.answer(ld, value, err)
	}
	if r.values != nil && (r.values.Len() != taken || len(b.loads) != b.call.bulk.keys) {
		b.keepExtras(r.values)
	}
}

// answer counts what the source has said of a key, and gives it to the load.
func (b *batch) answer(ld *load, value any, err error) {
	counts := &b.l.x.Stats
	if ld.kind.refreshes() {
		counts.Add(stats.Refreshes, 1)
	}
	switch err = b.l.errOf(err); {
	case err == nil || fault.Absent(err):
		counts.Add(stats.Loads, 1)
	case fault.Is(err, fault.ErrLoader):
		counts.Add(stats.LoadFailures, 1)
	}
	ld.answer(value, err)
}
