package exec

import (
	"cmp"
	"context"
	"sync"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/delivery"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/keylock"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/stats"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/waits"
	"github.com/larder-cache/larder/listeners"
)

// A Result is what an operation has found and done. It is zero after a failure,
// other than a listener's.
type Result struct {
	Old   any // if the operation has called [Op.ReturnOld]
	Found bool

	// Ended says that [Op.ExpireAt] has made the entry expire.
	Ended bool
}

// Run takes an operation on key through the steps that the package describes. In the
// mode Blind, decide must not look at the old entry, and can be called twice.
func (x *Executor) Run(ctx context.Context, key store.Key, mode store.Mode, intent Intent, decide func(*Op) error) (Result, error) {
	return x.newOp(ctx, key).Run(mode, intent, decide)
}

// NewOp returns an operation for [Op.Run], whose key may have been located.
func (x *Executor) NewOp(ctx context.Context, key store.Key, hint store.Hint) *Op {
	o := x.newOp(ctx, key)
	o.txn.Hint = hint
	return o
}

// Run is [Executor.Run]. It frees o.
func (o *Op) Run(mode store.Mode, intent Intent, decide func(*Op) error) (Result, error) {
	if x := o.x; x.Hub.Active() && x.Hub.NeedsRoom(delivery.Kinds(intent)) {
		return o.runWithRoom(mode, intent, decide)
	}
	if o.s = o.x.Settings(); o.s.Shared && mode == store.Blind && o.runUnowned(decide) {
		return o.finish()
	}
	return o.run(mode, decide)
}

func (o *Op) runWithRoom(mode store.Mode, intent Intent, decide func(*Op) error) (Result, error) {
	room, err := o.x.reserveFor(o.ctx, o.key, intent)
	if err != nil {
		o.free()
		return Result{}, err
	}
	defer room.Release()
	return o.run(mode, decide)
}

// run is [Op.Run] as the owner of the key.
func (o *Op) run(mode store.Mode, decide func(*Op) error) (Result, error) {
	if o.err = o.own(); o.err == nil {
		o.perform(func() error { return o.read(mode) }, decide)
	}
	return o.finish()
}

var ops = sync.Pool{New: func() any { return new(Op) }}

func (x *Executor) newOp(ctx context.Context, key store.Key) *Op {
	o := ops.Get().(*Op)
	o.x, o.ctx, o.key = x, ctx, key
	return o
}

func (o *Op) free() {
	*o = Op{}
	ops.Put(o)
}

// own waits for the key.
func (o *Op) own() error {
	err := o.x.keys.Own(o.ctx, &o.hold, o.key.Hash, o.x.stopped)
	if o.s = o.x.Settings(); err != nil {
		return o.x.WaitError(err)
	}
	return nil
}

// ownWithin takes the key if it is free, or becomes so before patience is closed. A nil
// patience is none.
func (o *Op) ownWithin(patience <-chan struct{}) bool {
	if !o.x.keys.TryOwn(&o.hold, o.key.Hash) && patience != nil {
		_ = o.x.keys.Own(o.ctx, &o.hold, o.key.Hash, patience) // Held tells
	}
	o.s = o.x.Settings()
	return o.hold.Held()
}

// runUnowned performs a blind write that leaves its order to a shared store, if
// nothing in this process depends on that order. If such writes took turns here too,
// a hot key would be written only once per round trip.
func (o *Op) runUnowned(decide func(*Op) error) (done bool) {
	x, s := o.x, o.s
	unobserved := x.Writer == nil && s.Memory == nil && s.Life.Blind() && !inTask(o.ctx) && x.Unwatched()
	if !unobserved || !x.keys.Idle(o.key.Hash) || !x.Stack.BeginUnowned(&o.txn, o.key) {
		return false
	}
	if o.perform(nil, decide); o.verdict != store.Busy {
		return true
	}
	// Another process holds the key. This one's writers are to wait in line.
	*o = Op{x: x, ctx: o.ctx, key: o.key}
	return false
}

