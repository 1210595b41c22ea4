package manager

import (
	"context"
	"errors"
	"math"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/spi"
)

// A cache that is declared and not in use can have entries all the same: in a shared store, on a
// disk, or in the processes on its bus. Its types are not known, so a stand-in is opened to reach
// them. That has the cache's last store and its bus, and encoded keys. A snapshot is reached without one.

// standInRest is how long a stand-in stays open after its last use, if it owes no removal.
const standInRest = time.Minute

type standIn struct {
	*engine
	from *backends // of the configuration that it was opened under
	used time.Time // guarded by the manager's mu
}

// An errand is what has to be done to a cache, whether or not it is in use.
type errand struct {
	onCache func(*engine) error // on the cache, or its stand-in

	// These two are for one that is not in use.
	needsStandIn func(declaration, spi.Traits) bool
	onSnapshot   func(directory, cache string) error // or nil
}

// reach runs an errand on the cache of that name. Nobody can bind the cache meanwhile.
func (m *Manager) reach(ctx context.Context, name string, e errand) error {
	for {
		d, err := m.find(name)
		if err == nil && d.cache == nil {
			d.cache, err = m.ifUnbound(name, func(d declaration) error {
				var failure error
				if e.onSnapshot != nil {
					failure = m.reachSnapshot(d, e)
				}
				if failure != nil && d.def.Invalidation.Via == "" { // a bus has to hear of it all the same
					return failure
				}
				c, err := m.standInFor(ctx, d, e.needsStandIn)
				if c != nil {
					err = e.onCache(c)
				}
				return errors.Join(failure, err)
			})
		}
		c := d.cache
		if err != nil || c == nil {
			return err
		}
		if err = e.onCache(c); !errors.Is(err, ErrClosed) || !c.x.Closed() || insideUserCode(ctx) {
			return err
		}
		_ = c.shutdown(context.WithoutCancel(ctx)) // which waits for the closing that has begun, and frees the name
	}
}

// ifUnbound returns the cache of name if it is bound, and otherwise calls f while
// nobody can bind it.
func (m *Manager) ifUnbound(name string, f func(declaration) error) (*engine, error) {
	defer m.reserve(name)()
	d, err := m.find(name)
	if err != nil || d.cache != nil {
		return d.cache, err
	}
	return nil, f(d)
}

// standInFor returns nil if none is needed. The caller has reserved the name.
func (m *Manager) standInFor(ctx context.Context, d declaration, needed func(declaration, spi.Traits) bool) (*engine, error) {
	tiers := tiersOf(d.def)
	last := tiers[len(tiers)-1]
	from, traits, err := m.traitsOf(d.name, last.Provider)
	if err != nil || !needed(d, traits) {
		return nil, err
	}
	old := m.standIn(d.name)
	if old != nil && old.from == from {
		m.setStandIn(d.name, old)
		return old.engine, nil
	}

	// The limit stays, since a persistent store would evict down to any other.
	def, err := m.resolve(d.name, config.Cache{
		Provider: last.Provider, MaxEntries: last.MaxEntries, MaxBytes: last.MaxBytes, MaxWeight: last.MaxWeight,
		Invalidation: d.def.Invalidation,
	})
	if err != nil {
		return nil, err
	}
	opts := Options[string, []byte]{Codec: asStored{}}
	if last.MaxWeight != 0 {
		opts.Weigher = func(string, []byte) int64 { return 1 }
	}
	if store.RefusesTags(traits) == nil {
		opts.Tags = func(string, []byte) []string { return nil }
	}
	c := newEngine(&opts)
	c.standsIn = true
	if err := m.succeed(ctx, c, d.name, def); err != nil {
		return nil, err
	}
	m.retire(ctx, d.name) // one on a shared store
	if !m.setStandIn(d.name, &standIn{engine: c, from: from}) {
		return nil, errors.Join(errManagerClosed, c.shutdown(ctx))
	}
	return c, nil
}

// asStored is the codec of a stand-in, to which any bytes are a value.
type asStored struct{}

func (asStored) Append(dst, value []byte) ([]byte, error) { return append(dst, value...), nil }
func (asStored) Decode(data []byte) ([]byte, error)       { return data, nil }

// traitsOf returns the present backends, and the traits of one of them.
func (m *Manager) traitsOf(cache, provider string) (*backends, spi.Traits, error) {
	m.building.Lock()
	defer m.building.Unlock()
	if m.life.Err() != nil {
		return nil, spi.Traits{}, errManagerClosed
	}
	backend, err := m.backends.get(provider)
	if err != nil {
		return nil, spi.Traits{}, invalid(cache, "%w", err)
	}
	return m.backends, backend.Traits, nil
}

// succeed opens c, and passes it the invalidations that the name's stand-in still owes. A store in
// this process cannot be open twice, so a stand-in on one is closed first.
func (m *Manager) succeed(ctx context.Context, c *engine, name string, def config.Cache) error {
	var keys []store.Key
	var tags []string
	var unsent bool
	if old := m.standIn(name); old != nil {
		if keys, tags, _ = old.x.Stack.Pending(math.MaxInt); !old.x.Settings().Shared {
			m.retire(ctx, name)
		}
		unsent = old.member.Load().Status().Queued > 0
	}
	if err := c.open(m, name, def); err != nil {
		return err
	}
	if member := c.bus(); unsent && member != nil {
		member.SendAll()
	}
	if tags != nil && c.x.Stack.Tagged() {
		c.x.RemoveTagsLater(tags)
	}
	for _, text := range keys {
		if key, err := c.parseKey(ctx, store.Unbox[string](text.Key)); err == nil { // or it is no key of this cache
			c.x.Stack.RemoveLater(key, c.x.Settings().Clock.Precise(), store.Invalidated, true)
		}
	}
	return nil
}

func (m *Manager) standIn(name string) *standIn {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.standIns[strings.ToLower(name)]
}

// setStandIn records a use of s, and reports false if the manager is closed.
func (m *Manager) setStandIn(name string, s *standIn) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.life.Err() != nil {
		return false
	}
	m.standIns[strings.ToLower(name)], s.used = s, time.Now()
	m.startJanitorLocked()
	return true
}

// retire closes the stand-in of a name, if it has one. The caller has reserved the name.
func (m *Manager) retire(ctx context.Context, name string) {
	s := m.standIn(name)
	if s == nil {
		return
	}
	if err := s.shutdown(context.WithoutCancel(ctx)); err != nil {
		s.x.Log.ErrorContext(ctx, "closing the store of a cache that is not in use failed", "error", err)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.standIns, strings.ToLower(name))
}

// tendStandIns is the janitor's.
func (m *Manager) tendStandIns() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for key, s := range m.standIns {
		s.x.Tend()
		owes := s.x.Stack.Hiding() || s.member.Load().Status().Queued > 0
		if time.Since(s.used) < standInRest || owes {
			continue
		}
		if release := m.tryReserveLocked(key); release != nil {
			m.janitor.run(func() {
				defer release()
				m.retire(m.life, key)
			})
		}
	}
}
