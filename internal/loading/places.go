package loading

import (
	"container/list"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/larder-cache/larder/internal/fault"
)

// places bound the calls of sources that run at once. A batch needs one for its call, and waits
// in line for it. A source that waits for another load lends its place to that, one load at a
// time, or else a line of nested loads would never move.
type places struct {
	mu          sync.Mutex
	limit, used int    // the limit is zero for none
	freed       uint64 // counts the places that have been given up
	line        list.List
}

// A place is one call's right to run. Its fields are guarded by places.mu.
type place struct {
	lender   *place  // nil for one of the limited number
	awaited  []*load // by the source that has it
	lent     bool
	returned bool // its own call has; it is given up once it is not lent either
}

// A turn is a batch's wait in line.
type turn struct {
	inLine  *list.Element // nil once it has left
	granted *place
	wake    chan struct{} // it has been granted, or a load has lost its last waiter
}

// A standing is what the places know of a load.
type standing struct {
	turn    *turn // nil unless its batch has been in line
	lenders []*place
}

func (ld *load) standingLocked() *standing {
	if ld.standing == nil {
		ld.standing = new(standing)
	}
	return ld.standing
}

// placeKey finds, in the context of a source, the place of its call.
type placeKey struct{ l *Loader }

func (p *place) canLend() bool { return !p.lent && !p.returned }

func (t *turn) signal() {
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

func (ps *places) setLimit(limit int) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.limit = limit
	ps.advanceLocked()
}

func (ps *places) advanceLocked() {
	for ps.line.Len() > 0 && (ps.limit == 0 || ps.used < ps.limit) {
		ps.grantLocked(ps.line.Front().Value.(*turn), nil)
	}
}

func (ps *places) grantLocked(t *turn, lender *place) {
	if lender == nil {
		ps.used++
	} else {
		lender.lent = true
	}
	ps.line.Remove(t.inLine)
	t.inLine, t.granted = nil, &place{lender: lender}
	t.signal()
}

// lendLocked lends p to a load in line that its source waits for, if it can.
func (ps *places) lendLocked(p *place) {
	p.awaited = slices.DeleteFunc(p.awaited, func(ld *load) bool { return ld.answered.isSet() })
	for _, ld := range p.awaited {
		if t := ld.standingLocked().turn; t != nil && t.inLine != nil && p.canLend() {
			ps.grantLocked(t, p)
		}
	}
}

// offer says that the source which has p, which can be nil, is waiting for ld.
func (ps *places) offer(p *place, ld *load) {
	if p == nil {
		return
	}
	ps.mu.Lock()
	defer ps.mu.Unlock()
	s := ld.standingLocked()
	p.awaited, s.lenders = append(p.awaited, ld), append(s.lenders, p)
	ps.lendLocked(p)
}

// join puts a batch of loads in line.
func (ps *places) join(loads []*load) *turn {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	t := &turn{wake: make(chan struct{}, 1)}
	t.inLine = ps.line.PushBack(t)
	for _, ld := range loads {
		ld.standingLocked().turn = t
		for _, p := range ld.standing.lenders { // first, which leaves the other places to those in line
			ps.lendLocked(p)
		}
	}
	ps.advanceLocked()
	return t
}

// check returns the place of t, if it has one. Otherwise, with leave, t leaves the line.
func (ps *places) check(t *turn, leave bool) (_ *place, freed uint64) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if leave && t.inLine != nil {
		ps.line.Remove(t.inLine)
		t.inLine = nil
	}
	return t.granted, ps.freed
}

// release gives up p, which can be nil, when its call has returned.
func (ps *places) release(p *place) {
	if p == nil {
		return
	}
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.freed++
	for p.returned, p.awaited = true, nil; p.returned && !p.lent; p = p.lender {
		if p.lender == nil {
			ps.used--
			ps.advanceLocked()
			return
		}
		p.lender.lent = false
		ps.lendLocked(p.lender)
	}
}

