package native

import (
	"iter"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/table"
)

// A directory finds a shard by the top bits of a hash, as in extendible hashing.
// A shard with fewer bits of its own than the directory has fills several places.
//
// One that has been replaced still works: its tables lead readers on, and its
// shards send writers back.
type directory struct {
	places []place
	depth  uint8
	_      [32]byte // readers do not share this line with anything that changes
}

type place struct {
	table atomic.Pointer[table.Table] // the shard's, here to save readers a step
	shard atomic.Pointer[shard]
}

func newDirectory(only *shard) *directory {
	d := &directory{places: make([]place, 1, 4)}
	d.assign(only)
	return d
}

func (d *directory) index(hash uint64) int {
	// Two shifts, since one by 64 would need a branch.
	return int(hash >> 1 >> ((63 - d.depth) & 63))
}

func (d *directory) at(hash uint64) *place { return &d.places[d.index(hash)] }

func (d *directory) assign(sh *shard) {
	for i := d.index(sh.first); i <= d.index(sh.last()); i++ {
		d.places[i].table.Store(sh.table)
		d.places[i].shard.Store(sh)
	}
}

// shards yields each shard once, provided that directoryMu is held.
func (d *directory) shards() iter.Seq[*shard] {
	return func(yield func(*shard) bool) {
		for from, more := uint64(0), true; more; {
			sh := d.at(from).shard.Load()
			if !yield(sh) {
				return
			}
			from, more = sh.after()
		}
	}
}

// scaled returns a copy with another depth, which every shard must fit.
func (d *directory) scaled(depth uint8) *directory {
	c := &directory{places: make([]place, 1<<depth, max(1<<depth, 4)), depth: depth}
	for i := range c.places {
		from := d.at(uint64(i) << (64 - depth))
		c.places[i].table.Store(from.table.Load())
		c.places[i].shard.Store(from.shard.Load())
	}
	return c
}

// tooDeep reports whether no shard needs the directory's last bit.
func (d *directory) tooDeep() bool {
	for sh := range d.shards() {
		if sh.depth == d.depth {
			return false
		}
	}
	return true
}

// publish makes shards of one depth, and their tables, the ones that are found.
// The caller holds the locks of the shards that had those hashes.
func (s *store) publish(shards ...*shard) {
	s.directoryMu.Lock()
	defer s.directoryMu.Unlock()
	d, depth := s.directory.Load(), shards[0].depth
	merged := d.at(shards[0].first).shard.Load().depth > depth
	if depth > d.depth {
		d = d.scaled(depth)
	}
	for _, sh := range shards {
		d.assign(sh)
	}
	if merged && d.tooDeep() {
		d = d.scaled(d.depth - 1)
	}
	s.directory.Store(d)
}

// lock returns the shard of a hash, locked.
func (s *store) lock(hash uint64) *shard {
	for {
		sh := s.directory.Load().at(hash).shard.Load()
		sh.mu.Lock()
		if !sh.retired {
			return sh
		}
		sh.mu.Unlock()
	}
}
