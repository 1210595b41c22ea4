package redis_test

// Processes of different versions share what these tests pin. Add to them, and
// never change what they expect.

import (
	"cmp"
	"context"
	"encoding/hex"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/spi"
)

func TestKeyLayout(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	for _, c := range []struct{ prefix, name, key, want string }{
		{"", "users", "42", "larder:users#42"},
		{"", "users", "", "larder:users#"},
		{"team:app", "com.acme.Users-1_", "a:b#c*", "team:app:com.acme.Users-1_#a:b#c*"},
		{"team:app:", "u", "k", "team:app:u#k"},
		{"", `a:b *?[]\#{é}%+`, "k", "larder:a%3Ab+%2A%3F%5B%5D%5C%23%7B%C3%A9%7D%25%2B#k"},
		{"", "", "k", "larder:#k"},
		{"a/b.c", "~!$&'()/,;=@", " é\\?[]", "a/b.c:~%21%24%26%27%28%29%2F%2C%3B%3D%40# é\\?[]"},
		{"", "u", "{tag}%7B\x00\xff\r\n", "larder:u#%7Btag%7D%257B\x00\xff\r\n"},
	} {
		options := at(server.Addr)
		options.KeyPrefix = c.prefix
		s := openIn(t, newInstance(t, options), c.name, quiet)
		set(t, s, c.key, "v")
		if got := server.Strings("KEYS", "*"); !slices.Equal(got, []string{c.want}) || server.Text("GET", c.want) != "v" {
			t.Errorf("%+q is stored as %q", c, got)
		}
		var back []string
		check(t, s.Range(t.Context(), func(key string, _ []byte) bool {
			back = append(back, key)
			return true
		}))
		if !slices.Equal(back, []string{c.key}) {
			t.Errorf("%+q comes back as %q", c, back)
		}
		server.Do("FLUSHALL")
	}
}

func TestEntryLayout(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	options := at(server.Addr)
	m, err := manager.New(config.Config{
		Providers: map[string]config.Provider{"shared": {Type: "redis", Options: &options}},
		Caches: map[string]config.Cache{
			"Names":  plain,
			"counts": {Provider: "shared", Expiry: config.Expiry{AfterWrite: time.Hour}},
			"jars":   plain,
		},
	}, manager.WithLogger(quiet), manager.WithClock(expiry.NewManualClock()))
	check(t, err)
	t.Cleanup(func() { check(t, m.Close()) })
	type jar struct{ Kg int }

	// The fields are version, flags, stamp, time of the write, deadline and value.
	wantStored(t, server, m, "Names", "jam", "01 00 a1b2c3d4 15e59a35b98a0000 7fffffffffffffff 6a616d")
	wantStored(t, server, m, "counts", 500, "01 00 a1b2c3d4 15e59a35b98a0000 15e59d7bea42a000 1901f4")
	wantStored(t, server, m, "jars", jar{2}, "01 00 a1b2c3d4 15e59a35b98a0000 7fffffffffffffff a1624b6702")
}

// wantStored checks that a cache writes value as envelope, and reads it back.
func wantStored[V comparable](t *testing.T, server *redistest.Server, m *manager.Manager, name string, value V, envelope string) {
	t.Helper()
	want, err := hex.DecodeString(strings.ReplaceAll(envelope, " ", ""))
	check(t, err)
	c, err := manager.GetCache[int, V](m, name, nil)
	check(t, err)

	server.Do("FLUSHALL")
	check(t, c.Put(t.Context(), 42, value))
	if keys := server.Strings("KEYS", "*"); !slices.Equal(keys, []string{"larder:" + name + "#42"}) {
		t.Fatalf("%s: the server has the keys %q", name, keys)
	}
	got := []byte(server.Text("GET", "larder:"+name+"#42"))
	copy(got[2:6], want[2:6]) // The stamp is different each time.
	if !slices.Equal(got, want) {
		t.Errorf("%s: the server has %x, want %x", name, got, want)
	}

	server.Do("SET", "larder:"+name+"#-7", string(want))
	if v, _, err := c.Get(t.Context(), -7); v != value {
		t.Errorf("%s: the stored entry reads as %v, %v", name, v, err)
	}
}

