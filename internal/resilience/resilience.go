// Package resilience remembers what a cache needs when its source fails: the value
// of a key that has expired, the loader's last error, or that there is no such key.
package resilience

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/recent"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
)

const (
	// maxNotes bounds the memory of a cache that has no limit.
	maxNotes = 100_000

	// noteBytes is what a note takes beside its key, its error and its stale value.
	noteBytes = 256
)

// Rules are the resilience settings of a cache.
type Rules struct {
	StaleFor, RetryAfter, MaxRetryAfter, NotFoundFor time.Duration

	// KeySize returns the bytes of a key. Unless deep, it does not follow pointers.
	KeySize func(key any, deep bool) int64
}

// A Memory has a note for each key that has something to remember. Notes are not
// entries, so they are kept apart, in this process, in a store with the same limit as
// the cache's. Only the owner of a key changes its note. A nil Memory is empty.
type Memory struct {
	rules     Rules
	spec      store.Spec
	sizing    *store.Sizing // which waits for Fit, since it takes memory from others
	unlimited bool          // the cache is
	clock     *clock.Source
	form      store.Form   // of the cache
	notes     *store.Stack // which outlasts a change of the others, but for the unit
}

// A Note is what is remembered of one key. Once it is stored, it can only be revoked.
type Note struct {
	revoked *atomic.Bool // behind a pointer, so that a note can be copied

	epoch store.Epoch // of the cache's store: a Clear outdates the note

	weight int64
	stale  store.Record

	err             error
	failed, retryAt int64
	pause           time.Duration // the last one, which the next failure doubles
}

// New returns the memory of a cache whose last tier is authority. It takes over the
// notes of prev, which can be nil, since settings are often changed during an outage.
// Call [Memory.Fit] once it is in use, and from then on [Memory.Close] when it no longer is.
func New(ctx context.Context, rules Rules, authority store.Spec, clock *clock.Source, env store.Env, prev *Memory) (_ *Memory, err error) {
	if max(rules.StaleFor, rules.RetryAfter, rules.NotFoundFor) == 0 || authority.Off {
		return nil, nil
	}
	m := &Memory{rules: rules, clock: clock, form: env.Form}
	m.spec.Unit, m.spec.Limit, m.sizing = authority.Unit, authority.Limit, authority.Sizing
	if authority.Limit == 0 {
		m.spec.Unit, m.spec.Limit, m.unlimited = spi.UnitWeight, maxNotes, true
	}
	if prev != nil && prev.spec.Unit == m.spec.Unit && prev.unlimited == m.unlimited {
		m.spec.Backend, m.notes = prev.spec.Backend, prev.notes
		return m, nil
	}

	m.spec.Backend = store.NewBackend("native", native.Provider{}, false)
	m.spec.Weigher = func(_, note any) int64 { return store.Unbox[*Note](note).weight }
	env.Form = store.FormOf[any, *Note]()
	env.Dropped, env.Unheard = func(store.Key, store.Record) {}, func(int64) bool { return true }
	m.notes, err = store.Open(ctx, env, m.layout())
	return m, err
}

func (m *Memory) layout() store.Layout { return store.Layout{Authority: m.spec, Clock: m.clock} }

// Fit gives the notes the limit and the clock of m, and closes prev unless it has taken over from that.
func (m *Memory) Fit(ctx context.Context, prev *Memory) error {
	if prev != nil && (m == nil || m.notes != prev.notes) {
		prev.Close()
	}
	if m == nil {
		return nil
	}
	layout := m.layout()
	layout.Authority.Sizing = m.sizing
	change, err := m.notes.Plan(ctx, layout)
	if err != nil {
		return err
	}
	return change.Apply(ctx, nil) // a native store is resized in place
}

// staleUntil returns when the stale value of n may no longer be served.
func (m *Memory) staleUntil(n *Note) int64 {
	if !n.stale.Present {
		return 0
	}
	return clock.After(n.stale.Deadline, m.rules.StaleFor)
}

