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

	// KeyType and ValueType name the Go types, such as "int" and "*shop.User".
	KeyType, ValueType string

	// HasLoader and HasWriter say that the cache has one in effect, be that named by its
	// definition or given in [Options].
	HasLoader, HasWriter bool

	// Len is the number of entries. It is -1 on a shared store, where counting
	// is slow, and if the store failed or cannot count. It can be a little low while expired
	// entries are being removed.
	Len int

	// Weight is how much of a limit in bytes or weight is in use, or -1 if the
	// store cannot tell. Under any other limit it is the same as Len.
	Weight int64

	// Tiers says how full each tier is, nearest first. It is nil without tiers.
	Tiers []TierStatus

	// Remembered is the number of keys of which resilience has a stale value or a
	// failure, and RememberedWeight is to that as Weight is to Len.
	Remembered       int
	RememberedWeight int64

	// Limit is the one in effect, in the unit of Weight. It is zero if there is none, or the cache
	// is turned off.
	Limit int64

	// Share is how many bytes of the manager's Budget the cache has now, for its tiers that are auto
	// and for resilience. Both are zero if it has no such tier.
	Share, Budget int64

	// SizeAdvice is that of [Admin.SizeAdvice], and AdvisedTier the position of the tier that it is about.
	SizeAdvice  []SizeEstimate
	AdvisedTier int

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

// A TierStatus is how full one tier is.
type TierStatus struct {
	// Len and Weight are as in [Status], where they are those of the last tier.
	Len    int
	Weight int64

	// Limit is the one in effect, in the unit of Weight. It is zero if the tier has none, or is turned off.
	Limit int64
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

// Status describes every cache, in order of name. One that the configuration declares stays
// when it is closed, as not bound. It calls no shared store.
func (m *Manager) Status(ctx context.Context) []Status {
	var all []Status
	for _, d := range m.declarations() {
		if d.cache != nil {
			all = append(all, d.cache.status(ctx))
		} else {
			all = append(all, Status{Name: d.name, Provider: providerOf(d.def), Definition: d.def.Clone()})
		}
	}
	return all
}

func (c *engine) status(ctx context.Context) Status {
	s := c.setup.Load()
	status := Status{Name: c.name(), Provider: s.provider, Definition: s.def.Clone(), Bound: true, Len: -1, Stats: c.statsOf(c.tally())}
	status.KeyType, status.ValueType = c.types.key.String(), c.types.value.String()
	status.HasLoader, status.HasWriter = s.ops.Loads, c.x.Writer != nil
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
	c.sizingStatus(s, &status)
	status.Remembered, status.RememberedWeight = s.ops.Memory.Size()
	status.Weight = -1
	for _, tier := range c.x.Stack.Usage(status.Len) {
		if status.Weight, status.Limit = tier.Weight, tier.Limit; len(s.def.Tiers) > 0 {
			status.Tiers = append(status.Tiers, TierStatus(tier))
		}
	}
	return status
}
