package manager

import (
	"context"
	"time"

	"github.com/larder-cache/larder/config"
)

// A Status describes one cache, and holds none of its keys or values.
type Status struct {
	Name string

	// Provider is the provider's name, or those of the tiers joined by "+".
	Provider string

	Definition config.Cache

	// Bound says that the cache is in use. If not, the other fields are zero.
	Bound bool

	// Len is the number of entries. It is -1 on a shared store, where counting
	// is slow, and if the store failed. It can be a little low while expired
	// entries are being removed.
	Len int

	// Weight is how much of a limit in bytes or weight is in use, or -1 if the
	// store cannot tell. Under any other limit it is the same as Len.
	Weight int64

	// Remembered is the number of keys of which resilience has a stale value or a
	// failure, and RememberedWeight is to that as Weight is to Len.
	Remembered       int
	RememberedWeight int64

	// ClockOffset is how far the system clock is ahead of that of a shared store's server.
	// It is nil if that is not known.
	ClockOffset *time.Duration

	// Bus is nil unless the cache has invalidation.via.
	Bus *BusStatus

	// Journal is nil unless the cache has writer.journal.
	Journal *JournalStatus

	// Stats counts from when the cache was bound, whatever [Admin.ResetStats] does.
	Stats Stats
}

// A BusStatus is the state of a cache on its bus.
type BusStatus struct {
	// Live says that the cache hears other processes. If not, it stores nothing, or serves alone.
	Live bool

	// Peers is the number of other processes that it has heard lately, and Queued that of
	// the invalidations which it has yet to send.
	Peers, Queued int
}

// A JournalStatus is the state of a cache's journal. [Stats.QueuedWrites] is how many changes it has.
type JournalStatus struct {
	// Broken says that an fsync has failed, so writes are refused until the cache is opened again.
	Broken bool

	// Bytes is the size of its file.
	Bytes int64
}

// Status describes every cache, in order of name. It calls no shared store.
func (m *Manager) Status(ctx context.Context) []Status {
	var all []Status
	for _, d := range m.declarations() {
		switch {
		case d.cache != nil:
			all = append(all, d.cache.status(ctx))
		case !d.dormant:
			all = append(all, Status{Name: d.name, Provider: providerOf(d.def), Definition: d.def.Clone()})
		}
	}
	return all
}

func (c *engine) status(ctx context.Context) Status {
	s := c.setup.Load()
	status := Status{Name: c.name(), Provider: s.provider, Definition: s.def.Clone(), Bound: true, Len: -1, Stats: c.statsOf(c.tally())}
	if !s.ops.Shared {
		if n, err := c.x.Len(ctx, false); err == nil {
			status.Len = n
		}
	}
	if offset, known := c.x.Stack.ClockOffset(); known {
		status.ClockOffset = &offset
	}
	if member := c.bus(); member != nil {
		is := member.Status()
		status.Bus = &BusStatus{is.Live, is.Peers, is.Queued}
	}
	if is := c.journal.Status(); c.journal != nil {
		status.Journal = &JournalStatus{is.Broken, is.Bytes}
	}
	status.Remembered, status.RememberedWeight = s.ops.Memory.Size()
	var weighed bool
	if status.Weight, weighed = c.x.Stack.Weight(); !weighed {
		status.Weight = int64(status.Len)
	}
	return status
}
