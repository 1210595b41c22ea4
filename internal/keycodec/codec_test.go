package keycodec

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"
)

type (
	name string
	id   int32
	pair struct{ A, B string }
	mix  struct {
		tenant string
		_      *int
		ID     int64
		inner  struct {
			on bool
			_  int
			f  float32
		}
		Tags [2]name
		sum  [3]byte
		n    int8
		u    uint16
	}
)

func codecOf[K comparable](tb testing.TB) *Codec[K] {
	tb.Helper()
	c, err := For[K]()
	if err != nil {
		tb.Fatal(err)
	}
	return c
}

func roundTrip[K comparable](t *testing.T, c *Codec[K], key K) string {
	t.Helper()
	s := c.Encode(key)
	if got, err := c.Decode(s); err != nil || got != key {
		t.Fatalf("Decode(%q) = %v, %v; want %v", s, got, err, key)
	}
	if got := c.Size(key); got != len(s) {
		t.Fatalf("Size = %d for %q", got, s)
	}
	return s
}

func line[K comparable](t *testing.T, key K) string {
	t.Helper()
	return fmt.Sprintf("%T\t%q\n", key, roundTrip(t, codecOf[K](t), key))
}

// Shared stores outlive a release, so the golden file never changes.
func TestStoredFormat(t *testing.T) {
	m := mix{tenant: `a:b\c`, ID: -7, Tags: [2]name{"", "x"}, sum: [3]byte{0, 0xab, 0xff}, n: -128, u: 65535}
	m.inner.on, m.inner.f = true, 0.1
	got := line(t, "") + line(t, "a:b\\\x00\xff") + line(t, name("é")) +
		line(t, true) + line(t, false) +
		line(t, 0) + line(t, -42) + line(t, id(math.MinInt32)) + line(t, int16(-1)) + line(t, int64(math.MinInt64)) +
		line(t, uint(7)) + line(t, uint8(255)) + line(t, uint32(math.MaxUint32)) + line(t, uint64(math.MaxUint64)) + line(t, uintptr(9)) +
		line(t, 0.1) + line(t, float32(0.1)) + line(t, math.Copysign(0, -1)) + line(t, 1e21) + line(t, math.Inf(1)) + line(t, math.Inf(-1)) +
		line(t, -math.SmallestNonzeroFloat64) + line(t, complex(1.5, -2)) + line(t, complex64(complex(0, 0.1))) +
		line(t, [4]byte{1, 2, 254, 255}) + line(t, [3]int{1, -2, 3}) + line(t, [0]*int{}) + line(t, struct{}{}) +
		line(t, pair{}) + line(t, pair{":", ""}) + line(t, pair{"", ":"}) + line(t, pair{`\`, "acme"}) + line(t, m) +
		line(t, netip.Addr{}) + line(t, netip.MustParseAddr("10.0.0.1")) + line(t, netip.MustParseAddr("::ffff:10.0.0.1")) +
		line(t, netip.MustParseAddrPort("[fe80::1%eth0]:80")) + line(t, netip.MustParsePrefix("10.0.0.0/8")) +
		line(t, netip.MustParsePrefix("2001:db8::/32")) + line(t, netip.Prefix{}) + line(t, netip.PrefixFrom(netip.IPv4Unspecified(), 33))
	want, err := os.ReadFile("testdata/keys.golden")
	if err != nil {
		t.Fatal(err)
	}
	if got != strings.ReplaceAll(string(want), "\r\n", "\n") {
		t.Errorf("the stored format changed to:\n%s", got)
	}
}

func TestUnequalKeysEncodeApart(t *testing.T) {
	type key struct {
		a [2]string
		n int8
		b string
	}
	c, rng := codecOf[key](t), rand.New(rand.NewPCG(1, 2))
	word := func() (s string) {
		for range rng.IntN(3) {
			s += string(`:\1-`[rng.IntN(4)])
		}
		return s
	}
	seen := map[string]key{}
	for range 20000 {
		k := key{[2]string{word(), word()}, int8(rng.IntN(3) - 1), word()}
		s := roundTrip(t, c, k)
		if other, ok := seen[s]; ok && other != k {
			t.Fatalf("%v and %v both encode as %q", k, other, s)
		}
		seen[s] = k
	}
}

func refuses[K comparable](t *testing.T, inputs ...string) {
	t.Helper()
	for _, s := range inputs {
		if got, err := codecOf[K](t).Decode(s); err == nil {
			t.Errorf("Decode(%q) = %T(%v), want an error", s, got, got)
		}
	}
}

func TestDecodeRefusesOtherSpellings(t *testing.T) {
	refuses[int8](t, "", "+1", "01", "-0", "128", "256", "1 ", "1:", "0x1", `\1`)
	refuses[uint64](t, "-1", "18446744073709551616")
	refuses[bool](t, "", "1", "True")
	refuses[float64](t, "NaN", "-0", "1.0", "Inf", "1e999", "0x1p0")
	refuses[float32](t, "0.10000000149011612")
	refuses[[2]byte](t, "", "ab", "ABCD", "abcdef", "abcx")
	refuses[pair](t, "", "a", "a:b:c", `\a:b`, `a:b\`, `a\:b`)
	refuses[struct{}](t, "x")
	refuses[netip.Addr](t, "::1", "invalid IP", `0\:\:1`)
}

func refusal[K comparable]() string {
	_, err := For[K]()
	return fmt.Sprint(err)
}

func TestRefusalNamesFieldAndRemedy(t *testing.T) {
	for got, want := range map[string]string{
		refusal[*int]():                             "it is a pointer; use the value",
		refusal[any]():                              "it is an interface; use a concrete type",
		refusal[[2]chan int]():                      "element [0] is a channel",
		refusal[struct{ At time.Time }]():           "field At is a time.Time",
		refusal[struct{ a struct{ b [1]error } }](): "field a.b[0] is an interface",
	} {
		if !strings.Contains(got, want) || !strings.Contains(got, "native") {
			t.Errorf("error %q lacks %q or the other remedy", got, want)
		}
	}
}

func TestAllocations(t *testing.T) {
	names, mixes, m := codecOf[name](t), codecOf[mix](t), mix{tenant: "acme", ID: 1 << 40}
	var sink string
	if n := testing.AllocsPerRun(100, func() { sink = names.Encode("user:1"); _ = mixes.Size(m) }); n != 0 {
		t.Errorf("encoding a string and sizing a struct allocate %v times", n)
	}
	if n := testing.AllocsPerRun(100, func() { sink = mixes.Encode(m) }); n != 1 {
		t.Errorf("encoding %q allocates %v times, want once", sink, n)
	}
}

func FuzzCodec(f *testing.F) {
	f.Add("", "", int64(0), 0.0)
	f.Add(`a\:b:-7:true:0.1::x:00abff:-128:65535`, `\`, int64(math.MinInt64), -1e-40)
	f.Add(`fe80\:\:1%a\:b:80`, "\xff:", int64(-1), math.Inf(1))
	mixes, addrs := codecOf[mix](f), codecOf[netip.AddrPort](f)
	f.Fuzz(func(t *testing.T, a, b string, n int64, x float64) {
		if key, err := mixes.Decode(a); err == nil && roundTrip(t, mixes, key) != a {
			t.Errorf("%q decodes, but is not canonical", a)
		}
		if key, err := addrs.Decode(a); err == nil && roundTrip(t, addrs, key) != a {
			t.Errorf("%q decodes, but is not canonical", a)
		}
		key := mix{tenant: a, ID: n, Tags: [2]name{name(b), name(a)}, n: int8(n), u: uint16(n)}
		if !math.IsNaN(x) {
			key.inner.f = float32(x)
		}
		roundTrip(t, mixes, key)
		roundTrip(t, addrs, netip.AddrPortFrom(netip.IPv6Loopback().WithZone(b), uint16(n)))
	})
}
