package config

import (
	"cmp"
	"strings"

	"github.com/larder-cache/larder/spi"
)

// limitKeys are the keys of the limits, in the order of [Tier.limits].
var limitKeys = []string{"maxEntries", "maxBytes", "maxWeight"}

func (t *Tier) limits() []*int64 { return []*int64{&t.MaxEntries, &t.MaxBytes, &t.MaxWeight} }

// limit returns the one limit that is set, and its key below path.
func (t *Tier) limit(s scope, path string) (key string, value *int64) {
	for i, v := range t.limits() {
		switch {
		case *v == 0:
		case value != nil:
			s.fail(join(path, limitKeys[i]), "cannot be combined with %s: a store has one limit", s.cite(key))
		default:
			key, value = join(path, limitKeys[i]), v
		}
	}
	return key, value
}

// resolveStores gives each store of a cache its provider and its limit. A cache
// without tiers is checked as a cache with one.
func resolveStores(s scope, known catalog, budgeted bool, c *Cache) {
	own := *c.ownStore()
	ownKey, ownLimit := own.limit(s, "")
	tiers, tiered := c.Tiers, len(c.Tiers) > 0
	if !tiered {
		tiers = []Tier{{Provider: c.Provider}}
	} else if c.Provider != "" {
		s.failProviderWithTiers()
	}

	weighed := false
	for i := range tiers {
		t, path, last := &tiers[i], "", i == len(tiers)-1
		if tiered {
			path = index("tiers", i)
		}
		t.Provider = strings.ToLower(cmp.Or(t.Provider, DefaultProvider))
		key, limit := t.limit(s, path)
		if last && ownLimit != nil {
			if limit != nil {
				s.fail(ownKey, "cannot be combined with %s: the cache's limit is that of its last tier", s.cite(key))
			}
			t.MaxEntries, t.MaxBytes, t.MaxWeight = own.MaxEntries, own.MaxBytes, own.MaxWeight
			key, limit = t.limit(scope{report: &report{}}, "")
		}
		if last && t.KeepFor != 0 {
			s.fail(join(path, "keepFor"), "is not for the last tier, which holds the entries and not copies; use expiry")
		}
		if last && t.ServeAloneFor != 0 {
			s.fail(join(path, "serveAloneFor"), "is not for the last tier; give it to a tier in front of it")
		}
		weighed = weighed || t.MaxBytes != 0 || t.MaxWeight != 0

		traits, ok := known.traits(s, join(path, "provider"), t.Provider)
		if !ok {
			continue
		}
		if traits.Kind == spi.KindShared && !last {
			s.fail(join(path, "provider"), "%s is a shared store, and only the last tier can be one", quote(t.Provider))
		}
		if last {
			checkReferences(s, c, t.Provider, traits)
			checkSnapshot(s, c, t.Provider, traits)
			resolveBus(s, known, c, t.Provider, traits)
		}
		if t.MaxBytes == Auto {
			checkAuto(s, key, t.Provider, traits, budgeted)
		}
		t.fitLimit(s, traits, key, limit)
	}
	checkAdvice(s, c, tiers)
	if c.Weigher != "" && !weighed && !s.unread("maxBytes", "maxWeight", index("tiers", len(tiers)-1)+".maxWeight") {
		s.fail("weigher", "needs maxWeight or maxBytes: a limit on entries does not weigh them")
	}

	own, c.Tiers = Tier{}, tiers
	if len(tiers) == 1 {
		own, c.Tiers = tiers[0], nil
	}
	c.Provider, c.MaxEntries, c.MaxBytes, c.MaxWeight = own.Provider, own.MaxEntries, own.MaxBytes, own.MaxWeight
}

func (s scope) failProviderWithTiers() {
	s.fail("provider", "cannot be combined with %s, where each tier names its own", s.cite("tiers"))
}