// until returns when n ceases to be of use.
func (m *Memory) until(n *Note) int64 {
	if n.pause > 0 { // a failure soon after the pause is one in a row
		return max(m.staleUntil(n), clock.After(n.retryAt, m.rules.MaxRetryAfter))
	}
	return max(m.staleUntil(n), n.retryAt)
}

// Note returns the note of key, of use or not, or nil. The store is never replaced,
// so its shortcut always holds.
func (m *Memory) Note(key store.Key) (n *Note) {
	if m != nil {
		_, n = store.Fetch[any, *Note](m.notes.Direct().Hits, key.Hash, key.Key)
	}
	return n
}

// get returns the note of key if it is of use in the given epoch, or nil.
func (m *Memory) get(key store.Key, epoch store.Epoch) *Note {
	if n := m.Note(key); n != nil && n.epoch == epoch && !n.revoked.Load() && m.clock.Now() < m.until(n) {
		return n
	}
	return nil
}

// draft returns a copy of the note of key to change, or an empty one.
func (m *Memory) draft(key store.Key, epoch store.Epoch) *Note {
	if n := m.get(key, epoch); n != nil {
		return new(*n)
	}
	return &Note{epoch: epoch}
}

// set stores n for as long as it is of use. A nil one removes the key's, as does one whose stale
// value has a tag that has been invalidated since asOf.
func (m *Memory) set(key store.Key, n *Note, asOf recent.Mark) {
	if n != nil { // the key may lie in an entry that has left, beside its value
		key, n.weight = key.Clone(m.form), m.weigh(key, n)
		if n.revoked == nil {
			n.revoked = new(atomic.Bool)
		}
	}
	var txn store.Txn
	ctx, now := context.Background(), m.clock.Now()
	if m.notes.Begin(ctx, &txn, key, store.Exclusive, store.Forever) != nil {
		return
	}
	var r *store.Record
	if txn.FollowTags(asOf); n != nil {
		r = &store.Record{Value: n, Tags: n.stale.Tags, Written: now, Deadline: m.until(n)}
		if r.Deadline <= now || txn.Prepare(r) != nil {
			r = nil
		}
	}
	if r != nil || txn.Old.Present {
		_, _ = txn.Commit(ctx, r, now) // a native store does not fail
	}
}

// weigh returns the weight of a note, in the unit of the cache's limit. Without a limit, a note
// counts once more for each KiB of its key and its error.
func (m *Memory) weigh(key store.Key, n *Note) int64 {
	inBytes := m.spec.Unit == spi.UnitBytes
	if !inBytes && !m.unlimited {
		return max(1, n.stale.Weight)
	}
	var keyBytes, errBytes int64
	if m.rules.KeySize != nil {
		keyBytes = m.rules.KeySize(key.Key, inBytes)
	}
	if n.pause > 0 { // the error is the loader's own
		errBytes = int64(len(fmt.Sprint(n.err))) // which survives a panic
	}
	if !inBytes {
		return 1 + (keyBytes+errBytes)>>10
	}
	// The weight of a stale value has its key in it, unless that is a weigher's.
	overhead := int64(noteBytes)
	if m.sizing == nil {
		overhead = min(overhead, m.spec.Limit/2)
	}
	return errBytes + max(n.stale.Weight, overhead+keyBytes+int64(len(n.stale.Data)))
}

// Size returns the number of notes, and their weight if the cache's limit is in bytes or weight.
func (m *Memory) Size() (notes int, weight int64) {
	if m == nil {
		return 0, 0
	}
	notes, _ = m.notes.Len(context.Background(), m.clock.Now(), false) // a native store does not fail
	if weight, weighed := m.notes.Weight(); weighed && !m.unlimited {
		return notes, weight
	}
	return notes, int64(notes)
}

// Idle reports whether Sweep would find nothing to do.
func (m *Memory) Idle() bool { return m == nil || m.notes.Idle() }

// Revoke forgets n, which can be nil. Unlike [Memory.Forget], it is for anybody to call.
func (n *Note) Revoke() {
	if n != nil {
		n.revoked.Store(true)
	}
}

// NotFound returns the note of key if that says that there is no such key, or nil.
func (m *Memory) NotFound(key store.Key) *Note {
	if n := m.Note(key); n != nil && fault.Absent(n.err) {
		return n
	}
	return nil
}

