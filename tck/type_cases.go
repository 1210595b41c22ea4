package tck

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/spi"
)

type (
	compound struct {
		A, B  string
		Int   int
		Uint  uint64
		Float float64
		Bool  bool
		Array [2]byte
	}
	document struct {
		Name    string
		Data    []byte
		Tags    []string
		Counts  map[string]int
		Parent  *document
		Changed *time.Time
	}
	opaque struct{ hidden string }
)

func (t *trial) documents(def config.Cache) *manager.Cache[compound, *document] {
	return must(create[compound, *document](t, def, nil))
}

func (t *trial) references(def config.Cache) (*manager.Cache[*opaque, *opaque], error) {
	return create[*opaque, *opaque](t, def, nil)
}

// typeCases check keys and values of other types, and their limits.
func typeCases(s *suite) []testCase {
	const apart = "Unequal keys are never taken for each other, and come back from Keys as they went in."
	return slices.Concat([]testCase{
		{"keys/strings", always, apart, func(t *trial) {
			distinctKeys(t, t.fixture(setup{}).cache, key, slices.Concat(oddKeys, collidingKeys))
		}},
		{"keys/integers", always, apart, func(t *trial) {
			distinctKeys(t, must(create[int, []byte](t, config.Cache{}, nil)), func(i int) []byte { return []byte(key(i)) },
				[]int{0, 1, -1, 256, math.MaxInt, math.MinInt})
		}},
		{"keys/structs", always, apart, func(t *trial) {
			distinctKeys(t, t.documents(config.Cache{}), func(i int) *document { return &document{Name: key(i)} }, []compound{
				{}, {A: "a", B: "b"}, {A: "ab"}, {B: "ab"}, {A: "a\x00", B: "b"}, {A: "a", B: "\x00b"},
				{Int: 1}, {Int: -1}, {Int: 256}, {Int: math.MaxInt}, {Int: math.MinInt},
				{Uint: 1}, {Uint: 1 << 32}, {Uint: math.MaxUint64},
				{Float: 1}, {Float: math.Inf(1)}, {Float: math.SmallestNonzeroFloat64},
				{Bool: true}, {Array: [2]byte{1, 0}}, {Array: [2]byte{0, 1}},
			})
		}},
		{"keys/equal-keys", always, "Equal keys are one key. A key that is not equal to itself is an error.", func(t *trial) {
			c := t.documents(config.Cache{})
			t.ok(c.Put(t.ctx, compound{Float: math.Copysign(0, -1)}, nil))
			t.check(present(c.Get(t.ctx, compound{})), "Get of 0 after Put of -0 is a miss")
			t.is("Put of NaN", c.Put(t.ctx, compound{Float: math.NaN()}, nil), manager.ErrInvalid)
			t.is("Get of NaN", errorOf2(c.Get(t.ctx, compound{Float: math.NaN()})), manager.ErrInvalid)
			if !t.traits.Unlisted {
				equal(t, "Len", must(c.Len(t.ctx)), 1)
			}
		}},
		{"keys/longest", always, "A key of MaxKeyBytes works on every provider, and a longer one is ErrTooLarge.", func(t *trial) {
			f := t.fixture(setup{with: writer})
			longest := strings.Repeat("k", spi.MaxKeyBytes)
			f.put(longest, "v")
			f.forget()
			f.tooLarge(f.Put(t.ctx, longest+"k", "v"))
			f.holds(map[string]string{longest: "v"})
		}},
		{"values/zero-nil-and-empty", always, "Zero, nil and empty values are ordinary values, and are compared deeply.", func(t *trial) {
			keepsValues(t, t.fixture(setup{}).cache, "k", func() []string { return []string{"", "\x00"} })
			keepsValues(t, must(create[int, []byte](t, config.Cache{}, nil)), 0, func() [][]byte { return [][]byte{{}, {0}, {0, 0}} })
			keepsValues(t, t.documents(config.Cache{}), compound{}, func() []*document {
				return []*document{
					nil, {}, {Data: []byte{}, Tags: []string{}, Counts: map[string]int{}},
					{Data: []byte{0}, Tags: []string{"\xff"}, Counts: map[string]int{"": 0}, Parent: &document{}},
				}
			})
		}},
		{"values/times", always, "Times keep their nanoseconds and offset, under each codec.", func(t *trial) {
			at := time.Date(2024, time.February, 29, 1, 2, 3, 456789012, time.FixedZone("", 5*3600+45*60))
			for _, codec := range []string{"", "cbor", "json"} {
				c := t.documents(config.Cache{Codec: codec, StoreByValue: true})
				t.ok(c.Put(t.ctx, compound{}, &document{Changed: &at}))
				equal(t, "the time", found(c.Get(t.ctx, compound{})).Changed.Format(time.RFC3339Nano), at.Format(time.RFC3339Nano))
			}
		}},
		{"values/own-equality", always, "Conditional operations compare with the user's equality.", func(t *trial) {
			f := t.fixture(setup{opts: options{Equal: strings.EqualFold}})
			f.put("k", "value")
			t.check(!must(f.ReplaceIfEquals(t.ctx, "k", "other", "new")), "ReplaceIfEquals took an unequal value")
			t.check(must(f.ReplaceIfEquals(t.ctx, "k", "VALUE", "new")), "ReplaceIfEquals refused an equal value")
			t.check(must(f.RemoveIfEquals(t.ctx, "k", "NEW")), "RemoveIfEquals refused an equal value")
		}},
		{"values/by-value", always, "Values are copied on a byte store, and with storeByValue on every store.", func(t *trial) {
			def := config.Cache{StoreByValue: t.objects() || t.tiered()} // a near tier may keep objects
			isCopied(t, t.documents(def))
			isCopied(t, must(create(t, def, &manager.Options[compound, *document]{Codec: dataCodec{}})))
		}},
		{"values/large", always, "A large value is stored whole, or refused with ErrTooLarge before it reaches the writer.", largeValues},
	}, when(s.objects() && !s.tiered(), []testCase{
		{"values/by-reference", always, "An object store holds keys and values of any type, by reference.", func(t *trial) {
			c, value := must(t.references(config.Cache{})), &opaque{"same"}
			t.ok(c.Put(t.ctx, nil, value))
			t.check(found(c.Get(t.ctx, nil)) == value, "Get returned another pointer than Put was given")
			t.check(must(c.RemoveIfEquals(t.ctx, nil, &opaque{"same"})), "RemoveIfEquals refused a deeply equal value")
			distinctKeys(t, c, func(i int) *opaque { return &opaque{key(i)} }, []*opaque{value, {"same"}, nil})
		}},
		{"keys/interfaces", always, "Interface keys differ by their dynamic type too. One that cannot be hashed is an error.", func(t *trial) {
			c := must(create[any, int](t, config.Cache{}, nil))
			distinctKeys(t, c, func(i int) int { return i }, []any{1, int64(1), uint8(1), "1", 1.0, nil})
			t.is("a key that holds a slice", c.Put(t.ctx, []int{1}, 1), manager.ErrInvalid)
		}},
		{"values/damaged-by-the-codec", always, "A type that the codec would damage is refused, naming the field.", func(t *trial) {
			t.refused("a value with an unexported field", errorOf(t.references(config.Cache{StoreByValue: true})), "hidden")
		}},
	}...), when(!s.objects(), testCase{
		"values/cannot-be-encoded", always, "Types that a byte store cannot encode are refused, by name.", func(t *trial) {
			t.refused("pointer keys, and values with an unexported field", errorOf(t.references(config.Cache{})), "opaque")
		},
	}))
}

