package codec_test

import (
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"net"
	"net/netip"
	"net/url"
	"reflect"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/larder-cache/larder/codec"
)

// kept is the outcome of a value that comes back exactly. Any other outcome is
// part of the error that refuses it.
const kept = ""

var exactly = cmp.Options{
	cmp.Exporter(func(reflect.Type) bool { return true }),
	cmp.Comparer(func(a, b float64) bool { return math.Float64bits(a) == math.Float64bits(b) }),
	cmp.Comparer(func(a, b time.Time) bool { return a.Equal(b) && a.Format("Z07:00:00") == b.Format("Z07:00:00") }),
	cmp.Comparer(func(a, b big.Int) bool { return a.Cmp(&b) == 0 }),
	cmp.Comparer(func(a, b net.IP) bool { return reflect.DeepEqual(a, b) }),
	cmp.Comparer(func(a, b Nest) bool { return reflect.DeepEqual(a, b) }),
}

func try[V any](t *testing.T, open func() (codec.Codec[V], error), v V, outcome string) {
	t.Helper()
	c, err := open()
	if err != nil {
		t.Errorf("the type is refused: %v", err)
		return
	}
	data, err := c.Append([]byte("head"), v)
	if !strings.HasPrefix(string(data), "head") {
		t.Errorf("Append lost what it was to append to: %q", data)
		return
	}
	if outcome != kept || err != nil {
		if outcome == kept || !strings.Contains(fmt.Sprint(err), outcome) || len(data) != 4 {
			t.Errorf("Append = %.40q, %v; want the outcome %q", data, err, outcome)
		}
		return
	}
	got, err := c.Decode(data[4:])
	if err != nil {
		t.Errorf("Decode: %v", err)
	} else if !cmp.Equal(v, got, exactly) {
		t.Errorf("%.200q changed the value:\n%s", data, cmp.Diff(v, got, exactly))
	}
}

func outcomes[V any](t *testing.T, v V, inCBOR, inJSON string) {
	t.Helper()
	try(t, codec.CBOR[V], v, inCBOR)
	try(t, codec.JSON[V], v, inJSON)
}

func keeps[V any](t *testing.T, values ...V) {
	t.Helper()
	for _, v := range values {
		outcomes(t, v, kept, kept)
	}
}

func refusesValue[V any](t *testing.T, v V, why string) {
	t.Helper()
	outcomes(t, v, why, why)
}

type box[T any] struct{ F T }

type omitted[T any] struct {
	Empty T `json:",omitempty"`
	Zero  T `json:",omitzero"`
}

func keepsAnywhere[T any](t *testing.T, values ...T) {
	t.Helper()
	for _, v := range values {
		keeps(t, v)
		keeps(t, box[T]{v})
		keeps(t, omitted[T]{v, v})
		keeps(t, map[string][]omitted[T]{"k": {{v, v}}})
		keeps(t, map[int]T{1: v})
	}
}

func TestScalarsAndContainers(t *testing.T) {
	keepsAnywhere(t, "", "héllo <&> \x00\u2028")
	keepsAnywhere[int64](t, 0, math.MinInt64, math.MaxInt64)
	keepsAnywhere[uint64](t, math.MaxUint64)
	keepsAnywhere(t, 0, math.Copysign(0, -1), 0.1, math.MaxFloat64, math.SmallestNonzeroFloat64)
	keepsAnywhere[float32](t, 0.1, math.MaxFloat32)
	keepsAnywhere(t, []byte(nil), []byte{}, []byte{0, 255})
	keepsAnywhere(t, []string(nil), []string{}, []string{""})
	keepsAnywhere(t, map[string]int(nil), map[string]int{}, map[string]int{"": 0, "A": 1, "a": 2})
	keepsAnywhere(t, [2][]int{nil, {}})
	keepsAnywhere(t, [3]byte{1, 2, 3})
	keepsAnywhere(t, nil, new(0), new(1))
	keepsAnywhere(t, new([]int{}))
	keepsAnywhere(t, new(new(false)))
	keepsAnywhere(t, struct{}{})
}

