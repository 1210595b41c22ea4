package tck

import (
	"io"
	"math"
	"reflect"
	"slices"
	"strings"

	"github.com/larder-cache/larder/spi"
)

// optionalCases check those optional interfaces that the provider has.
func optionalCases(s *suite) []testCase {
	return slices.Concat(when(s.resizer, []testCase{
		{"optional/resize-down", limits, "Resize evicts down to the new limit before it returns.", func(t *trial) {
			for _, from := range []int64{100, 0} {
				p := t.openStore(spi.Config{Limit: from})
				p.fill(100)
				p.resize(10)
				t.check(p.len() <= 10, "Len is %d after a resize from %d to 10", p.len(), from)
				p.fill(100)
				t.check(p.len() <= 10, "Len has grown to %d under the new limit of 10", p.len())
			}
		}},
		{"optional/resize-up", limits, "Resize replaces the limit, and zero lifts it.", func(t *trial) {
			p := t.openStore(spi.Config{Limit: 10})
			want := p.fill(10)
			p.resize(100)
			p.holds(want)
			p.holds(p.fill(100))
			p.resize(0)
			p.holds(p.fill(300))
		}},
		{"optional/resize-during-writes", limits | notices, "Resize may run during reads and writes, and reports what it evicts.", func(t *trial) {
			p := t.openStore(spi.Config{Limit: 50})
			want := pairs(600)
			stop := t.meanwhile(func(i int) { p.resize(int64(5 + i*17%90)) })
			t.parallel(2, func(w int) {
				for i := w; i < len(want); i += 2 {
					p.set(key(i), want[key(i)])
					p.get(key(i / 2))
				}
			})
			stop()
			p.resize(3)
			p.applyNotices(want)
			p.holds(want)
		}},
	}...), when(s.sizeLimiter, testCase{
		"optional/max-entry-bytes", always, "An entry of up to MaxEntryBytes is stored, and costs no other entry its place.", func(t *trial) {
			for _, cfg := range []spi.Config{{Limit: 100}, {Limit: 1 << 20, Unit: spi.UnitBytes}} {
				p := t.openStore(cfg)
				size := p.maxEntryBytes()
				t.check(size > 0, "MaxEntryBytes is %d", size)
				size = min(size, 4<<20)
				weight := int64(1)
				if cfg.Unit == spi.UnitBytes {
					size = min(size, cfg.Limit/2)
					weight = size
				}
				want := p.fill(20)
				want["large"] = strings.Repeat("x", int(size)-len("large"))
				p.setWeighing("large", want["large"], weight)
				p.holds(want)
			}
		},
	}), when(s.scale, testCase{
		"optional/weight", always, "Weight returns the sum of the weights of the entries.", func(t *trial) {
			p := t.openStore(spi.Config{Limit: 100, Unit: spi.UnitWeight})
			random := t.random(0)
			for i := range 200 {
				k, weight := key(random.IntN(20)), 1+random.IntN(20)
				switch {
				case i == 100:
					p.clear()
				case i%4 == 0:
					p.delete(k)
				default:
					p.setWeighing(k, strings.Repeat("x", weight), int64(weight))
				}
				equal(t, "Weight", p.raw.(spi.WeightReporter).Weight(), int64(totalLength(p.contents())))
			}
		},
	}), when(s.batchGetter, testCase{
		"optional/get-many", always, "GetMany returns what Get would for each key, in the order of the keys.", getMany,
	}), when(s.unwrapper, testCase{
		"optional/unwrap", always, "Unwrap returns the backend's own object.", func(t *trial) {
			t.check(t.openStore(spi.Config{}).raw.(spi.Unwrapper).Unwrap() != nil, "Unwrap returned nil")
		},
	}))
}

func configureCase() testCase {
	return testCase{"optional/configure", always, "Options returns a pointer to a new struct, and Configure turns it into a provider.", configure}
}

func (p *probe) resize(limit int64) { p.t.ok(p.raw.(spi.Resizer).Resize(p.t.ctx, limit)) }

func (p *probe) maxEntryBytes() int64 {
	if l, ok := p.raw.(spi.SizeLimiter); ok {
		return l.MaxEntryBytes()
	}
	return math.MaxInt64
}

func getMany(t *trial) {
	p := t.openStore(spi.Config{})
	want := p.fill(300)
	for _, asked := range [][]string{nil, {"absent"}, {key(2), "absent", key(1), key(2), ""}, keys(1200)} {
		p.getsMany(asked, want)
	}
	p.holds(want)
}

func (p *probe) getsMany(asked []string, want map[string]string) {
	values, err := p.raw.(spi.BatchGetter).GetMany(p.t.ctx, slices.Clone(asked))
	p.t.check(err == nil, "GetMany of %d keys failed: %v", len(asked), err)
	equal(p.t, "the number of values", len(values), len(asked))
	for i, k := range asked {
		p.t.check(string(values[i]) == want[k], "GetMany of %d keys returned %s for %q, want %s", len(asked), show(string(values[i])), k, show(want[k]))
		equal(p.t, "whether the value of "+k+" is nil", values[i] == nil, want[k] == "")
		clear(values[i]) // the caller owns it
	}
}

func configure(t *trial) {
	c := t.provider.(spi.Configurable)
	options := c.Options()
	v := reflect.ValueOf(options)
	t.check(v.Kind() == reflect.Pointer && v.Elem().Kind() == reflect.Struct, "Options returned a %T", options)
	t.check(v.Elem().Type().Size() == 0 || options != c.Options(), "Options returned the same pointer twice")

	configured, err := c.Configure(options)
	if err != nil {
		return // an option may have no default
	}
	t.check(configured != nil, "Configure returned neither a provider nor an error")
	equal(t, "the kind of the configured provider", configured.Traits().Kind, t.traits.Kind)
	_, bus := configured.(spi.Bus)
	t.check(bus || !t.bus, "the provider is a spi.Bus, and the %T that Configure returned is not", configured)
	if closer, ok := configured.(io.Closer); ok {
		t.ok(closer.Close())
	}
}