func distinctKeys[K comparable, V any](t *trial, c *manager.Cache[K, V], value func(int) V, keys []K) {
	want := map[K]V{}
	for i, k := range keys {
		want[k] = value(i)
		t.check(must(c.PutIfAbsent(t.ctx, k, want[k])), "the key %#v was taken for an earlier one", k)
	}
	for k, v := range want {
		equal(t, fmt.Sprintf("Get of %#v", k), found(c.Get(t.ctx, k)), v)
	}
	if t.traits.Unlisted {
		return
	}
	for k, err := range c.Keys(t.ctx) {
		_, ok := want[must(k, err)]
		t.check(ok, "Keys yielded %#v, which was not put or came twice", k)
		delete(want, k)
	}
	t.check(len(want) == 0, "Keys left out %#v", want)
}

// keepsValues checks values that all differ. Each call of values makes new ones.
func keepsValues[K comparable, V any](t *trial, c *manager.Cache[K, V], k K, values func() []V) {
	for i, v := range values() {
		t.ok(c.Put(t.ctx, k, v))
		equal(t, "Get", found(c.Get(t.ctx, k)), v)
		t.check(!must(c.PutIfAbsent(t.ctx, k, v)), "PutIfAbsent took %#v for no value", v)
		for j, other := range values() {
			equal(t, fmt.Sprintf("ReplaceIfEquals of %#v, given %#v", v, other), must(c.ReplaceIfEquals(t.ctx, k, other, v)), i == j)
		}
		t.check(must(c.RemoveIfEquals(t.ctx, k, values()[i])), "RemoveIfEquals found %#v unequal to its copy", v)
	}
}

// A dataCodec keeps the bytes that it is given to decode, as it may.
type dataCodec struct{}

func (dataCodec) Append(dst []byte, d *document) ([]byte, error) { return append(dst, d.Data...), nil }
func (dataCodec) Decode(data []byte) (*document, error)          { return &document{Data: data}, nil }

func isCopied(t *trial, c *manager.Cache[compound, *document]) {
	d := &document{Data: []byte("value")}
	t.ok(c.Put(t.ctx, compound{}, d))
	for range 3 { // the later reads come from any near tier
		clear(d.Data)
		d = found(c.Get(t.ctx, compound{}))
		equal(t, "Get after the caller changed its own copy", string(d.Data), "value")
	}
}

// tooLarge checks the refusal of a write.
func (f *fixture) tooLarge(err error) {
	f.t.is("Put", err, manager.ErrTooLarge)
	f.t.refused("Put", err, f.Name())
	f.called()
}

func largeValues(t *trial) {
	f := t.fixture(setup{with: writer})
	want := f.fill(5)
	limit := guardedBytes{guarded: guarded{f.guard, *f.guard.last.Load()}}.MaxEntryBytes()
	want[key(0)] = strings.Repeat("v", int(min(limit/2, 1<<20)))
	f.put(key(0), want[key(0)])
	if f.forget(); limit < 64<<20 {
		f.tooLarge(f.Put(t.ctx, key(1), strings.Repeat("v", int(limit))))
	}
	f.holds(want)
}