func TestWhatOnlyCBORKeeps(t *testing.T) {
	keeps(t, "\xff")
	outcomes(t, box[[]string]{[]string{"", "\xff"}}, kept, "field F[1] is not valid UTF-8; use")
	outcomes(t, map[string]int{"\xff": 1}, kept, "has a key that is not valid UTF-8")
	outcomes(t, box[float64]{math.NaN()}, kept, "field F is NaN")
	outcomes(t, []float64{math.Inf(-1)}, kept, "element [0] is -Inf")
	try(t, codec.CBOR[map[Other]bool], map[Other]bool{{1}: true}, kept)
	try(t, codec.CBOR[map[[2]byte]bool], map[[2]byte]bool{{1}: true}, kept)
	try(t, codec.CBOR[map[float64]int], map[float64]int{0.5: 1}, kept)
	try(t, codec.CBOR[map[float64]int], map[float64]int{math.NaN(): 1}, "has a key")
}

func TestTimes(t *testing.T) {
	at := time.Date(2024, 2, 29, 1, 2, 3, 123456789, time.UTC)
	zone := func(seconds int) *time.Location { return time.FixedZone("Z", seconds) }
	for _, v := range []time.Time{
		{}, time.Time{}.In(zone(3600)), time.Now(), at, at.In(zone(5*3600 + 45*60)), at.In(zone(-60)),
		time.Date(0, 1, 1, 0, 0, 0, 0, time.UTC), time.Date(9999, 12, 31, 23, 59, 59, 999999999, zone(-7200)),
	} {
		keepsAnywhere(t, v)
		keepsAnywhere(t, &v)
	}
	refusesValue(t, box[time.Time]{at.In(zone(1172))}, "field F is a time with an offset of 19m32s")
	refusesValue(t, at.In(zone(24*3600)), "offset of 24h")
	refusesValue(t, at.AddDate(8000, 0, 0), "the year 10024")
	refusesValue(t, at.AddDate(-2025, 0, 0), "the year -1")
	keeps(t, map[time.Time]int{at: 1})
	refusesValue(t, map[time.Time]int{at.In(zone(60)): 1}, "has a key")
	keeps(t, struct{ time.Time }{at})
	outcomes(t, struct{ time.Time }{at.In(zone(1172))}, kept, "field Time would come back")
}

func TestPointersToNil(t *testing.T) {
	refusesValue(t, box[**int]{new(*int)}, "field F points to a nil *int")
	refusesValue(t, new([]int), "it points to a nil []int")
	refusesValue(t, []*map[int]int{new(map[int]int)}, "element [0] points to a nil map")
}

func TestStructs(t *testing.T) {
	type embeds struct {
		Base
		*Optional
		hiddenBase
		Other `json:"other"`
		_     int
		mark  struct{}
		Dash  int `json:"-,"` //nolint:staticcheck // named "-" on purpose
		Id    int //nolint:revive // differs from ID only in case
	}
	keeps(t, embeds{}, embeds{Optional: &Optional{}, mark: struct{}{}},
		embeds{Base: Base{1, "n"}, Optional: &Optional{2}, hiddenBase: hiddenBase{3}, Other: Other{4}, Dash: 5, Id: 6})

	type options struct {
		List   []int    `json:"list,omitempty" cbor:"1,keyasint,omitempty"`
		Number int64    `json:"n,string" cbor:"-2,keyasint"`
		Text   *string  `json:",string"`
		Float  *float64 `json:",string"`
		Small  Small    `json:",omitzero"`
	}
	keeps(t, options{}, options{List: []int{}, Number: 7, Text: new(`"null"`)}, options{Float: new(0.5), Small: 3})

	type row struct {
		_    struct{} `cbor:",toarray"`
		At   *time.Time
		List []int `json:",omitempty"`
	}
	keeps(t, row{}, row{At: &time.Time{}, List: []int{}})

	type password struct {
		Hash string `json:"-" cbor:"Hash"`
	}
	try(t, codec.CBOR[password], password{"x"}, kept)
}