// read starts the transaction.
func (o *Op) read(mode store.Mode) error {
	// A writer must not run while another process can change the key, and some rules
	// of expiry ask for the old entry.
	if mode == store.Blind && (o.x.Writer != nil || !o.s.Life.Blind()) {
		mode = store.Exclusive
	}
	if o.s.Shared && mode == store.Exclusive {
		o.began = o.s.Clock.Now()
	}
	if err := o.x.Stack.Begin(o.ctx, &o.txn, o.key, mode, store.Forever); err != nil {
		return o.x.StoreError(o.ctx, err)
	}
	if o.s.NotFoundFor > 0 && !o.txn.Old.Blank {
		o.x.notFound(o.s, o.key).Revoke()
	}
	return nil
}

// perform is the steps from read, which can be nil, to release. It leaves the outcome
// in o, and the events to the caller.
func (o *Op) perform(read func() error, decide func(*Op) error) {
	defer o.abandon()
	if read != nil {
		o.err = read()
	}
	o.prepare(decide)

	if pass, open := o.x.applying.TryEnter(); open {
		defer pass.Leave()
	} else if o.err == nil && o.action != purge { // which closing itself does
		o.err = o.x.Name.Closed()
	}
	if o.err == nil && o.x.Writer != nil && o.writes() {
		o.write()
	}
	o.commit()
	o.count()
	o.release()
}

// prepare is the steps decide and plan.
func (o *Op) prepare(decide func(*Op) error) {
	if o.err != nil {
		return
	}
	o.examine()
	if o.err = decide(o); o.scope != nil { // user code has run, and may have taken long
		o.now = 0
	}
	if o.err == nil {
		o.err = o.plan()
	}
}

// examine makes a finding of the old entry.
func (o *Op) examine() {
	switch old := &o.txn.Old; {
	case !old.Present || old.Collected || old.Outdated:
	case old.Deadline != clock.Never && old.Deadline <= o.time():
	case old.Data != nil:
		o.finding = encoded
	default:
		o.finding = live
	}
}

// commit applies the effect to the store, and ends the transaction.
func (o *Op) commit() {
	if o.err != nil && !o.wrote || o.effect == none || o.effect == touch {
		o.yield()
		return
	}
	ctx := o.ctx
	if o.wrote { // the store has to follow, whatever has become of the caller
		ctx = o.uncancelled()
	}

	// The commit can overwrite the old value, so whoever will need it is served first.
	o.heard = o.x.Hub.Active()
	if o.heard || o.returns || o.s.StaleFor > 0 {
		o.txn.LoadValue()
	}
	var next *store.Record
	if o.effect == set {
		next = &o.next
	} else if o.s.NotFoundFor > 0 && fault.Absent(o.failure) {
		next = o.txn.Blank(clock.After(o.time(), o.s.NotFoundFor))
	}
	var err error
	if o.verdict, err = o.txn.Commit(ctx, next, o.now); err != nil {
		o.commitFailed(ctx, err)
	} else if o.txn.Unread() && o.applied() {
		o.examine()
		o.verify()
	}
	o.txn.End(o.ctx)
}

// uncancelled returns a context for the store that does not end. An object store is
// given none, so there any will do, and nothing is allocated.
func (o *Op) uncancelled() context.Context {
	if o.txn.OnObjects() {
		return context.Background()
	}
	return context.WithoutCancel(o.ctx)
}

// commitFailed evicts the old value if the source has moved on from it.
func (o *Op) commitFailed(ctx context.Context, err error) {
	if o.err = cmp.Or(o.err, o.x.StoreError(ctx, err)); !o.wrote {
		return
	}
	o.txn.End(ctx)
	if o.x.Stack.Delete(ctx, o.key) != nil {
		o.x.removeLater(o.key, o.s.Clock.Precise(), store.Announced)
	}
	o.action, o.cause, o.effect, o.verdict = evict, listeners.CauseStoreFailure, erase, store.Committed
}