func TestLeaseLayout(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	options := at(server.Addr)
	options.LeaseTime = time.Hour // Nothing is renewed during the test.
	s := open(t, options)
	now := func() int64 { return server.Int("EVAL", "return redis.call('TIME')[1] * 1000", "0") }
	const later = 4102444800000 // the year 2100

	// want checks a key's fields, and when it goes. Zero is when its lease ends.
	type fields = map[string]string
	start := now()
	want := func(key string, want fields, goes int64) {
		t.Helper()
		got, err := server.Do("HGETALL", "larder:c#"+key).AsStrMap()
		check(t, err)
		ends, err := strconv.ParseInt(got["ends"], 10, 64)
		check(t, err)
		if taken := ends - time.Hour.Milliseconds(); taken < start || taken > now()+1000 || got["token"] == "" {
			t.Errorf("%s has the token %q, and a lease from %d that ends at %d", key, got["token"], start, ends)
		}
		if want["token"], want["ends"] = got["token"], got["ends"]; !maps.Equal(got, want) {
			t.Errorf("%s is %v, want %v", key, got, want)
		}
		if got, goes := server.Int("PEXPIRETIME", "larder:c#"+key), cmp.Or(goes, ends); got != goes {
			t.Errorf("%s goes at %d, want %d", key, got, goes)
		}
	}

	server.Do("SET", "larder:c#eternal", "v")
	server.Do("SET", "larder:c#mortal", "v", "PXAT", "4102444800000")
	lease(t, s, "eternal", spi.LeaseWrite)
	lease(t, s, "mortal", spi.LeaseFill)
	lease(t, s, "absent", spi.LeaseWrite)
	want("eternal", fields{"mode": "write", "value": "v", "expires": "0"}, -1)
	want("mortal", fields{"mode": "fill", "value": "v", "expires": "4102444800000"}, later)
	want("absent", fields{"mode": "write"}, 0)

	check(t, s.Clear(t.Context()))
	want("eternal", fields{"mode": "write", "cleared": "1"}, 0)
	want("absent", fields{"mode": "write"}, 0)
}

// A later version can add fields and modes to a lease, and keys beside a cache.
func TestLayoutHasRoomToGrow(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, ctx := open(t, at(server.Addr)), t.Context()
	for _, mode := range []string{"write", "fill", "new"} {
		server.Do("HSET", "larder:c#"+mode, "value", "v", "expires", "0", "token", "t", "mode", mode, "ends", "4102444800000", "new", "x")
		wantValue(t, s, mode, "v")
		_, _, err := s.Lease(ctx, mode, spi.LeaseFill)
		wantError(t, err, spi.ErrLeased)
	}
	wantError(t, s.Set(ctx, "write", item("w")), spi.ErrLeased)
	set(t, s, "fill", "w")
	set(t, s, "new", "w")

	server.Do("SET", "larder:c!new", "x")
	wantLen(t, s, 3)
	check(t, s.Clear(ctx))
	if server.Int("EXISTS", "larder:c!new") != 1 {
		t.Error("Clear took a key from beside the cache")
	}
}

func TestLaterEnvelopeIsAMiss(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	c := node(t, at(server.Addr), plain, &cacheOptions{
		Loader: manager.LoaderFunc[string, int](func(context.Context, string) (int, error) { return 7, nil }),
	})
	for offset, later := range []string{"\x02", "\x08"} { // the version, and the flags
		check(t, c.Put(t.Context(), "k", 1))
		server.Do("SETRANGE", "larder:c#k", strconv.Itoa(offset), later)
		wantGet(t, c, "k", 7)
		if got := server.Text("GET", "larder:c#k"); !strings.HasPrefix(got, "\x01\x00") {
			t.Errorf("after the load, the server has %x", got)
		}
	}
}
