package tck

import (
	"bytes"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/spi"
)

// oddKeys are keys that a store is apt to confuse, refuse or damage.
var oddKeys = []string{
	"", " ", "k", "K", "k ", "k\x00", "k\x00x", "\x00", "\xff", "\xfe", "\ufffd", "é", "e\u0301",
	"*", "?", "[k]", `\`, "{", "}", "{k}", "{}", ":", "a:b", "a/b", "../k", "%2F", "k\r\n", "1", "01", "1.0",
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
		{"bytes/long-keys", always, "A key can be MaxKeyBytes long.", func(t *trial) {
			long := strings.Repeat("k", spi.MaxKeyBytes-1)
			keepsApart(t, []string{long + "a", long + "b", long, long[:255], long[:256]})
		}},
		{"bytes/any-value", always, "A value is any sequence of bytes that is not empty.", func(t *trial) {
			p := t.openStore(spi.Config{})
			every := make([]byte, 256)
			for i := range every {
				every[i] = byte(i)
			}
			large := strings.Repeat(string(every), int(min(1<<20, p.maxEntryBytes()-8)/256))
			want := map[string]string{}
			for i, value := range []string{"\x00", "\x01", "0", "nil", " v ", "\r\n", "v\x00\x00", string(every), large} {
				p.set(key(i), value)
				want[key(i)] = value
			}
			p.holds(want)
		}},
		{"bytes/get-returns-a-copy", always, "The caller owns the slice that Get returns, and may change it.", func(t *trial) {
			p := t.openStore(spi.Config{})
			want := p.fill(3)
			first, err := p.bytes.Get(t.ctx, key(0))
			t.ok(err)
			p.has(key(1), want[key(1)])
			p.set(key(0), "xx")
			equal(t, "the slice from an earlier Get", string(first), want[key(0)])
			p.set(key(0), want[key(0)])
			for k := range want {
				value, err := p.bytes.Get(t.ctx, k)
				t.ok(err)
				clear(value[:cap(value)])
			}
			p.holds(want)
		}},
		{"bytes/item-is-not-changed", always, "Nobody changes the value of an item after Set.", func(t *trial) {
			p := t.openStore(spi.Config{})
			value := []byte("first")
			t.ok(p.bytes.Set(t.ctx, "k", spi.Item{Value: value, Weight: 1}))
			p.set("k", "other")
			p.delete("k")
			p.fill(5)
			p.clear()
			t.check(bytes.Equal(value, []byte("first")), "the slice given to Set now holds %q", value)
		}},
	}, when(!s.shared(), []testCase{
		{"bytes/ttl-is-ignored", always, "A store that is not shared ignores Item.TTL: time is the manager's.", func(t *trial) {
			p := t.openStore(spi.Config{})
			t.ok(p.bytes.Set(t.ctx, "k", spi.Item{Value: []byte("v"), Weight: 1, TTL: time.Millisecond}))
			linger()
			p.set("other", "v")
			p.has("k", "v")
		}},
		{"bytes/failed-set", always, "If Set fails, the key keeps its old value.", func(t *trial) {
			p := t.openStore(spi.Config{})
			p.set("k", "old")
			ctx, cancel := context.WithCancel(t.ctx)
			cancel()
			if p.bytes.Set(ctx, "k", spi.Item{Value: []byte("new"), Weight: 1}) != nil {
				p.has("k", "old")
			} else {
				p.has("k", "new")
			}
		}},
	}...))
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
