package unsafex

import "testing"

var boxed any // so that a box has to be on the heap

func checkBox[T comparable](t *testing.T, v T) {
	t.Helper()
	b, p := BoxerOf[T](), new(v)
	allocs := testing.AllocsPerRun(10, func() { boxed = b.Box(p) })
	if allocs != 0 || boxed != any(v) || !map[any]bool{v: true}[boxed] {
		t.Errorf("the box of %#v holds %#v, and took %v allocations", v, boxed, allocs)
	}
}

func TestABoxEqualsACopyAndAllocatesNothing(t *testing.T) {
	checkBox(t, "key")
	checkBox(t, 1<<20)
	checkBox(t, [3]string{"a", "b", "c"})
	checkBox(t, struct{}{})

	// An interface holds these itself, and not a pointer to them.
	checkBox(t, t)
	checkBox(t, struct{ p *testing.T }{t})
	checkBox(t, [1]chan int{make(chan int)})
	checkBox[any](t, "key")
	checkBox[error](t, nil)
}

func TestOuterFindsTheStructAroundItsHead(t *testing.T) {
	type inner struct{ head, _ int }
	type outer struct {
		inner inner
		_     string
	}
	o := new(outer)
	if Outer[outer](&o.inner.head) != o || Outer[inner](&o.inner.head) != &o.inner {
		t.Error("the head leads to another struct")
	}
	if Outer[outer]((*int)(nil)) != nil { // which is how a miss passes through
		t.Error("a nil head leads to a struct")
	}
}
