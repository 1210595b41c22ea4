package manager

import (
	"context"
	"sync"
	"time"

	"github.com/larder-cache/larder/internal/future"
)

// sweepInterval is how often each cache is swept, in real time.
const sweepInterval = 250 * time.Millisecond

// janitor keeps track of a manager's goroutines: the one that starts sweeps,
// the coarse clock's and the file watcher's. Each ends with the manager's life.
type janitor struct {
	once    sync.Once // for the sweeps, which start with the first cache
	running sync.WaitGroup

	// The coarse clock, which is guarded by the manager's building.
	resolution time.Duration
	stopClock  func()
}

func (j *janitor) run(f func()) { j.running.Go(f) }

func (j *janitor) wait(ctx context.Context) {
	_, _ = future.Go(func() (any, error) {
		j.running.Wait()
		return nil, nil
	}).Wait(ctx) // closing goes on either way
}

// every calls f at an interval until ctx ends.
func every(ctx context.Context, interval time.Duration, f func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			f()
		case <-ctx.Done():
			return
		}
	}
}

func (m *Manager) tendCaches() {
	every(m.life, sweepInterval, func() {
		m.wall.Align()
		for _, c := range m.inUse() {
			c.x.Tend()
			c.tendAdvisors()
		}
		m.reportResizing(m.budget.Step())
		m.tendStandIns()
	})
}

// setResolution makes the clocks coarse, or exact for a resolution of zero. The
// caller holds m.building.
func (m *Manager) setResolution(resolution time.Duration) {
	j := &m.janitor
	if resolution == j.resolution {
		return
	}
	if j.resolution != 0 {
		j.stopClock()
	}
	if j.resolution = resolution; resolution == 0 {
		return
	}

	ctx, cancel := context.WithCancel(m.life)
	stopped := make(chan struct{})
	j.stopClock = func() {
		cancel()
		<-stopped
	}
	j.run(func() {
		defer close(stopped)
		every(ctx, resolution, func() {
			m.steady.Tick()
			m.wall.Tick()
		})
		m.steady.Exact()
		m.wall.Exact()
	})
}
