package tck

import (
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/spi"
)

// oddKeys are keys that a store is apt to confuse, refuse or damage.
var oddKeys = []string{
	"", " ", "k", "K", "k ", "k\x00", "k\x00x", "\x00", "\xff", "\xfe", "\ufffd", "é", "e\u0301",
	"*", "?", "[k]", `\`, "{", "}", "{k}", "{}", ":", "a:b", "a/b", "../k", "%2F", "k\r\n", "1", "01", "1.0",
	".", "..", ".k", "%", "_", "'", "f.tmp", "f.lock", "f:lease", "f",
}

// oddValues returns values that a backend is apt to take for text, or for a part of its protocol.
func oddValues() []string {
	return []string{"\x00", "\x01", "0", "nil", " v ", "\r\n", "\r\nEND\r\n", "v\x00\x00", "\xff'\\", pattern(256)}
}

// collidingKeys are pairs with the same sum under a well-known hash function.
var collidingKeys = []string{
	"8yn0iYCKYHlIj4-BwPqk", "GReLUrM4wMqfg9yzV3KQ", // FNV-1a, 64 bits
	"costarring", "liquid", // FNV-1a, 32 bits
	"creamwove", "quists", // FNV-1, 32 bits
	"plumless", "buckeroo", // CRC-32
	"Aa", "BB", // the polynomial with base 31
}

// byteCases check byte stores, shared ones too.
func byteCases(s *suite) []testCase {
	return slices.Concat([]testCase{
		{"bytes/any-key", always, "A key is any sequence of bytes, the empty one too.", func(t *trial) {
			keepsApart(t, oddKeys)
		}},
		{"bytes/colliding-keys", always, "Keys are compared whole, not by their hash.", func(t *trial) {
			keepsApart(t, collidingKeys)
		}},
		{"bytes/long-keys", always, "A key can be MaxKeyBytes long. If the backend takes less, file the entry under a hash of the whole key.", longKeys},
		{"bytes/any-value", always, "A value is any sequence of bytes that is not empty. A store that limits its size is a SizeLimiter.", func(t *trial) {
			p := t.openStore(spi.Config{})
			want := map[string]string{}
			for i, value := range append(oddValues(), p.large("k00", 1<<20)) {
				p.set(key(i), value)
				want[key(i)] = value
			}
			p.holds(want)
		}},
		{"bytes/many-large-values", always, "Range, Len, GetMany and Clear cover every entry, although a backend may answer a page of some megabytes at a time.", func(t *trial) {
			p, want := t.openStore(spi.Config{}), pairs(40)
			for k := range want {
				want[k] = p.large(k, 128<<10)
				p.set(k, want[k])
			}
			p.holds(want)
			if t.batchGetter {
				p.getsMany(keys(len(want)), want)
			}
			p.clear()
			p.holds(nil)
		}},
		{"bytes/reads-are-whole", always, "A Get during a Set returns the old value or the new one, and never a part or a mixture.", readsAreWhole},
	}, when(!s.shared(), []testCase{
		{"bytes/ttl-is-ignored", always, "A store that is not shared ignores Item.TTL: time is the manager's.", func(t *trial) {
			p := t.openStore(spi.Config{})
			t.ok(p.bytes.Set(t.ctx, "k", spi.Item{Value: []byte("v"), Weight: 1, TTL: time.Millisecond}))
			linger()
			p.set("other", "v")
			p.has("k", "v")
		}},
	}...))
}

func longKeys(t *trial) {
	p := t.openStore(spi.Config{})
	for _, n := range []int{100, 251, 256, 1025, 2049, 1<<15 + 1, spi.MaxKeyBytes} { // each is past some backend's limit
		start := strings.Repeat("k", n-1)
		p.set(start+"a", "first")
		p.set(start+"b", "second")
		t.check(p.get(start+"a") != "second", "two keys of %d bytes that differ only in their last byte are taken for one, so keys are cut short", n)
	}
	long := strings.Repeat("k", spi.MaxKeyBytes-1)
	keepsApart(t, []string{long + "a", long + "b", long, long[:255], long[:256]})
}

func readsAreWhole(t *trial) {
	p := t.openStore(spi.Config{})
	size, writers := len(p.large("k", 64<<10)), 1
	if t.shared() { // where writes of one key can overlap
		writers = 2
	}
	values := []string{strings.Repeat("a", size), strings.Repeat("b", size/2), strings.Repeat("c", size)}
	p.set("k", values[0])
	stop := t.meanwhile(func(int) {
		if got := p.get("k"); !slices.Contains(values, got) {
			t.fatalf("Get returned %s, which was never set", show(got))
		}
	})
	t.parallel(writers, func(w int) {
		for i := range 100 {
			p.set("k", values[(w+i)%len(values)])
		}
	})
	stop()
}

func keepsApart(t *trial, keys []string) {
	p := t.openStore(spi.Config{})
	want := map[string]string{}
	for i, k := range keys {
		p.has(k, "")
		p.delete(k)
		p.set(k, key(i))
		want[k] = key(i)
	}
	p.holds(want)
	for i := 0; i < len(keys); i += 2 {
		p.delete(keys[i])
		p.delete(keys[i])
		delete(want, keys[i])
	}
	p.holds(want)
	p.clear()
	p.holds(nil)
}
