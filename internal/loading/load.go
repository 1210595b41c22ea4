package loading

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/unsafex"
	"github.com/larder-cache/larder/internal/waits"
)

// A kind says why a key is loaded.
type kind uint8

const (
	miss     kind = iota // a read has found no value
	warm                 // LoadAll wants the key to have one
	aged                 // a read has found a value that is past refreshAfter
	refresh              // the user wants a newer value
	reload               // the same, from a call of the source that has not begun yet
	owned                // the key's owner has found no value, and will store one itself
	promised             // the user has put a future
)

func (k kind) refreshes() bool { return k == aged || k == refresh }

// An outcome says what the result of a load that is done is worth.
type outcome uint8

const (
	// The result is the source's, or a failure. It has been stored unless a write in
	// this process came first, after which nobody could join the load.
	fetched outcome = iota

	// The store had a value after all, and the source was not asked. That value may
	// have gone again before a later caller missed it.
	found

	// Another process changed the key meanwhile, perhaps before a later caller missed it.
	superseded

	// The value could not be stored, though nothing says that it is out of date: the key
	// moved to another store, or another process held it for too long.
	displaced

	// A refresh proved needless, or its callers had all left, so there is no result.
	abandoned
)

// A load is the fetching of one key's value.
type load struct {
	claim  exec.Claim // first, for loadOf
	kind   kind
	shared bool // the store was a shared one when the load was staked

	// nested says that a waiter may hold something that a listener needs, so that the
	// load must not wait for one. It is set while the claim stands.
	nested atomic.Bool

	// waiters counts those that have come, less those that have given up.
	waiters atomic.Int32
	staked  time.Duration // as a [clock.Instant] counts; only with ServeStaleAfter

	standing *standing // nil unless the calls are limited; guarded by places.mu

	queued atomic.Pointer[request] // not nil in that state

	// The task that is to bring the load to each state, and the states themselves.
	answering, finishing waits.Holder
	answered, done       latch

	// The rest is written by whoever runs the batch. Others may read value and err once
	// the load is answered, and all of it once it is done.

	hadEntry, hadValue bool // when it rechecked the store; value is then the old value
	outcome            outcome
	tolerated          bool // receipt.Err is a failure of the store that a read does without

	value   any
	err     error // [fault.ErrNotFound] itself if there is no such key
	receipt exec.Receipt
}

// A request is what a queued load is to be started with.
type request struct {
	ctx    context.Context
	source Source
	nested bool // it does not wait for room
}

func loadOf(c *exec.Claim) *load { return unsafex.Outer[load](c) }

func (ld *load) init(key store.Key, k kind) *load {
	ld.claim.Key, ld.kind = key, k
	switch k {
	case miss, warm:
		ld.claim.Purpose = exec.ToFill
	case promised:
		ld.claim.Purpose = exec.ToPut
	default:
		ld.claim.Purpose = exec.ToReplace
	}
	return ld
}

// stake returns the load of the key: mine, unless one is under way that will do.
func (l *Loader) stake(mine *load, nested bool) *load {
	// A reload relies on no earlier load. Nor can an owner rely on one that has begun on a
	// shared store, since that would wait for the owner, or before tags were invalidated. Neither
	// displaces a promised value.
	mine.shared = l.x.Stack.Shared()
	if nested {
		mine.nested.Store(true)
	}
	if mine.waiters.Store(1); l.settings.Load().ServeStaleAfter > 0 {
		mine.staked = l.x.Settings().Clock.Instant().Real
	}
	return loadOf(l.x.Stake(&mine.claim, func(c *exec.Claim) bool {
		other := loadOf(c)
		insists := mine.kind == reload || mine.kind == owned && (mine.shared || other.shared || l.x.Stack.TagsMoved(&c.Fill))
		joins := !insists || other.kind == promised
		if joins {
			other.waiters.Add(1)
		}
		if joins && nested {
			other.nested.Store(true)
		}
		return joins
	}))
}

// hurry starts ld if it is queued.
func (l *Loader) hurry(ld *load) {
	if r := ld.dequeue(); r != nil {
		l.start(r.ctx, r.source.single(), ld)
	}
}

// dequeue returns the request of ld to the one caller that is to start it.
func (ld *load) dequeue() *request {
	if ld.queued.Load() == nil {
		return nil
	}
	return ld.queued.Swap(nil)
}

func (ld *load) answer(value any, err error) {
	if err != nil {
		value = nil
	}
	ld.value, ld.err = value, err
	ld.answering.Store(nil)
	ld.answered.set()
}
