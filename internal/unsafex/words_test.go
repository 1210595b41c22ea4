package unsafex

import (
	"reflect"
	"testing"
	"time"
)

func TestWordsFindsThePointers(t *testing.T) {
	type mixed struct {
		N    uintptr
		S    string
		None [0]*int
		P    [2]*int
		B    bool
	}
	for _, c := range []struct {
		got, want Words
	}{
		{WordsOf[int](), Words{true, 0}},
		{WordsOf[struct{}](), Words{true, 0}},
		{WordsOf[string](), Words{true, 0b1}},
		{WordsOf[[]byte](), Words{true, 0b1}},
		{WordsOf[error](), Words{true, 0b11}},
		{WordsOf[[2]string](), Words{true, 0b101}},
		{WordsOf[mixed](), Words{true, 0b11010}},
		{WordsOf[int16](), Words{}},
		{WordsOf[[8]byte](), Words{}},
		{WordsOf[[9]int](), Words{}},
	} {
		if c.got != c.want {
			t.Errorf("got %+v, want %+v", c.got, c.want)
		}
	}
}

func TestACopyIsWhole(t *testing.T) {
	wantCopy(t, "text")
	wantCopy(t, []int{1, 2})
	wantCopy[any](t, 1.5)
	wantCopy(t, time.Now())
	wantCopy(t, map[int]int{1: 2})
}

func wantCopy[T any](t *testing.T, v T) {
	t.Helper()
	w, shared := WordsOf[T](), new(T)
	Store(w, shared, v)
	if got := Load(w, shared); !w.Valid() || !reflect.DeepEqual(got, v) {
		t.Errorf("got %v with %+v, want %v", got, w, v)
	}
}
