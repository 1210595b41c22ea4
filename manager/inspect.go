package manager

import (
	"context"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/spi"
)

// An Inspection is what this process can see of one key. It holds no value.
type Inspection struct {
	// Tiers has an element for each tier, nearest first, or one for a cache without tiers.
	Tiers []EntryInfo

	// Stale is the expired value that resilience keeps apart from the tiers, or nil.
	Stale *EntryInfo

	// Failure is the loader's error, or [ErrNotFound], while that is cached. No load is tried
	// until RetryAt.
	Failure error
	RetryAt time.Time

	// Loading says that a load of the key is in progress, and may store its value.
	Loading bool

	// QueuedWrite says that write-behind has yet to take a change of the key to the source.
	// Loads get that change in place of the source's row, even after an invalidation.
	QueuedWrite bool
}

// An EntryInfo describes what one tier has for a key.
type EntryInfo struct {
	Provider string
	State    EntryState

	// Written is when the value was put or loaded, and Age how long ago that is by the manager's
	// clock. A near copy has its original's. These and the rest are zero if there is no value.
	Written time.Time
	Age     time.Duration

	// Expires is the deadline in this tier, or zero for never.
	Expires time.Time

	// Size is the bytes of the entry, as maxBytes counts them. It is -1 for a value that is kept as
	// an object, has not been weighed, and has a map, an interface or a lock in it: such a value
	// cannot be measured safely while it is in use.
	Size int64

	Tags []string
}

// An EntryState says whether a tier has a value for a key, and whether that is served.
type EntryState string

// The states. Only a live value is a hit.
const (
	EntryAbsent      = EntryState(store.StateAbsent)
	EntryLive        = EntryState(store.StateLive)
	EntryStale       = EntryState(store.StateStale)       // expired, and served if its load fails
	EntryExpired     = EntryState(store.StateExpired)     // and not yet freed
	EntryInvalidated = EntryState(store.StateInvalidated) // by a tag, or as a copy that cannot be trusted
	EntryPending     = EntryState(store.StatePending)     // its removal is: this process hides it, and others may not
	EntryNotFound    = EntryState(store.StateNotFound)    // a shared store's mark that some process has cached "no such key"
	EntryUnreadable  = EntryState(store.StateUnreadable)  // of another format, or stored before Tags came or went
	EntryUnknown     = EntryState(store.StateUnknown)     // the store has failed
)

// Inspect describes a key that is given as text, as for [Admin.Invalidate]. It counts nothing,
// renews nothing, loads nothing and makes no near copy, though an eviction policy may take it for
// a use. If a tier fails, the error comes with what is known of the rest.
func (a Admin) Inspect(ctx context.Context, key string) (in Inspection, _ error) {
	def := a.Definition()
	err := a.reach(ctx, errand{needsStandIn: keepsEntries, onCache: func(c *engine) error {
		k, err := c.parseKey(ctx, key)
		if err != nil {
			return err
		}
		found, err := c.x.Inspect(ctx, k, def.Resilience.StaleFor)
		if found.Tiers != nil {
			in = inspectionOf(def, found, c.x.Settings().Clock)
		}
		return err
	}})
	if err == nil && in.Tiers == nil { // there was no store to open
		in = inspectionOf(def, exec.Inspection{}, nil)
	}
	return in, err
}

// keepsEntries reports whether this process can find entries of a cache that it does not use.
// One with a bus starts empty.
func keepsEntries(d declaration, last spi.Traits) bool {
	return d.def.Invalidation.Via == "" && last.Kind != spi.KindObjects
}

func inspectionOf(def config.Cache, found exec.Inspection, now *clock.Source) Inspection {
	in := Inspection{Failure: found.Failure, Loading: found.Loading, QueuedWrite: found.QueuedWrite}
	if found.Failure != nil {
		in.RetryAt = now.Time(found.RetryAt)
	}
	if found.Stale != nil {
		in.Stale = new(entryInfo("", *found.Stale, now))
	}
	tiers := tiersOf(def)
	unopened := len(tiers) - len(found.Tiers) // a stand-in has only the last
	for i, tier := range tiers {
		f := store.Finding{State: store.StateAbsent}
		if i >= unopened {
			f = found.Tiers[i-unopened]
		}
		in.Tiers = append(in.Tiers, entryInfo(tier.Provider, f, now))
	}
	return in
}

func entryInfo(provider string, f store.Finding, now *clock.Source) EntryInfo {
	info := EntryInfo{Provider: provider, State: EntryState(f.State), Size: f.Size}
	if f.Written != 0 {
		info.Written, info.Expires, info.Age = now.Time(f.Written), now.Time(f.Deadline), time.Duration(now.Precise()-f.Written)
	}
	if f.Tags != "" {
		info.Tags = f.Tags.Names()
	}
	return info
}
