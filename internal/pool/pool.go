// Package pool runs background work on a bounded number of goroutines, which
// exist only while there is work.
package pool

import (
	"sync"
	"sync/atomic"
)

// A Pool runs jobs in the order of their arrival. The zero value runs nothing
// until it is given a limit.
type Pool struct {
	mu      sync.Mutex
	limit   int
	running int
	queue   []func()
}

// SetLimit sets how many jobs run at once.
func (p *Pool) SetLimit(n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.limit = n
	p.startLocked()
}

// Go queues job, and returns at once.
func (p *Pool) Go(job func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.queue = append(p.queue, job)
	p.startLocked()
}

// Queued returns how many jobs have yet to start.
func (p *Pool) Queued() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.queue)
}

func (p *Pool) startLocked() {
	for p.running < p.limit && len(p.queue) > 0 {
		job := p.queue[0]
		p.queue[0] = nil
		if p.queue = p.queue[1:]; len(p.queue) == 0 {
			p.queue = nil
		}
		p.running++
		go func() {
			defer p.finished()
			job()
		}()
	}
}

func (p *Pool) finished() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.running--
	p.startLocked()
}

// Each calls f(0) to f(n-1), up to width of them at once, and waits for them.
// With a width of one they run in order on the caller's goroutine.
func Each(n, width int, f func(i int)) {
	if width <= 1 || n == 1 {
		for i := range n {
			f(i)
		}
		return
	}
	var (
		next   atomic.Int64
		wg     sync.WaitGroup
		worker func()
	)
	worker = func() {
		exited := true
		defer func() {
			if exited { // by runtime.Goexit, which must not cost the other calls
				wg.Go(worker)
			}
		}()
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			f(i)
		}
		exited = false
	}
	for range min(n, width) {
		wg.Go(worker)
	}
	wg.Wait()
}