// ownStore returns the provider and the limits that c has outside its tiers.
func (c Cache) ownStore() *Tier {
	return &Tier{Provider: c.Provider, MaxEntries: c.MaxEntries, MaxBytes: c.MaxBytes, MaxWeight: c.MaxWeight}
}

// fitLimit settles a store's limit, which is nil if none was given. Off stands
// on every provider, since the manager then stores nothing.
func (t *Tier) fitLimit(s scope, traits spi.Traits, key string, limit *int64) {
	switch {
	case limit == nil && traits.Unbounded:
		t.MaxEntries = Unbounded
	case limit == nil:
		t.MaxEntries = DefaultMaxEntries
	case *limit < 0 || !traits.Unbounded:
	case traits.Kind == spi.KindShared:
		s.warn(key, "has no effect on %s, whose server decides how much it keeps", quote(t.Provider))
		*limit = Unbounded
	default:
		s.fail(key, "%s cannot keep to a limit; remove it, or write unbounded", quote(t.Provider))
	}
}

// checkReferences reports weak and soft references where they cannot work.
func checkReferences(s scope, c *Cache, provider string, traits spi.Traits) {
	keys := []string{"weakKeys", "weakValues", "softValues"}
	for i, on := range []bool{c.WeakKeys, c.WeakValues, c.SoftValues} {
		switch {
		case !on:
		case len(c.Tiers) > 0:
			s.fail(keys[i], "cannot be combined with %s", s.cite("tiers"))
		case traits.Kind != spi.KindObjects:
			s.fail(keys[i], "needs a provider that keeps objects, such as native; %s keeps encoded copies", quote(provider))
		case traits.Unlisted:
			s.fail(keys[i], "needs a provider that can list its entries, and %s cannot", quote(provider))
		}
	}
}

// checkSnapshot checks the snapshot of a cache whose last store is that provider.
func checkSnapshot(s scope, c *Cache, provider string, traits spi.Traits) {
	const key = "snapshot.directory"
	switch {
	case c.Snapshot.Directory == "":
		if c.Snapshot.MaxAge > 0 && !s.unread(key) {
			s.fail("snapshot.maxAge", "needs snapshot.directory, which turns snapshots on")
		}
	case traits.Kind == spi.KindShared || traits.Persistent:
		s.fail(key, `is for a cache in memory, and the entries of %s outlive the process; remove it, or write "" to drop an inherited one`, quote(provider))
	case traits.Unlisted:
		s.fail(key, "needs a provider that can list its entries, and %s cannot", quote(provider))
	case c.WeakKeys:
		s.fail(key, "cannot be combined with %s: nothing else would refer to a restored key", s.cite("weakKeys"))
	case c.WeakValues:
		s.fail(key, "cannot be combined with %s: nothing else would refer to a restored value", s.cite("weakValues"))
	case c.Invalidation.Via != "" && c.Snapshot.MaxAge == 0 && !s.unread("snapshot.maxAge"):
		s.fail(key, "needs snapshot.maxAge beside %s: a snapshot misses what other processes change while this one is down, "+
			"so write out how long a stop you accept", s.cite("invalidation.via"))
	}
}

// resolveBus checks the invalidation of a cache whose last store is that provider.
func resolveBus(s scope, known catalog, c *Cache, provider string, traits spi.Traits) {
	const key = "invalidation.via"
	via := strings.ToLower(c.Invalidation.Via)
	if c.Invalidation.Via = via; via == "" {
		if c.Invalidation.ServeAloneFor > 0 && !s.unread(key) {
			s.fail("invalidation.serveAloneFor", "needs invalidation.via, which names the bus")
		}
		return
	}
	_, exists := known.traits(s, key, via)
	_, carries := known.types[cmp.Or(known.instances[via].Type, via)].(spi.Bus)
	switch {
	case exists && !carries:
		s.fail(key, "%s cannot carry messages; name a provider that can, such as redis", quote(via))
	case traits.Kind == spi.KindShared:
		s.fail(key, "is for a cache in this process; %s is shared, and the tiers in front of it follow its changes", quote(provider))
	}
}
