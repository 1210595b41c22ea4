package advice

import (
	"context"
	"math"

	"github.com/larder-cache/larder/internal/unsafex"
	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/spi"
)

// What a miniature's entry takes, with its places in the table, the queues and the ghosts, and
// what its conditions add.
const (
	nodeBytes       = 60
	conditionsBytes = 48
	tagBytes        = 8
)

// A node is an entry of a miniature.
type node struct {
	head        spi.Entry // first, for nodeOf; Reserved is the weight, as a float32
	deadline    int64
	*conditions // nil if it has none
}

// conditions are what most entries do without. They never change, so nodes share them.
type conditions struct {
	end    int64 // beyond which no read moves the deadline
	tags   []uint32
	serial uint64 // of the last invalidation of tags before the write
}

func nodeOf(head *spi.Entry) *node { return unsafex.Outer[node](head) }

func weightOf(head *spi.Entry) int64 { return int64(math.Float32frombits(head.Reserved)) }

func (n *node) bytes() int {
	if n.conditions == nil {
		return nodeBytes
	}
	return nodeBytes + conditionsBytes + tagBytes*len(n.tags)
}

// A miniature is a native store of nodes. It is not safe for concurrent use.
type miniature struct {
	store     spi.ObjectStore
	limit     int64 // scaled to the sample
	fullLimit int64 // of the store that it stands for

	nodes, bytes int
	weight       int64
	spare        *node // the last to have left, so that a full miniature allocates nothing
}

func (m *miniature) open(unit spi.Unit) {
	cfg := spi.Config{Limit: 1, Unit: unit, OnEvictEntry: m.left}
	if unit != spi.UnitEntries {
		cfg.Weigh = weightOf
	}
	store, _ := native.Provider{}.Open(context.Background(), cfg) // it refuses only a negative limit
	m.store = store.(spi.ObjectStore)
}

// resize makes m stand for a store of that limit, of whose keys it sees the share rate.
func (m *miniature) resize(limit, rate float64) {
	whole := func(x float64) int64 { return int64(min(max(math.Round(x), 1), 1<<62)) }
	m.limit, m.fullLimit = whole(limit*rate), whole(limit)
	_ = m.store.(spi.Resizer).Resize(context.Background(), m.limit) // the same
}

func (m *miniature) left(head *spi.Entry) {
	if head != nil {
		m.spare = nodeOf(head)
		m.nodes, m.bytes, m.weight = m.nodes-1, m.bytes-m.spare.bytes(), m.weight-weightOf(head)
	}
}

// get counts as a use of the key. It returns nil if m lacks it.
func (m *miniature) get(hash uint64) *node { return nodeOf(m.store.Get(hash)) }

func (m *miniature) remove(hash uint64) { m.left(m.store.Delete(hash)) }

func (m *miniature) set(hash uint64, weight, deadline int64, c *conditions) {
	if weight > m.fullLimit {
		m.remove(hash)
		return
	}
	// An entry that is large for the miniature, and not for the store, must not empty it.
	scaled := int64(float64(weight) * float64(m.limit) / float64(m.fullLimit))
	weight = min(weight, max(scaled, m.limit/8, 1))

	n := m.spare
	if m.spare = nil; n == nil {
		n = new(node)
	}
	*n = node{head: spi.Entry{Hash: hash, Reserved: math.Float32bits(float32(weight))}, deadline: deadline, conditions: c}
	m.nodes, m.bytes, m.weight = m.nodes+1, m.bytes+n.bytes(), m.weight+weightOf(&n.head)
	m.left(m.store.Set(&n.head))
}

// sift removes the nodes that keep refuses.
func (m *miniature) sift(keep func(*node) bool) {
	var gone []uint64
	m.store.Range(func(head *spi.Entry) bool {
		if !keep(nodeOf(head)) {
			gone = append(gone, head.Hash)
		}
		return true
	})
	for _, hash := range gone {
		m.remove(hash)
	}
}

func (m *miniature) clear() {
	_ = m.store.Clear(context.Background()) // a native store does not fail
	m.nodes, m.bytes, m.weight = 0, 0, 0
}

// full reports whether the limit is what keeps m from holding more.
func (m *miniature) full() bool { return m.weight >= m.limit-m.limit/8 }