// yield is commit for an operation that leaves the value as it is.
func (o *Op) yield() {
	if o.err == nil && o.effect == touch {
		o.err = o.x.StoreError(o.ctx, o.x.Stack.Touch(o.ctx, o.key, &o.txn.Old, o.next.Deadline, o.now))
	}
	if o.endsNow() { // which asks for a newer value than a load in flight has
		o.txn.End(o.ctx)
	} else {
		o.txn.Yield(o.ctx)
	}
}

// count keeps the statistics, and tells whoever else has to know of the change.
func (o *Op) count() {
	x := o.x
	if o.lookup && o.verdict != store.Busy { // which is counted when it runs again
		x.Stats.Lookup(o.Found(), o.s.LastTier)
	}
	if o.action == put && o.stored() {
		x.Stats.Add(stats.Puts, 1)
	}
	left, _ := o.departure()
	switch left {
	case listeners.Expired:
		x.Stats.Add(stats.Expirations, 1)
	case listeners.Evicted:
		x.Stats.Add(stats.Evictions, 1)
	case listeners.Removed:
		x.Stats.Add(stats.Removals, 1)
	}

	if x.writes.watched() && o.outdates() {
		x.writes.keys.Note(o.key.Hash)
	}
	if o.s.Changed != nil && !o.loadOnly && o.outdates() {
		o.s.Changed(o.key)
	}
	if o.s.Advised {
		o.tellAdvisor()
	}
	if o.s.Memory != nil {
		o.tellMemory(left == listeners.Expired)
	}
}

func (o *Op) tellMemory(expired bool) {
	loaded := o.action == fill && o.applied()
	tooLarge := o.action == evict && o.used != nil // it is newer than the stale value all the same
	switch {
	case loaded || tooLarge || o.outdates() || o.txn.Old.Outdated && o.applied():
		o.s.Memory.Forget(o.key)
	case expired && !o.txn.Shared(): // a shared store keeps its own stale values
		o.s.Memory.KeepStale(o.key, &o.txn.Old, o.txn.Epoch(), o.txn.TagMark())
	}
	if o.failure != nil {
		o.s.Memory.Remember(o.key, o.failure, o.used.Fill.Epoch)
	}
}

// release gives up the key, and leaves in o.tickets the places that its events have
// taken in the key's order.
func (o *Op) release() {
	if !o.hold.Held() { // a blind write, which a load may have begun beside
		if o.outdates() {
			o.x.keys.Update(o.key.Hash, func(sl *keylock.Slot[slot]) { o.revokeLocked(&sl.State) })
		}
		return
	}
	if wanted := o.heard && o.wanted(); wanted || !o.hold.TryRelease() {
		o.hold.Release(func(sl *slot) {
			o.revokeLocked(sl)
			o.postLocked(sl, wanted)
		})
	}
	if o.scope != nil {
		o.scope.Task.End()
	}
}

// abandon is deferred around user code, which can end the goroutine.
func (o *Op) abandon() {
	if o.txn.End(o.ctx); !o.hold.Held() {
		return
	}
	o.err = panics.ErrGoexit
	if o.release(); o.tickets != nil {
		go o.x.Hub.Dispatch(context.WithoutCancel(o.ctx), o.tickets...)
	}
}

// finish announces the operation's own events, and then the evictions that it has
// caused. It frees o.
func (o *Op) finish() (r Result, err error) {
	if err = o.err; err == nil {
		r.Found, r.Ended = o.finding != absent, o.endsNow() && o.applied()
		if o.returns {
			r.Old = o.Value()
		}
	}
	if o.tickets != nil {
		err = cmp.Or(err, o.x.Name.Fail(fault.ErrListener, o.x.Hub.DeliverAdmitted(o.ctx, o.tickets...)))
	}
	o.x.AnnounceEvictions(o.ctx)
	o.free()
	return r, err
}

// inTask reports whether the caller is user code that holds a key or a load.
func inTask(ctx context.Context) bool { return waits.From(ctx) != nil }
