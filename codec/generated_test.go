package codec

import (
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"
)

// small calls more than its zero value zero.
type small int

func (s small) IsZero() bool { return s < 10 }

// leaves are values of the types from which others are generated. Each type has its zero too.
var leaves = []any{
	true, 300, uint64(math.MaxUint64), 0.5, math.Copysign(0, -1), `"a\`, []byte{1}, [2]byte{1}, small(1),
	time.Unix(1e9, 1).UTC(), time.Time{}.In(time.FixedZone("", 3600)), netip.MustParseAddr("::1"), *big.NewInt(5),
}

type generator struct {
	*rand.Rand
	names int
}

func (g *generator) anyType(depth int) reflect.Type {
	if depth == 0 {
		return reflect.TypeOf(leaves[g.IntN(len(leaves))])
	}
	switch elem := g.anyType(g.IntN(depth)); g.IntN(6) {
	case 0:
		return reflect.PointerTo(elem)
	case 1:
		return reflect.SliceOf(elem)
	case 2:
		return reflect.ArrayOf(g.IntN(3), elem)
	case 3:
		return reflect.MapOf(reflect.TypeFor[string](), elem)
	}
	return reflect.StructOf(g.fields(depth))
}

func (g *generator) fields(depth int) (fields []reflect.StructField) {
	count := g.IntN(5)
	if depth == 1 && g.IntN(50) == 0 {
		count = 70
	}
	for range count {
		g.names++
		tags := []string{"", "", `json:",omitempty"`, `json:",omitzero"`, `json:",string"`, `json:"é<%d"`, `cbor:"%d,keyasint"`}
		f := reflect.StructField{Name: fmt.Sprint("F", g.names), Type: g.anyType(g.IntN(depth))}
		if i := g.IntN(len(tags)); i < 5 {
			f.Tag = reflect.StructTag(tags[i])
		} else {
			f.Tag = reflect.StructTag(fmt.Sprintf(tags[i], g.names))
		}
		if depth > 1 && g.IntN(6) == 0 {
			if f.Anonymous, f.Tag, f.Type = true, "", reflect.StructOf(g.fields(depth-1)); g.IntN(2) == 0 {
				f.Type = reflect.PointerTo(f.Type)
			}
		}
		fields = append(fields, f)
	}
	return fields
}

func (g *generator) fill(v reflect.Value) {
	if g.IntN(4) == 0 {
		return
	}
	if same := slices.DeleteFunc(slices.Clone(leaves), func(l any) bool { return reflect.TypeOf(l) != v.Type() }); len(same) > 0 {
		v.Set(reflect.ValueOf(same[g.IntN(len(same))]))
		return
	}
	switch t := v.Type(); t.Kind() {
	case reflect.Pointer:
		v.Set(reflect.New(t.Elem()))
		g.fill(v.Elem())
	case reflect.Map:
		v.Set(reflect.MakeMap(t))
		for i := range g.IntN(3) {
			elem := reflect.New(t.Elem()).Elem()
			g.fill(elem)
			v.SetMapIndex(reflect.ValueOf(fmt.Sprint(i)), elem)
		}
	case reflect.Slice:
		v.Set(reflect.MakeSlice(t, g.IntN(3), 3))
		fallthrough
	case reflect.Array:
		for i := range v.Len() {
			g.fill(v.Index(i))
		}
	case reflect.Struct:
		for i := range v.NumField() {
			g.fill(v.Field(i))
		}
	}
}

func formats(t testing.TB) []*format {
	inCBOR, err := cborFormat()
	if err != nil {
		t.Fatal(err)
	}
	return []*format{inCBOR, jsonFormat}
}

func checkedFor(t testing.TB, f *format, typ reflect.Type) *checked {
	root, flaw := f.plan(typ)
	if flaw != nil {
		t.Fatalf("%s refuses %v: %v", f.name, typ, flaw)
	}
	return &checked{f, root}
}

func TestGeneratedTypesReadWhatTheyWroteAndMissAnAddedField(t *testing.T) {
	g, written, spelt := generator{Rand: rand.New(rand.NewPCG(1, 2))}, 0, 0
	for range 1000 {
		fields := g.fields(4)
		typ := reflect.StructOf(fields)
		wider := reflect.StructOf(slices.Insert(fields, g.IntN(len(fields)+1), reflect.StructField{Name: "Added", Type: reflect.TypeFor[bool]()}))
		for _, f := range formats(t) {
			same, added := checkedFor(t, f, typ), checkedFor(t, f, wider)
			for range 5 {
				value := reflect.New(typ)
				g.fill(value.Elem())
				data, spelled, err := same.encode(nil, value.Interface())
				if err != nil { // a value that the codec refuses
					continue
				}
				if written++; spelled {
					spelt++
				}
				if lack, err := same.decode(data, reflect.New(typ).Interface()); lack != nil || err != nil {
					t.Fatalf("%s does not read its own %q: %v, %v", f.name, data, lack, err)
				}
				if lack, err := added.decode(data, reflect.New(wider).Interface()); lack == nil {
					t.Fatalf("%s reads %q as a %v with the error %v", f.name, data, wider, err)
				}
			}
		}
	}
	if written < 5000 || spelt < 500 {
		t.Errorf("only %d values were written, and %d of them spelled", written, spelt)
	}
}

// BenchmarkDecode gives the time of Decode as a ratio to what it takes without the audit.
func BenchmarkDecode(b *testing.B) {
	type line struct {
		SKU             string
		Quantity, Cents int
		Note            string `json:",omitempty"`
	}
	type order struct {
		ID       int
		Customer string
		Placed   time.Time
		Tags     []string
		Lines    []line
	}
	one := line{SKU: "sku-000123", Quantity: 2, Cents: 499}
	for name, value := range map[string]any{
		"small": &one,
		"order": &order{7, "ann@example.com", time.Unix(1e9, 0), []string{"gift", "express"}, slices.Repeat([]line{one}, 10)},
	} {
		for _, f := range formats(b) {
			b.Run(f.name+"/"+name, func(b *testing.B) {
				c := checkedFor(b, f, reflect.TypeOf(value).Elem())
				data, err := c.append(nil, value)
				unaudited := &checked{f, &node{flat: true, nullable: true}}
				var ratios []float64
				for b.Loop() {
					var took [2]time.Duration
					for i, decoder := range []*checked{unaudited, c} {
						began := time.Now()
						for j := 0; j < 100 && err == nil; j++ {
							_, err = decoder.decode(data, reflect.New(c.root.typ).Interface())
						}
						took[i] = time.Since(began)
					}
					ratios = append(ratios, float64(took[1])/float64(took[0]))
				}
				if err != nil {
					b.Fatal(err)
				}
				slices.Sort(ratios)
				b.ReportMetric(ratios[len(ratios)/2], "ratio")
			})
		}
	}
}