func TestOwnMethods(t *testing.T) {
	huge := new(big.Int).Lsh(big.NewInt(-3), 200)
	keepsAnywhere(t, nil, huge, new(big.Int), big.NewInt(math.MinInt64))
	keepsAnywhere(t, *huge)
	keepsAnywhere(t, netip.Addr{}, netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("fe80::1%eth0"))
	keeps(t, map[netip.Addr]UUID{netip.IPv6Loopback(): {1}})
	keepsAnywhere(t, UUID{}, UUID{1, 2, 3, 4})
	keepsAnywhere(t, Labelled{UUID{1}, "label"})
	keeps(t, Pattern{regexp.MustCompile("a+")})
	keeps(t, struct{ Pattern }{Pattern{regexp.MustCompile("a+")}})
	keepsAnywhere(t, Counter{7})
	keepsAnywhere(t, Secret("hunter2"))
	keepsAnywhere(t, Lossy{Kept: "a"})
	keeps(t, box[Folded]{"lower"})
	keeps(t, box[json.RawMessage]{}, box[json.RawMessage]{json.RawMessage(`{"a":"<"}`)})
	keeps(t, box[json.Number]{}, box[json.Number]{"1e400"})
	keeps(t, box[net.IP]{}, box[net.IP]{net.IPv4(10, 0, 0, 1)})

	ring := &Ring{}
	ring.Next = ring
	keeps(t, ring)

	refusesValue(t, box[Lossy]{Lossy{"a", "b"}}, "field F.Lost would come back as a different string")
	refusesValue(t, box[Folded]{"UPPER"}, "field F would come back")
	outcomes(t, map[Secret]int{"a": 1}, "has a key", kept)
	outcomes(t, box[net.IP]{net.IP{10, 0, 0, 1}}, kept, "field F would come back")
	outcomes(t, box[json.RawMessage]{json.RawMessage(`[ ]`)}, kept, "field F would come back")

	link, err := url.Parse("https://me:pw@example.com/a%2Fb?q=1#top")
	if err != nil {
		t.Fatal(err)
	}
	try(t, codec.CBOR[*url.URL], link, kept)
	for _, text := range []string{"https://example.com/café", "/a b", "#é"} {
		link, err := url.Parse(text)
		if err != nil {
			t.Fatal(err)
		}
		links, _ := codec.CBOR[*url.URL]()
		data, err := links.Append(nil, link)
		if got, _ := links.Decode(data); err != nil || got.String() != link.String() {
			t.Errorf("%v comes back as %v, %v", link, got, err)
		}
	}
	try(t, codec.CBOR[url.URL], url.URL{Scheme: "HTTP", Host: "example.com"}, "field Scheme would come back")
}

func TestPanicsBecomeErrors(t *testing.T) {
	refusesValue(t, Bomb{}, "marshal bomb")
	c, err := codec.JSON[Bomb]()
	if err != nil {
		t.Fatal(err)
	}
	if _, err := c.Decode([]byte(`""`)); !strings.Contains(fmt.Sprint(err), "unmarshal bomb") {
		t.Errorf("Decode: %v", err)
	}
}

func TestLargeAndDeep(t *testing.T) {
	const n = 1<<17 + 1 // one more than the CBOR library decodes by default
	large := make(map[int32]bool, n)
	for i := range int32(n) {
		large[i] = true
	}
	c, err := codec.CBOR[box[map[int32]bool]]()
	if err != nil {
		t.Fatal(err)
	}
	data, err := c.Append(nil, box[map[int32]bool]{large})
	if got, decodeErr := c.Decode(data); err != nil || decodeErr != nil || len(got.F) != n {
		t.Errorf("a large map came back with %d entries: %v, %v", len(got.F), err, decodeErr)
	}
	try(t, codec.CBOR[[]bool], make([]bool, n), kept)

	deep := Nest{}
	for range 9000 {
		deep = Nest{deep}
	}
	keeps(t, deep)
	refusesValue(t, Nest{deep}, "nested more than 9000 levels")
}

func TestCycles(t *testing.T) {
	chain, nest, tree := &Chain{}, Nest{nil, nil}, &Tree{}
	chain.Next, nest[0], nest[1], tree.Index = chain, nest, nest, map[string]*Tree{"self": tree}
	refusesValue(t, chain, "it is cyclic")
	refusesValue(t, nest, "it is cyclic")
	refusesValue(t, tree, "it is cyclic")
}

func TestRandomTrees(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	var grow func(depth int) *Tree
	grow = func(depth int) *Tree {
		if rng.IntN(5) < depth {
			return nil
		}
		tree := &Tree{Name: fmt.Sprint(rng.Int64())}
		if rng.IntN(3) > 0 {
			tree.Children, tree.Index = []*Tree{}, map[string]*Tree{}
			for i := range rng.IntN(3) {
				tree.Children = append(tree.Children, grow(depth+1))
				tree.Index[fmt.Sprint(i)] = grow(depth + 1)
			}
		}
		return tree
	}
	for range 100 {
		keeps(t, grow(0))
	}
}

