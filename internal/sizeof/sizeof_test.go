package sizeof

import (
	"math/bits"
	"runtime"
	"strconv"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

const word = bits.UintSize / 8

type link struct {
	next *link
	name string
}

func measures[T any](t *testing.T, what string, v T, want int64) {
	t.Helper()
	if got := For[T]()(v); got != want {
		t.Errorf("%s: %d bytes, want %d", what, got, want)
	}
}

func TestEstimates(t *testing.T) {
	shared := new(int64)
	measures(t, "array", [3]int32{}, 12)
	measures(t, "string", "hello", 2*word+5)
	measures(t, "bytes", make([]byte, 2, 10), 3*word+10)
	measures(t, "strings", []string{"a", "bc"}, 3*word+4*word+3)
	measures(t, "nil pointer", (*link)(nil), word)
	measures(t, "unexported fields", &link{&link{name: "abc"}, "d"}, word+6*word+4)
	measures(t, "shared target", [2]*int64{shared, shared}, 2*word+8)
	cells := make([]int64, 6)
	measures(t, "rows of one array", [][]int64{cells[2:4], cells[:2], cells[4:]}, 3*word+9*word+48)
	measures(t, "time", time.Now(), 16+word)
	measures(t, "channel", make(chan int32, 5), word+20)
	measures(t, "map", map[int32]string{1: "abc"}, word+mapHeader+(4+2*word+1)*8/7+3)
	measures[any](t, "nil interface", nil, 2*word)
	measures[any](t, "boxed string", "abc", 4*word+3)
	measures[any](t, "boxed pointer", shared, 2*word+8)
}

func TestAProtocolBufferDoesNotWeighItsDescriptors(t *testing.T) {
	message := wrapperspb.String("hello")
	fresh := For[*wrapperspb.StringValue]()(message)
	if _, err := proto.Marshal(message); err != nil { // which links it to them
		t.Fatal(err)
	}
	measures(t, "a message that has been used", message, fresh)
}

func TestCyclesAndLongChains(t *testing.T) {
	ring := &link{}
	last := ring
	const n = 100_000
	for range n - 1 {
		last = &link{next: last}
	}
	ring.next = last
	measures(t, "ring", ring, word+n*3*word)

	slice := make([]any, 1)
	slice[0] = slice
	measures(t, "slice in itself", slice, 3*word+2*word+3*word)

	m := map[bool]any{}
	m[true] = m
	measures(t, "map in itself", m, word+mapHeader+(1+2*word+1)*8/7)
}

func TestFastPathsDoNotAllocate(t *testing.T) {
	text, raw, flat, b := For[string](), For[[]byte](), For[time.Time](), make([]byte, 9)
	if n := testing.AllocsPerRun(10, func() { text("a"); raw(b); flat(time.Time{}) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestEstimateIsNearTheHeap(t *testing.T) {
	heap := func() int64 {
		runtime.GC()
		var m runtime.MemStats
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	before := heap()
	v := map[string][]*link{}
	for i := range 20_000 {
		v["user:"+strconv.Itoa(i)] = []*link{{name: "name of " + strconv.Itoa(i)}, {}}
	}
	actual := heap() - before
	if got := For[map[string][]*link]()(v); got < actual/2 || got > actual*3/2 {
		t.Errorf("estimated %d bytes, and the heap grew by %d", got, actual)
	}
}
