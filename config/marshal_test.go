package config_test

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
)

// awkward holds text that YAML, or the expansion of variables, could change.
var awkward = []string{
	"a", "yes", "null", "~", "007", "1e3", "<<", "-", "a: b", "a, b", " a ", "#a", "*a", "${A}", "$${A}", "$", "a\nb", "\"", "\x00",
	"é", "\u00a0", "\u2028", "2001-01-01", "[redacted", "1:30",
}

// randomize sets about a third of the fields below v.
func randomize(r *rand.Rand, v reflect.Value) {
	numbers := []int64{config.Off, config.Unbounded, 1, 1000, 1 << 20, r.Int64N(1e15), int64(36 * time.Hour), math.MaxInt64}
	for f, value := range v.Fields() {
		switch {
		case f.Type.Kind() == reflect.Struct:
			randomize(r, value)
		case r.IntN(3) > 0:
		case f.Type.Kind() == reflect.Bool:
			value.SetBool(true)
		case f.Type.Kind() == reflect.String:
			value.SetString(awkward[r.IntN(len(awkward))])
		case value.CanInt():
			value.SetInt(numbers[r.IntN(len(numbers))])
		}
	}
}

func TestMarshalLoadsBackEqual(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	c := config.Config{
		ClockResolution: 1500 * time.Microsecond,
		Caches:          map[string]config.Cache{},
		Providers: map[string]config.Provider{
			"remote": {},
			"yes": {Type: "remote", Options: &remoteOptions{
				Addresses: []string{"a:1"}, Timeout: time.Hour, TLS: &tlsOptions{ServerName: "${A}"}, Ratio: 1e-7,
				Labels: map[string]string{"<<": "", "A": "no"}, Bind: netip.MustParseAddr("::1"),
			}},
		},
	}
	// Grow each cache a field at a time, and keep the changes that leave it valid.
	for _, name := range awkward {
		cache := config.Cache{Listeners: []string{name}}
		switch r.IntN(3) {
		case 0:
			cache.Tiers = []config.Tier{{KeepFor: time.Minute}, {Provider: "bytes", MaxBytes: 1001}, {Provider: "yes"}}
		case 1:
			cache.Writer.Mode, cache.Codec, cache.OnStoreError = config.WriteBehind, "json", config.StoreErrorFail
			cache.MissingFields = config.MissingFieldsZero
		}
		for range 100 {
			var donor config.Cache
			randomize(r, reflect.ValueOf(&donor).Elem())
			changed := cache
			to, from := reflect.ValueOf(&changed).Elem(), reflect.ValueOf(donor)
			for to.Kind() == reflect.Struct {
				i := r.IntN(to.NumField())
				to, from = to.Field(i), from.Field(i)
			}
			to.Set(from)
			alone := config.Config{Providers: c.Providers, Caches: map[string]config.Cache{"c": changed}}
			if _, err := alone.Resolve(fakes); err == nil && !from.IsZero() {
				cache = changed
			}
		}
		c.Caches["x"+name] = cache
		if name != "\u00a0" && name != "\u2028" { // a name cannot be blank
			c.Caches[name] = config.Cache{}
		}
	}

	want, err := c.Resolve(fakes)
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []config.Config{c, want} {
		text, err := config.Marshal(c)
		if err != nil {
			t.Fatal(err)
		}
		if d := diff(want, mustRead(t, string(text))); d != "" {
			t.Errorf("%s\n%s", text, d)
		}
	}
}

func TestMarshalOfNothing(t *testing.T) {
	text, err := config.Marshal(config.Config{})
	if err != nil || len(mustRead(t, string(text)).Caches) != 0 {
		t.Errorf("got %q, %v", text, err)
	}
}

func TestMarshalRefusesOddOptions(t *testing.T) {
	text, err := config.Marshal(config.Config{Providers: map[string]config.Provider{"a": {Options: 5}}})
	if err == nil {
		t.Errorf("got %q", text)
	}
}