func refusals[V any](t *testing.T, inCBOR, inJSON string) {
	t.Helper()
	_, cborErr := codec.CBOR[V]()
	_, jsonErr := codec.JSON[V]()
	for i, err := range []error{cborErr, jsonErr} {
		if want := []string{inCBOR, inJSON}[i]; (err == nil) != (want == kept) || !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want the outcome %q", err, want)
		}
	}
}

func refusesType[V any](t *testing.T, why string) {
	t.Helper()
	refusals[V](t, why, why)
}

func TestRefusedTypes(t *testing.T) {
	refusesType[any](t, "it is an interface")
	refusesType[map[string]any](t, "element [] is an interface")
	refusesType[box[[]box[error]]](t, "field F[].F is an interface (error), whose dynamic type would be lost; use a concrete type")
	refusesType[box[func()]](t, "field F is a function")
	refusesType[box[chan int]](t, "field F is a channel")
	refusesType[complex128](t, "is a complex number")
	refusesType[uintptr](t, "is an address")
	refusesType[*big.Float](t, "does not keep its precision")
	refusesType[struct{ *time.Time }](t, "field Time is a pointer, which would be nil")
	refusesType[*wrapperspb.StringValue](t, "part of a protocol buffer")
	refusals[Relabelled](t, `or give the cache "codec: json"`, kept)
	refusesType[Loop](t, "leads only to pointers")
	refusesType[*struct{ age int }](t, "field age is unexported; export it")
	refusesType[box[sync.Mutex]](t, "is unexported")
	refusesType[struct{ *hiddenBase }](t, "field hiddenBase is unexported")
	refusesType[Itself](t, "field Itself embeds its own type")
	refusesType[Stamped](t, "field Name would be lost, because the struct takes its Marshal")
	refusesType[struct{ *Stamped }](t, "field Stamped.Name would be lost")
	refusals[Relabelled](t, "field Label would be lost, because the struct takes its MarshalBinary method from the embedded Addr", kept)
	refusesType[map[*int]int](t, "has pointers as keys")
	refusesType[struct {
		Base
		ID string
	}](t, "field ID has the same name as field Base.ID")
	refusesType[struct {
		Base
		Other
	}](t, "field Other.ID has the same name as field Base.ID")
	refusals[struct {
		Hash string `json:"-"`
	}](t, `field Hash is tagged json:"-", so it would be lost; add the tag cbor:"Hash"`, `field Hash is tagged "-"`)
	refusals[struct {
		A int `cbor:"-"`
	}](t, `field A is tagged "-"`, kept)
	refusals[struct {
		A int `cbor:"a,keyasint"`
	}](t, "is no integer", kept)
	refusals[map[float64]int](t, kept, "has keys of type float64")
	refusals[url.URL](t, kept, "field User.username is unexported")
}

func TestBytesAndStringsGoThrough(t *testing.T) {
	type blob []byte
	blobs, _ := codec.JSON[blob]()
	data, _ := blobs.Append(nil, blob("\x00raw"))
	var got blob
	if n := testing.AllocsPerRun(10, func() { got, _ = blobs.Decode(data) }); n != 0 || &got[0] != &data[1] {
		t.Errorf("Decode copied, or allocated %v times", n)
	}
	if string(data) != "=\x00raw" {
		t.Errorf("a byte slice is stored as %q", data)
	}
	if _, err := blobs.Decode([]byte("raw")); err == nil {
		t.Error("foreign bytes decoded")
	}
	secrets, _ := codec.CBOR[Secret]()
	if data, _ := secrets.Append(nil, "\xffraw"); string(data) != "\xffraw" {
		t.Errorf("a string is stored as %q", data)
	}
}

func TestDecodeRefusesForeignData(t *testing.T) {
	for _, open := range []func() (codec.Codec[Base], error){codec.CBOR[Base], codec.JSON[Base]} {
		c, _ := open()
		good, _ := c.Append(nil, Base{1, "note"})
		for _, bad := range []string{"", string(good[:len(good)-1]), string(good) + "1", `{"note":"a","ID":"x"}`, "\xa1\x62ID\x61x"} {
			if got, err := c.Decode([]byte(bad)); err == nil || got != (Base{}) {
				t.Errorf("Decode(%q) = %v, %v", bad, got, err)
			}
		}
	}
}
