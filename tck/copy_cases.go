package tck

import (
	"bytes"
	"fmt"
	"runtime/debug"
	"strings"

	"github.com/larder-cache/larder/spi"
)

// valueSizes are on both sides of where a backend stops copying: its inline size, its page and its buffer.
var valueSizes = []int{2, 600, 5 << 10, 70 << 10, 1 << 20}

// copyCases check who owns the memory that passes through a byte store.
func copyCases() []testCase {
	return []testCase{
		{"bytes/get-returns-a-copy", always, "The caller owns the slice that Get, GetMany or Lease returns, and may change it.", readsReturnCopies},
		{"bytes/item-is-not-changed", always, "Nobody changes the value of an item after Set.", func(t *trial) {
			p := t.openStore(spi.Config{})
			for _, size := range valueSizes {
				want := p.large("k", size)
				value := []byte(want)
				p.ok("Set", "k", p.bytes.Set(t.ctx, "k", spi.Item{Value: value, Weight: 1}))
				p.set("k", strings.Repeat("x", len(want)))
				p.delete("k")
				p.fill(5)
				p.clear()
				t.check(string(value) == want, "the slice given to Set now holds %s", show(string(value)))
			}
		}},
		{"bytes/range-gives-its-keys", listing, "The caller may keep a key that Range yields, so it is not the store's own memory.", func(t *trial) {
			p := t.openStore(spi.Config{})
			p.fill(300)
			p.set(strings.Repeat("k", 5<<10), "v")
			var given givenKeys
			t.ok(p.bytes.Range(t.ctx, func(key string, _ []byte) bool { given.keep(key); return true }))
			given.check(t, "Range")
			p.clear()
			for i := range 300 {
				p.set("other"+key(i), "v")
			}
			given.check(t, "Range")
			p.close()
			given.check(t, "Range")
		}},
	}
}

func readsReturnCopies(t *trial) {
	p := t.openStore(spi.Config{})
	reads := map[string]func(key string) []byte{"Get": func(key string) []byte { return must(p.bytes.Get(t.ctx, key)) }}
	if t.batchGetter {
		reads["GetMany"] = func(key string) []byte { return must(p.raw.(spi.BatchGetter).GetMany(t.ctx, []string{key}))[0] }
	}
	if t.shared() {
		reads["Lease"] = func(key string) []byte {
			l, value, err := p.shared.Lease(t.ctx, key, spi.LeaseWrite)
			t.ok(must(l, err).Release(t.ctx))
			return value
		}
	}
	var unchanged []func()
	for _, size := range valueSizes {
		for call, read := range reads {
			want := p.large("k", size)
			what := fmt.Sprintf("the slice that %s returned for a value of %d bytes is the store's own memory", call, len(want))
			p.set("k", want)
			first, second := read("k"), read("k")
			t.check(string(first) == want, "%s returned %s, want %s", call, show(string(first)), show(want))
			t.check(safely(func() bool { clear(second[:cap(second)]); return true }), "%s: to change it is a fault", what)
			got := p.get("k")
			t.check(got == want, "%s: after it was zeroed, Get returned %.4q...", what, got)

			check := func() {
				t.check(safely(func() bool { return bytes.Equal(first, []byte(want)) }), "%s: it has changed or gone since", what)
			}
			p.set("k", strings.Repeat("x", len(want)))
			read("k")
			check()
			unchanged = append(unchanged, check)
		}
	}
	p.clear()
	p.close()
	for _, check := range unchanged {
		check()
	}
}

// safely returns the answer of f, or false if f touches memory that is read-only or no longer mapped.
func safely(f func() bool) bool {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { _ = recover() }()
	return f()
}

// givenKeys are keys as a store gave them, each with a copy.
type givenKeys [][2]string

// keep returns the copy, with which the rest of the case is safe from the store.
func (g *givenKeys) keep(key string) string {
	clone := strings.Clone(key)
	*g = append(*g, [2]string{key, clone})
	return clone
}

// check fails the case if a key has changed, as only one made with package unsafe can.
func (g *givenKeys) check(t *trial, call string) {
	for _, pair := range *g {
		if !safely(func() bool { return pair[0] == pair[1] }) {
			t.errorf("%s gave the key %s in memory that the store has since reused or unmapped; copy it into a new string", call, show(pair[1]))
			return
		}
	}
}