// leave says that a caller has stopped waiting for ld.
func (l *Loader) leave(ld *load) {
	if ld.waiters.Add(-1) == 0 && l.settings.Load().MaxCalls > 0 {
		l.places.mu.Lock()
		defer l.places.mu.Unlock()
		if t := ld.standingLocked().turn; t != nil {
			t.signal()
		}
	}
}

func (ld *load) unwanted() bool { return ld.waiters.Load() == 0 }

// offerPlace lends the place of the caller, if that is a source of this cache, to ld.
func (l *Loader) offerPlace(ctx context.Context, ld *load) {
	if l.settings.Load().MaxCalls == 0 {
		return
	}
	switch lender := ctx.Value(placeKey{l}).(type) {
	case *place:
		l.places.offer(lender, ld)
	case *futureLoads:
		lender.add(ld)
	}
}

// futureLoads stands for a place in the context of a future's own goroutine. A source that has
// only started the future is still at work, so it lends its place once it waits for that.
type futureLoads struct {
	l *Loader

	mu     sync.Mutex
	loads  []*load
	waiter context.Context // of the latest call of Wait from a source, or nil
}

// lendOnWait returns the context for a future's goroutine, and its [future.Future.Awaited].
func (l *Loader) lendOnWait(ctx context.Context) (context.Context, func(context.Context)) {
	if l.settings.Load().MaxCalls == 0 {
		return ctx, nil
	}
	f := &futureLoads{l: l}
	return context.WithValue(ctx, placeKey{l}, f), f.awaited
}

func (f *futureLoads) add(ld *load) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.loads = append(slices.DeleteFunc(f.loads, func(ld *load) bool { return ld.answered.isSet() }), ld)
	if f.waiter != nil {
		f.l.offerPlace(f.waiter, ld)
	}
}

func (f *futureLoads) awaited(ctx context.Context) {
	if _, source := ctx.Value(placeKey{f.l}).(*place); !source {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.waiter = ctx
	for _, ld := range f.loads {
		f.l.offerPlace(ctx, ld)
	}
}

// awaitPlace gets b its place, and drops the loads whose callers have all left meanwhile. It
// fails if no call at all returns within the time limit of a load.
func (b *batch) awaitPlace(limit time.Duration) error {
	ps := &b.l.places
	t := ps.join(b.loads)
	p, freed := ps.check(t, false)
	if b.call.place = p; p != nil {
		return nil
	}
	var stuck <-chan time.Time
	if limit > 0 {
		ticker := time.NewTicker(limit)
		defer ticker.Stop()
		stuck = ticker.C
	}

	var err error
	for p == nil && err == nil && b.wanted() {
		select {
		case <-t.wake:
			p, _ = ps.check(t, false)
		case <-b.Done():
			err = fault.ErrClosed
		case <-stuck:
			before := freed
			if p, freed = ps.check(t, false); freed == before {
				err = fmt.Errorf("every one of the maxConcurrentLoads is stuck: %w", timeoutError(limit))
				b.l.x.Warn(b, "loads cannot start", err)
			}
		}
	}
	if b.call.place, _ = ps.check(t, true); err == nil {
		b.dropUnwanted(b.call.place == nil)
	}
	return err
}

// wanted looks from the end, since that is the last load that the caller of a GetAll leaves.
func (b *batch) wanted() bool {
	for _, ld := range slices.Backward(b.loads) {
		if !ld.unwanted() {
			return true
		}
	}
	return false
}

// dropUnwanted ends the loads that nobody waits for, or all. Whoever joins one at this moment
// starts again.
func (b *batch) dropUnwanted(all bool) {
	b.loads = slices.DeleteFunc(b.loads, func(ld *load) bool {
		drops := !ld.answered.isSet() && (all || ld.unwanted())
		if drops {
			b.settle(ld, abandoned, nil, nil)
		}
		return drops
	})
}
