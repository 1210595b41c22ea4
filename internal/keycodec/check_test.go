package keycodec

import (
	"errors"
	"fmt"
	"hash/maphash"
	"math"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/spi"
)

type boxed struct {
	n int
	_ float64
	V any
	s fmt.Stringer
}

type list []int

func (list) String() string { return "list" }

func checks[K comparable](t *testing.T, key K, want error) {
	t.Helper()
	check := Checker[K]()
	if got := check(key); !errors.Is(got, want) {
		t.Errorf("check(%T(%.20v)) = %v, want %v", key, key, got, want)
	}
	if want == nil {
		if n := testing.AllocsPerRun(10, func() { _ = check(key) }); n != 0 {
			t.Errorf("checking a good %T allocates %v times", key, n)
		}
	}
}

func TestChecker(t *testing.T) {
	nan, long := math.NaN(), strings.Repeat("x", spi.MaxKeyBytes)
	type withPointer struct {
		p *int
		f [2]float32
		s string
	}
	checks(t, long, nil)
	checks(t, name(long+"x"), ErrTooLong)
	checks(t, pair{"a", "b"}, nil)
	checks(t, pair{long[1:], ""}, nil)
	checks(t, pair{long, ""}, ErrTooLong)
	checks(t, pair{strings.Repeat(":", spi.MaxKeyBytes/2), ""}, ErrTooLong)
	checks(t, [spi.MaxKeyBytes/2 + 1]byte{}, ErrTooLong)
	checks(t, netip.IPv6Loopback(), nil)
	checks(t, netip.IPv6Loopback().WithZone(long), ErrTooLong)
	checks(t, 1.5, nil)
	checks(t, nan, ErrNotReflexive)
	checks(t, complex(1, nan), ErrNotReflexive)
	checks(t, withPointer{s: long + long}, nil)
	checks(t, withPointer{p: new(int), f: [2]float32{1, float32(nan)}}, ErrNotReflexive)

	checks[any](t, nil, nil)
	checks[any](t, mix{}, nil)
	checks[any](t, nan, ErrNotReflexive)
	checks[any](t, complex(nan, 0), ErrNotReflexive)
	checks[any](t, []int{}, ErrUnhashable)
	checks[any](t, [1]any{map[int]int{}}, ErrUnhashable)
	checks[any](t, struct{ _ func() }{}, ErrUnhashable)
	checks(t, boxed{n: 1, V: "a", s: time.Second}, nil)
	checks(t, boxed{s: list{}}, ErrUnhashable)
	checks(t, boxed{V: boxed{V: nan}}, ErrNotReflexive)
}

func TestNothingToCheckOrMix(t *testing.T) {
	if Checker[int]() != nil || Checker[*float64]() != nil || Checker[[16]byte]() != nil || Checker[struct{ _ float64 }]() != nil {
		t.Error("a type whose values are all good keys has a checker")
	}
	if Hasher[string]() != nil || Hasher[mix]() != nil || Hasher[*any]() != nil {
		t.Error("a type without interfaces has a hasher")
	}
}

func TestHasherTellsDynamicTypesApart(t *testing.T) {
	type empty struct{}
	hash, seed := Hasher[any](), maphash.MakeSeed()
	seen := map[uint64]any{}
	for _, key := range []any{
		nil, struct{}{}, empty{}, 1, int64(1), uint64(1), id(1), int32(1), "a", name("a"),
		[2]any{nil, 1}, [2]any{1, nil}, [2]any{1, int64(1)}, [2]any{int64(1), 1},
		boxed{V: 1}, boxed{V: int64(1)}, boxed{s: time.Duration(1)}, boxed{s: time.January},
	} {
		h := hash(seed, key)
		if other, ok := seen[h]; ok {
			t.Errorf("%#v and %#v collide", key, other)
		}
		seen[h] = key
	}
	if hash(seed, boxed{V: 0.0}) != hash(seed, boxed{V: math.Copysign(0, -1)}) ||
		hash(seed, strings.Repeat("a", 2)) != hash(seed, "aa") {
		t.Error("equal keys hash apart")
	}
	boxes, key := Hasher[boxed](), boxed{V: "a", s: time.Second}
	if n := testing.AllocsPerRun(10, func() { boxes(seed, key) }); n != 0 {
		t.Errorf("hashing allocates %v times", n)
	}
}
