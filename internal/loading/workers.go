package loading

import (
	"context"
	"math"
	"runtime/pprof"
	"sync"
	"time"

	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/percpu"
)

const (
	// maxIdle bounds the workers that are kept on each processor. One more ends instead.
	maxIdle = 64

	// maxIdleTime is the longest that a worker is kept with nothing to do.
	maxIdleTime = time.Second
)

// workers runs each batch at once, on an idle worker or else a new one. A new goroutine
// would spend longer on growing its stack than on the load.
type workers struct {
	life  context.Context
	once  sync.Once // for cells, which a cache that never loads does without
	cells percpu.Cells[idleWorkers]
}

type idleWorkers struct {
	mu      sync.Mutex
	workers []*worker
	timer   *time.Timer // retires them all; nil unless it is running
}

func (ws *workers) idle() *percpu.Cells[idleWorkers] {
	ws.once.Do(func() { ws.cells = percpu.New[idleWorkers]() })
	return &ws.cells
}

func (ws *workers) run(b *batch) {
	b.l.running.add(1)
	// A caller in a testing/synctest bubble that the cache is not in shares no goroutine
	// with the outside: they could not use each other's channels and timers.
	if b.l.x.Settings().Clock.Foreign() {
		go ws.work(b, false)
	} else if w := ws.idle().Local().pop(); w != nil {
		w.next <- b
	} else {
		go ws.work(b, true)
	}
}

func (ws *workers) work(b *batch, reusable bool) {
	w := &worker{life: ws.life, next: make(chan *batch, 1), wakeAt: math.MaxInt64}
	stop := context.AfterFunc(ws.life, func() {
		if b := w.take(); b != nil {
			b.fail(fault.ErrClosed)
		}
	})
	defer func() {
		stop()
		w.sleep()
		if b := w.take(); b != nil { // its source has ended this goroutine
			go b.fail(panics.ErrGoexit)
		}
	}()
	for ; b != nil; b = <-w.next {
		pprof.SetGoroutineLabels(b.Caller) // a profile is to charge the load to its own caller
		if b.run(w); !reusable || !ws.idle().Local().push(w) {
			return
		}
	}
}

func (s *idleWorkers) pop() (w *worker) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if last := len(s.workers) - 1; last >= 0 {
		w, s.workers[last], s.workers = s.workers[last], nil, s.workers[:last]
	}
	return w
}

func (s *idleWorkers) push(w *worker) (kept bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.workers) == maxIdle || w.life.Err() != nil {
		return false
	}
	if s.workers = append(s.workers, w); s.timer == nil {
		s.timer = time.AfterFunc(maxIdleTime, s.retire)
	}
	return true
}

func (s *idleWorkers) retire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range s.workers {
		close(w.next)
	}
	if s.timer != nil {
		s.timer.Stop()
	}
	s.workers, s.timer = nil, nil
}

func (ws *workers) retireAll() {
	for s := range ws.idle().All() {
		s.retire()
	}
}

// A worker is a goroutine that runs batches. While it is in a call of the source, a timer
// watches over it. That is left running from one call to the next, and sets itself again
// if it is early, so a call that returns in time does not touch it.
type worker struct {
	life context.Context
	next chan *batch // closed when the worker is to end

	mu      sync.Mutex
	calling *batch // whose source the worker is in; to take it from here is to have it
	timer   *time.Timer
	wakeAt  time.Duration // of the timer, as a [clock.Instant] counts
}

// watch says that w is about to call the source of b. It reports false if the cache has closed.
func (w *worker) watch(b *batch) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.life.Err() != nil {
		return false
	}
	w.calling = b
	if c := &b.call; c.limit != 0 && c.limit < w.wakeAt-max(c.began.Real, 0) {
		w.wakeLocked(c)
	}
	return true
}

// wakeLocked sets the timer for the time limit of c.
func (w *worker) wakeLocked(c *call) {
	w.wakeAt = c.began.Real + min(c.limit, math.MaxInt64-max(c.began.Real, 0))
	if w.timer == nil {
		w.timer = time.AfterFunc(c.remaining(), w.wake)
	} else {
		w.timer.Reset(c.remaining())
	}
}

// wake fails the batch if its call has overrun.
func (w *worker) wake() {
	w.mu.Lock()
	b := w.calling
	w.wakeAt = math.MaxInt64
	limited := b != nil && b.call.limit != 0
	overrun := limited && b.call.remaining() <= 0
	if overrun {
		w.calling = nil
	} else if limited {
		w.wakeLocked(&b.call)
	}
	w.mu.Unlock()

	if overrun {
		b.fail(timeoutError(b.call.limit))
	}
}

func (w *worker) sleep() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer != nil {
		w.timer.Stop()
	}
}

// take returns the batch whose source w is in, or nil. Only one caller gets it.
func (w *worker) take() (b *batch) {
	w.mu.Lock()
	defer w.mu.Unlock()
	b, w.calling = w.calling, nil
	return b
}
