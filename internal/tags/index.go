package tags

import (
	"strings"
	"sync"
)

// An Index finds the entries of a store by tag. T names an entry. It remembers a tag only while
// some entry has it. The zero value is empty, and it is safe for concurrent use.
type Index[T any] struct {
	shards [16]shard[T]
}

type shard[T any] struct {
	mu    sync.Mutex
	rings map[string]*link[T] // the head of each, which is no member's
	_     [48]byte
}

// A Member is an entry's place in an index.
type Member[T any] struct {
	Entry T
	Tags  Set
	links []link[T] // one for each tag
}

// A link is part of the ring of one tag, and is guarded by the shard of that.
type link[T any] struct {
	prev, next *link[T] // nil once it has left
	member     *Member[T]
}

// Overhead estimates the bytes that an entry in memory needs for its tags.
func Overhead(s Set) int64 {
	const member, perTag = 144, 48 // half of a tag's share is for a ring of its own, as some have
	if s == "" {
		return 0
	}
	return member + int64(len(s)+perTag*s.Len())
}

func (x *Index[T]) lock(name string) *shard[T] {
	s := &x.shards[Hash(name)%uint64(len(x.shards))]
	s.mu.Lock()
	return s
}

// Add files an entry under its tags. It returns nil if there are none.
func (x *Index[T]) Add(entry T, tags Set) *Member[T] {
	if tags == "" {
		return nil
	}
	m := &Member[T]{entry, tags, make([]link[T], tags.Len())}
	for i, name := range tags.All() {
		s := x.lock(name)
		head := s.rings[name]
		if head == nil {
			if head = new(link[T]); s.rings == nil {
				s.rings = map[string]*link[T]{}
			}
			head.prev, head.next, s.rings[strings.Clone(name)] = head, head, head
		}
		l := &m.links[i]
		*l = link[T]{head.prev, head, m}
		l.prev.next, head.prev = l, l
		s.mu.Unlock()
	}
	return m
}

// Remove undoes Add. It can be repeated, can follow Reset, and takes nil.
func (x *Index[T]) Remove(m *Member[T]) {
	if m == nil {
		return
	}
	for i, name := range m.Tags.All() {
		s := x.lock(name)
		if l := &m.links[i]; l.next != nil {
			l.prev.next, l.next.prev = l.next, l.prev
			if l.prev == l.next && s.rings[name] == l.next {
				delete(s.rings, name)
			}
			l.prev, l.next = nil, nil
		}
		if len(s.rings) == 0 { // a map never shrinks
			s.rings = nil
		}
		s.mu.Unlock()
	}
}

// Find returns up to that many entries with any of the tags. One that has several can come twice.
func (x *Index[T]) Find(names []string, most int) (entries []T) {
	for _, name := range names {
		s := x.lock(name)
		if head := s.rings[name]; head != nil {
			for l := head.next; l != head && len(entries) < most; l = l.next {
				entries = append(entries, l.member.Entry)
			}
		}
		s.mu.Unlock()
	}
	return entries
}

// Reset forgets every entry.
func (x *Index[T]) Reset() {
	for i := range x.shards {
		s := &x.shards[i]
		s.mu.Lock()
		s.rings = nil
		s.mu.Unlock()
	}
}
