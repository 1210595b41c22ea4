package codec_test

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/codec"
)

// readsAs has each codec write old, and read it as a New. The outcome is part of the error.
func readsAs[New, Old any](t *testing.T, old Old, outcome string) {
	t.Helper()
	readIn(t, codec.CBOR[Old], codec.CBOR[New], old, outcome)
	readIn(t, codec.JSON[Old], codec.JSON[New], old, outcome)
}

func readIn[Old, New any](t *testing.T, writer func() (codec.Codec[Old], error), reader func() (codec.Codec[New], error), old Old, outcome string) {
	t.Helper()
	w, writerErr := writer()
	r, readerErr := reader()
	if err := errors.Join(writerErr, readerErr); err != nil {
		t.Fatal(err)
	}
	data, err := w.Append(nil, old)
	if err != nil {
		t.Fatal(err)
	}
	_, err = r.Decode(data)
	if outcome == kept && err != nil || outcome != kept && !strings.Contains(fmt.Sprint(err), outcome) {
		t.Errorf("Decode(%q) gave the error %v, want the outcome %q", data, err, outcome)
	}
}

type (
	priced struct{ ID, Price int }
	cents  struct{ ID, PriceCents int }
	banned struct {
		ID, Price int
		Banned    bool
	}
	nested[T any] struct {
		Name string
		Lots map[string][]*T
	}
)

func TestAFieldThatIsAlwaysWrittenIsMissed(t *testing.T) {
	old := priced{7, 499}
	readsAs[cents](t, old, "field PriceCents is missing")
	readsAs[banned](t, old, "field Banned is missing")
	readsAs[*banned](t, &old, "field Banned is missing")
	readsAs[[]banned](t, []priced{old}, "element [0].Banned is missing")
	readsAs[nested[banned]](t, nested[priced]{`"{[\`, map[string][]*priced{`}\"`: {nil, &old}}}, "field Lots[key][1].Banned is missing")
	readIn(t, codec.CBOR[map[priced]int], codec.CBOR[map[banned]int], map[priced]int{old: 1}, "Banned is missing")

	readsAs[struct {
		priced
		Seen time.Time
	}](t, old, "field Seen is missing")
	readsAs[struct {
		priced
		From netip.Addr
	}](t, old, "field From is missing")
	readsAs[struct {
		priced
		Next *priced
	}](t, old, "field Next is missing")
	readsAs[struct {
		priced
		Was priced `json:",omitempty"` //nolint:modernize // which never leaves a struct out
	}](t, old, "field Was is missing")
}

func TestNullAndAShortArrayAreMissed(t *testing.T) {
	readsAs[priced](t, struct{ ID, Price *int }{new(7), nil}, "field Price is missing")
	readsAs[priced](t, struct{ ID, Price *int }{new(7), new(0)}, kept)
	readsAs[[]priced](t, []*priced{nil}, "element [0] is null")
	readsAs[[]int](t, []*int{new(1), nil}, "element [1] is null")
	readsAs[map[string]int](t, map[string]*int{"a": nil}, "element [key] is null")
	readsAs[int](t, (*int)(nil), "it is null")
	readIn(t, codec.JSON[struct{ At *time.Time }], codec.JSON[struct{ At time.Time }], struct{ At *time.Time }{}, "At is missing")
	readsAs[[3]int](t, [2]int{}, "element [2] is missing")
	readsAs[[2]int](t, [3]int{}, kept)
	readIn(t, codec.CBOR[[2]byte], codec.CBOR[[3]byte], [2]byte{}, "has only 2 bytes")
}

func TestAnOptionalFieldIsMissedOnlyBesideAnUnknownOne(t *testing.T) {
	type empty struct {
		ID    int
		Cents int `json:",omitempty"`
	}
	type zero struct {
		ID   int
		Seen time.Time `json:",omitzero"`
	}
	readsAs[empty](t, struct{ ID int }{7}, kept)
	readsAs[zero](t, struct{ ID int }{7}, kept)
	readsAs[empty](t, priced{7, 499}, "field Cents is missing, and an unknown field is there")
	readsAs[zero](t, priced{7, 499}, "field Seen is missing, and an unknown field is there")
	readsAs[empty](t, struct{ ID, Extra, Cents int }{7, 1, 499}, kept)
}

func TestTheFieldsOfAnEmbeddedPointerComeTogether(t *testing.T) {
	type Audit struct{ By, Why string }
	type audited struct {
		ID int
		*Audit
	}
	readsAs[audited](t, struct{ ID int }{7}, kept)
	readsAs[audited](t, struct {
		ID int
		By string
	}{7, "ann"}, "field Audit.Why is missing")
}

func TestExtraFieldsAndAnotherOrderAreAHit(t *testing.T) {
	readsAs[priced](t, banned{7, 499, true}, kept)
	readsAs[priced](t, struct {
		Price int
		Lots  nested[banned]
		ID    int
	}{Lots: nested[banned]{Lots: map[string][]*banned{"a": {{}}}}}, kept)
	readIn(t, codec.JSON[struct{ Id, PRICE int }], codec.JSON[priced], struct{ Id, PRICE int }{}, kept) //nolint:revive // the case is the point
}

func TestAFieldOfAnEmbeddedStructOfNoSizeIsKnown(t *testing.T) {
	type marker struct{ M struct{} }
	type marked struct {
		marker
		Note string `json:",omitempty"`
	}
	readsAs[marked](t, marked{marker: marker{}}, kept)
}

func TestJSONWithSpacesIsFollowed(t *testing.T) {
	c, err := codec.JSON[banned]()
	if err != nil {
		t.Fatal(err)
	}
	if got, err := c.Decode([]byte(` { "ID" : 7 , "Price" : 499 } `)); got != (banned{}) || !strings.Contains(fmt.Sprint(err), "Banned is missing") {
		t.Errorf("Decode = %v, %v", got, err)
	}
}

func TestCBOROfUnstatedLengthIsFollowed(t *testing.T) {
	c, err := codec.CBOR[priced]()
	if err != nil {
		t.Fatal(err)
	}
	const extra = "\x61X\x9f\x7f\x61a\xff\xbf\x01\xc1\x02\xff\xff" // "X": [_ (_ "a"), {_ 1: 1(2)}]
	if _, err := c.Decode([]byte("\xbf" + extra + "\x62ID\x07\x65Price\x01\xff")); err != nil {
		t.Error(err)
	}
	if _, err := c.Decode([]byte("\xbf" + extra + "\x62ID\x07\xff")); !strings.Contains(fmt.Sprint(err), "Price is missing") {
		t.Errorf("got the error %v", err)
	}
}
