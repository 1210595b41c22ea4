package bus

import (
	"context"
	"encoding/hex"
	"errors"
	"log/slog"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/spi"
)

// A network is a bus whose links fail one by one.
type network struct {
	t     *testing.T
	mu    sync.Mutex // also guards the nodes
	nodes []*node
}

// A fault is the state of a node's link.
type fault uint8

const (
	sound   fault = iota
	deaf          // it hears nothing
	mute          // what it publishes is lost without an error
	refused       // it neither hears nor can publish
)

// A node is a process: its cache, its member and its link.
type node struct {
	*Member
	net       *network
	receiver  spi.Receiver
	fault     fault
	dropped   []string
	suspended bool
}

func simulate(t *testing.T, test func(*network)) {
	synctest.Test(t, func(t *testing.T) { test(&network{t: t}) })
}

func pass(d time.Duration) {
	<-time.After(d)
	synctest.Wait()
}

func (net *network) join(f fault, serveAloneFor time.Duration) *node {
	n := &node{net: net, fault: f}
	n.Member = NewMember(n, slog.New(slog.DiscardHandler))
	if err := n.Member.Join(net.t.Context(), n, "c", serveAloneFor); err != nil {
		net.t.Fatal(err)
	}
	net.t.Cleanup(func() { _ = n.Leave(context.Background()) })
	pass(time.Millisecond)
	n.with(func() { n.dropped = nil })
	return n
}

func (n *node) with(f func()) {
	n.net.mu.Lock()
	defer n.net.mu.Unlock()
	f()
}

func (n *node) suffer(f fault) { n.with(func() { n.fault = f }) }

func (n *node) Join(_ context.Context, _ spi.Config, r spi.Receiver) (spi.Channel, error) {
	n.with(func() { n.receiver, n.net.nodes = r, append(n.net.nodes, n) })
	return n, nil
}

func (n *node) Publish(_ context.Context, message []byte) (err error) {
	n.with(func() {
		if n.fault == refused {
			err = errors.New("refused")
		}
		for _, to := range n.net.nodes {
			if n.fault < mute && to.fault != deaf && to.fault != refused {
				to.receiver.Receive(message)
			}
		}
	})
	return err
}

func (n *node) Close() error {
	n.suffer(refused)
	return nil
}

func (n *node) DropKey(key string)      { n.with(func() { n.dropped = append(n.dropped, key) }) }
func (n *node) DropTags(names []string) { n.DropKey("#" + strings.Join(names, "#")) }
func (n *node) DropAll()                { n.DropKey("*") }
func (n *node) Suspend(on bool)         { n.with(func() { n.suspended = on }) }
func (*node) Now() int64                { return time.Now().UnixNano() }

// want checks whether the cache stores, and what it has dropped since the last call.
func (n *node) want(stores bool, dropped ...string) {
	n.net.t.Helper()
	synctest.Wait()
	n.with(func() {
		n.net.t.Helper()
		if slices.Sort(n.dropped); n.suspended == stores || !slices.Equal(n.dropped, dropped) {
			n.net.t.Errorf("the cache stores (%t) and has dropped %.200q, want %t and %.200q", !n.suspended, n.dropped, stores, dropped)
		}
		n.dropped = nil
	})
}

func TestChangesReachTheOthersAndNothingElseDoes(t *testing.T) {
	simulate(t, func(net *network) {
		a, b := net.join(sound, 0), net.join(sound, 0)
		a.SendKey("k")
		a.SendTags([]string{"t"})
		b.want(true, "#t", "k")
		b.SendAll()
		a.want(true, "*")

		late := net.join(sound, 0)
		pass(time.Minute)
		if got := b.Status(); got != (Status{Live: true, Peers: 2, Received: 2}) {
			t.Errorf("the status is %+v", got)
		}
		_ = a.Leave(net.t.Context())
		pass(time.Minute)
		b.want(true)
		late.want(true)
	})
}

func TestALostMessageEmptiesTheCacheWithinAHeartbeat(t *testing.T) {
	for _, f := range []fault{deaf, mute} {
		simulate(t, func(net *network) {
			a, b := net.join(sound, 0), net.join(sound, 0)
			faulty := map[fault]*node{deaf: b, mute: a}[f]
			faulty.suffer(f)
			a.SendKey("k")
			b.want(true)
			faulty.suffer(sound)
			pass(heartbeat)
			b.want(true, "*")
			pass(time.Minute)
			b.want(true)
		})
	}
}