// Forget drops the note of key.
func (m *Memory) Forget(key store.Key) {
	if m.Note(key) != nil {
		m.set(key, nil, 0)
	}
}

// KeepStale remembers a record that has just been removed as expired. It was read in that
// epoch, and after asOf.
func (m *Memory) KeepStale(key store.Key, r *store.Record, epoch store.Epoch, asOf recent.Mark) {
	if m.rules.StaleFor == 0 {
		return
	}
	n := m.draft(key, epoch)
	n.stale = store.Record{
		Present: true, Value: r.Value, Data: r.Data, Weight: r.Weight, Tags: r.Tags,
		Written: r.Written, Deadline: min(r.Deadline, m.clock.Now()),
	}
	m.set(key, n, asOf)
}

// Stale returns what KeepStale was given, if that may still be served, or nil.
func (m *Memory) Stale(key store.Key, epoch store.Epoch) *store.Record {
	if n := m.get(key, epoch); n != nil && m.clock.Now() < m.staleUntil(n) {
		return &n.stale
	}
	return nil
}

// Remember notes that a load of key gave no value. A failure that is neither
// [fault.ErrNotFound] itself nor the loader's is passed over.
func (m *Memory) Remember(key store.Key, failure error, epoch store.Epoch) {
	now, asOf := m.clock.Now(), m.notes.TagMark()
	switch {
	case fault.Absent(failure):
		m.set(key, &Note{epoch: epoch, err: failure, failed: now, retryAt: clock.After(now, m.rules.NotFoundFor)}, asOf)
	case fault.Is(failure, fault.ErrLoader) && m.rules.RetryAfter > 0:
		n := m.draft(key, epoch)
		n.pause = max(m.rules.RetryAfter, n.pause+min(n.pause, m.rules.MaxRetryAfter-n.pause))
		n.err, n.failed, n.retryAt = failure, now, clock.After(now, n.pause)
		m.set(key, n, asOf)
	}
}

// Failure returns what Remember was given, while that stands in for another load.
func (m *Memory) Failure(key store.Key, epoch store.Epoch) error {
	_, err := m.FailureUntil(key, epoch)
	return err
}

// FailureUntil is Failure, and also returns when a load may next be tried.
func (m *Memory) FailureUntil(key store.Key, epoch store.Epoch) (int64, error) {
	n := m.get(key, epoch)
	if n == nil {
		return 0, nil
	}
	longest := m.rules.NotFoundFor // which may have been shortened since
	if n.pause > 0 {
		longest = m.rules.MaxRetryAfter
	}
	if until := min(n.retryAt, clock.After(n.failed, longest)); m.clock.Now() < until {
		return until, n.err
	}
	return 0, nil
}

// Clear drops every note.
func (m *Memory) Clear() {
	if m != nil {
		_ = m.notes.Clear(context.Background()) // a native store does not fail
	}
}

// Close drops every note for good, and gives up any part of the budget. It can be repeated.
func (m *Memory) Close() {
	if m != nil {
		m.Clear()
		_ = m.notes.Close(context.Background()) // a native store does not fail
	}
}

// InvalidateTags drops the notes whose stale values have any of the tags.
func (m *Memory) InvalidateTags(names []string) {
	if m != nil {
		_ = m.notes.InvalidateTags(context.Background(), names) // a native store does not fail
	}
}

// Sweep frees the notes that have run out. tryOwning calls a function while it owns
// a key, and reports false if the key has another owner.
func (m *Memory) Sweep(ctx context.Context, epoch func() store.Epoch, tryOwning func(store.Key, func()) bool) {
	if m == nil {
		return
	}
	m.notes.Due(func(keys []store.Key) (remaining int, more bool) {
		for _, key := range keys {
			// The present rules may still have a use for the note.
			if asOf := m.notes.TagMark(); !tryOwning(key, func() { m.set(key, m.get(key, epoch()), asOf) }) {
				remaining++
			}
		}
		return remaining, ctx.Err() == nil
	})
}
