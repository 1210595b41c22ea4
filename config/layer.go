package config

import (
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/go-viper/mapstructure/v2"
	"github.com/spf13/viper"

	"github.com/larder-cache/larder/internal/document"
	"github.com/larder-cache/larder/internal/spelling"
)

// A layer is a part of a cache's definition: the defaults, a template, the
// cache's own keys or the environment's. Its origins say which keys it sets.
type layer struct {
	cache    Cache
	template string
	origins  map[string]origin
}

func newLayer() layer { return layer{origins: map[string]origin{}} }

// cacheLeaves holds each key that is not a section, with its index in Cache.
var cacheLeaves = leavesOf(cacheShape, "", nil, map[string]*field{})

func leavesOf(sh *shape, path string, at []int, leaves map[string]*field) map[string]*field {
	for _, f := range sh.fields {
		leaf := *f
		leaf.index = slices.Concat(at, f.index)
		if f.kind == kindSection {
			leavesOf(f.shape, join(path, f.key), leaf.index, leaves)
		} else {
			leaves[join(path, f.key)] = &leaf
		}
	}
	return leaves
}

func (l layer) sets(keys ...string) bool {
	return slices.ContainsFunc(keys, func(key string) bool { _, ok := l.origins[key]; return ok })
}

// unset forgets keys, and the items of those that are lists.
func (l layer) unset(keys ...string) {
	maps.DeleteFunc(l.origins, func(key string, _ origin) bool {
		list, _, _ := strings.Cut(key, "[")
		return slices.Contains(keys, key) || slices.Contains(keys, list)
	})
}

// lastTierLimits returns the keys that would limit the last tier.
func (l layer) lastTierLimits() []string {
	keys := make([]string, len(limitKeys))
	for i, key := range limitKeys {
		keys[i] = join(index("tiers", len(l.cache.Tiers)-1), key)
	}
	return keys
}

// layer decodes a cache, a template or the defaults. What it merges with << is
// a layer below its own keys.
func (src source) layer(s scope, n *document.Node) layer {
	s.origins = map[string]origin{}
	groups := src.groups(s, "", n, spelling.Fold)
	out := layer{origins: s.origins}
	for _, pairs := range slices.Backward(groups) {
		l := newLayer()
		s.origins = l.origins
		src.section(s, "", cacheShape, pairs, reflect.ValueOf(&l.cache).Elem(), templateKey, specKey)
		for _, p := range pairs {
			switch spelling.Fold(p.Key) {
			case templateKey:
				l.template = src.text(s, templateKey, p)
			case specKey:
				applySpec(s, src.text(s, specKey, p), &l.cache)
			}
		}
		l.checkConflicts(s)
		out = out.under(s, l)
	}
	return out
}

// checkConflicts reports keys that would replace each other, were they in
// different layers.
func (l layer) checkConflicts(s scope) {
	l.cache.ownStore().limit(s, "")
	if l.cache.Provider != "" && len(l.cache.Tiers) > 0 {
		s.failProviderWithTiers()
	}
}

// under returns l with the keys of top in place of its own, and without those
// that top makes meaningless.
func (l layer) under(s scope, top layer) layer {
	if len(top.origins) == 0 {
		return l
	}
	l.cache, l.origins = l.cache.Clone(), maps.Clone(l.origins)
	if top.sets(limitKeys...) || top.sets(top.lastTierLimits()...) {
		l.unset(slices.Concat(limitKeys, l.lastTierLimits())...)
		if n := len(l.cache.Tiers); n > 0 {
			last := &l.cache.Tiers[n-1]
			last.MaxEntries, last.MaxBytes, last.MaxWeight = 0, 0, 0
		}
	}
	if top.sets("provider", "tiers") {
		l.unset("provider", "tiers")
	}
	l.unsetDependents(top)

	// Viper sees only known keys and parsed values, and no name of the user's:
	// it would fold their case, split them at dots and drop the empty ones.
	v := viper.New()
	l.each(v.SetDefault)
	top.each(v.Set)
	l.cache = Cache{}
	err := v.UnmarshalExact(&l.cache, func(c *mapstructure.DecoderConfig) {
		c.TagName, c.WeaklyTypedInput, c.DecodeHook = "yaml", false, nil
	})
	if err != nil {
		s.fail("", "%v", err)
	}
	maps.Copy(l.origins, top.origins)
	if top.sets(templateKey) {
		l.template = top.template
	}
	return l
}

// unsetDependents forgets the settings of each feature that top turns off.
func (l layer) unsetDependents(top layer) {
	c := top.cache
	if top.sets("writer.mode") && c.Writer.Mode != WriteBehind {
		for _, f := range writeBehindFields {
			l.unset("writer." + f.key)
		}
	}
	if top.sets("snapshot.directory") && c.Snapshot.Directory == "" {
		l.unset("snapshot.maxAge")
	}
	if top.sets("loadBatch.size") && c.LoadBatch.Size == 0 {
		l.unset("loadBatch.wait")
	}
	if top.sets("resilience.retryAfter") && c.Resilience.RetryAfter == 0 {
		l.unset("resilience.maxRetryAfter")
	}
	if top.sets("expiry.afterCreate") {
		l.cache.Expiry.AfterCreate = c.Expiry.AfterCreate
	}
	if top.sets("expiry.afterWrite") {
		l.cache.Expiry.AfterWrite = c.Expiry.AfterWrite
	}
	if e := l.cache.Expiry; top.sets("expiry.afterCreate", "expiry.afterWrite") && e.AfterCreate == 0 && e.AfterWrite == 0 {
		l.unset("expiry.jitter")
	}
}

// each calls yield with each key that l sets, and its value.
func (l layer) each(yield func(key string, value any)) {
	cache := reflect.ValueOf(l.cache)
	for key := range l.origins {
		if f := cacheLeaves[key]; f != nil {
			yield(key, cache.FieldByIndex(f.index).Interface())
		}
	}
}