func TestAMemberThatIsCutOffStoresNothingAndIsMissed(t *testing.T) {
	simulate(t, func(net *network) {
		a, b := net.join(sound, 0), net.join(sound, 0)
		a.suffer(refused)
		a.SendKey("k")
		pass(patience)
		a.want(false, "*")
		pass(heartbeat)
		b.want(true, "*")

		pass(time.Minute)
		if got := a.Status(); got.Live || got.Queued != 1 {
			t.Errorf("the status is %+v", got)
		}
		a.suffer(sound)
		pass(longestPause)
		a.want(true, "*")
		b.want(true, "k")
	})
}

func TestAReportedLossActsAtOnce(t *testing.T) {
	simulate(t, func(net *network) {
		a := net.join(sound, 0)
		a.suffer(refused)
		a.receiver.Lost()
		a.want(false, "*")
	})
}

func TestAMemberServesAloneForSoLong(t *testing.T) {
	simulate(t, func(net *network) {
		net.join(refused, 0).want(false)
		a := net.join(refused, time.Minute)
		pass(time.Minute - time.Second)
		a.want(true)
		pass(time.Minute + time.Second)
		a.want(true, "*", "*")
		a.suffer(sound)
		pass(time.Hour)
		a.want(true, "*")
	})
}

func TestWhatWaitsToBeSentIsBounded(t *testing.T) {
	for _, c := range []struct{ keys, size int }{{maxQueued + 2, 0}, {maxQueuedBytes/60_000 + 2, 60_000}} {
		simulate(t, func(net *network) {
			a, b := net.join(sound, 0), net.join(sound, 0)
			a.suffer(refused)
			a.SendKey("first")
			synctest.Wait()
			for i := range c.keys {
				a.SendKey(strconv.Itoa(i) + strings.Repeat("k", c.size))
			}
			if queued := a.Status().Queued; queued != 2 {
				t.Errorf("%d changes are queued", queued)
			}
			a.suffer(sound)
			pass(2 * heartbeat)
			b.want(true, "*", "first")
		})
	}
}

func TestLeavingSendsWhatIsWaiting(t *testing.T) {
	simulate(t, func(net *network) {
		a, b := net.join(sound, 0), net.join(sound, 0)
		var keys []string
		for i := range 500 { // several messages
			keys = append(keys, strconv.Itoa(1000+i)+strings.Repeat("k", 100))
			a.SendKey(keys[i])
		}
		_ = a.Leave(net.t.Context())
		pass(time.Minute)
		b.want(true, keys...)
	})
}

func TestWhatIsNotUnderstoodDropsEverything(t *testing.T) {
	simulate(t, func(net *network) {
		a := net.join(sound, 0)
		for _, b := range [][]byte{nil, {version + 1}, (&message{sender: 1, goodbye: true, changes: []change{{kind: '?'}}}).encode()} {
			a.receiver.Receive(b)
			a.want(true, "*")
		}
	})
}

// golden is what released processes send, and must not change.
const golden = "0101" + "0102030405060708" + "0000000000000002" + "000000003b9aca00" + "0000000000000007" + "6b000000023432" + "740000000161" + "2a00000000"

func TestGoldenMessage(t *testing.T) {
	want := message{true, 0x0102030405060708, 2, time.Second, 7, []change{{aKey, "42"}, {aTag, "a"}, {everything, ""}}}
	got, ok := decode(want.encode())
	if encoded := hex.EncodeToString(want.encode()); encoded != golden || !ok || !reflect.DeepEqual(got, want) {
		t.Errorf("it is sent as %s, and read as %+v", encoded, got)
	}
}

func FuzzMessage(f *testing.F) {
	seed, _ := hex.DecodeString(golden)
	for length := range len(seed) + 1 {
		f.Add(seed[:length])
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if m, ok := decode(b); ok && !slices.Equal(m.encode()[2:], b[2:]) {
			t.Errorf("%x is read as %+v", b, m)
		}
	})
}
