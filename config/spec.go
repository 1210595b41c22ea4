package config

import (
	"reflect"
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/spelling"
)

// specKeys maps the settings of a spec string to keys.
var specKeys = []struct{ name, key string }{
	{"initialCapacity", "initialCapacity"},
	{"concurrencyLevel", "concurrencyLevel"},
	{"maximumSize", "maxEntries"},
	{"maximumWeight", "maxWeight"},
	{"expireAfterAccess", "expiry.afterAccess"},
	{"expireAfterWrite", "expiry.afterWrite"},
	{"refreshAfterWrite", "refreshAfter"},
	{"refreshInterval", "refreshAfter"},
	{"weakKeys", "weakKeys"},
	{"weakValues", "weakValues"},
	{"softValues", "softValues"},
	{"recordStats", "statistics"},
}

// ParseSpec reads a spec string of Guava or Caffeine, such as
// "maximumSize=10000,expireAfterWrite=10m". What the string leaves out has
// Larder's default: statistics are on, and the limit is 10,000 entries.
//
// The error is an [*Error]. For settings that conflict or repeat, it names both.
func ParseSpec(spec string) (Cache, error) {
	var c Cache
	s := scope{&report{}, "", map[string]origin{}}
	applySpec(s, spec, &c)
	if err := s.err(); err != nil {
		return Cache{}, err
	}
	return c, nil
}

// rivals returns key, and the keys that cannot be set beside it.
func rivals(key string) []string {
	for _, group := range [][]string{limitKeys, {"weakValues", "softValues"}} {
		if slices.Contains(group, key) {
			return group
		}
	}
	return []string{key}
}

// applySpec adds the settings of a spec string to those that c has.
func applySpec(s scope, spec string, c *Cache) {
	at := s.origins[specKey].position
	refuse := func(format string, args ...any) { s.refuse(at, specKey, format, args...) }
	written := map[string]string{} // by key
	for part := range strings.SplitSeq(spec, ",") {
		if part = strings.TrimSpace(part); part == "" || s.full() {
			continue
		}
		name, value, hasValue := strings.Cut(part, "=")
		name, value = strings.TrimSpace(name), strings.TrimSpace(value)
		key, hint := specKeyOf(name)
		if key == "" {
			refuse("unknown setting %s%s", quote(name), hint)
			continue
		}
		if other := conflict(s, *c, written, key); other != "" {
			refuse("%s cannot be combined with %s", quote(part), other)
			continue
		}
		written[key], s.origins[key] = part, origin{position: at}

		f := *cacheLeaves[key]
		switch {
		case f.kind == kindBool && hasValue:
			refuse("%s takes no value; write just %[1]s", name)
			continue
		case f.kind == kindBool:
			value = "true"
		case value == "":
			refuse("%s needs a value, as in %[1]s=...", name)
			continue
		case !f.off: // as in Guava, where only initialCapacity can be zero
			f.optional, f.positive = false, key != "initialCapacity"
		}
		// In a spec string, 10M is minutes.
		if err := f.parse(strings.ToLower(value), reflect.ValueOf(c).Elem().FieldByIndex(f.index)); err != nil {
			refuse("%s: %s %v", name, quote(value), err)
		} else if !f.off && strings.HasPrefix(value, "-") {
			refuse("%s: %s must not be negative", name, quote(value))
		}
	}
}

// specKeyOf returns the key of a setting, or else the end of a message.
func specKeyOf(name string) (key, hint string) {
	names := make([]string, len(specKeys))
	for i, k := range specKeys {
		if spelling.Fold(k.name) == spelling.Fold(name) {
			return k.key, ""
		}
		names[i] = k.name
	}
	if hint = didYouMean(name, names); hint == "" {
		hint = "; the settings are " + spelling.List(names, "and")
	}
	return "", hint
}

// conflict names the setting, in the string or beside it, that key cannot join.
func conflict(s scope, c Cache, written map[string]string, key string) string {
	for _, rival := range rivals(key) {
		o, set := s.origins[rival]
		switch {
		case written[rival] != "":
			return quote(written[rival])
		case set && !o.unread && (rival == key || !reflect.ValueOf(c).FieldByIndex(cacheLeaves[rival].index).IsZero()):
			return s.cite(rival)
		}
	}
	return ""
}
