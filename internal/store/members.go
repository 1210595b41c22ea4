package store

import (
	"sync"

	"github.com/larder-cache/larder/internal/tags"
)

// members is the index of tags of a byte store in this process. Such a store does not hand back
// what a write has replaced, so each key's place in the index is kept here. A nil one is empty.
type members struct {
	index tags.Index[stamped]

	mu     sync.Mutex
	byName map[string]*tags.Member[stamped]
}

// A stamped is one value of an encoded key.
type stamped struct {
	name  string
	stamp uint32
}

// replace calls write, which gives a key the record r or, if that is nil, removes it. The record
// is filed first, since the store can evict it before write returns.
func (m *members) replace(name string, r *Record, write func() error) error {
	if m == nil {
		return write()
	}
	var next *tags.Member[stamped]
	if r != nil {
		next = m.index.Add(stamped{name, r.ID.stamp}, r.Tags)
	}
	old, written := m.swap(name, next), false
	defer func() {
		if !written { // the key keeps its value
			m.swap(name, old)
			old = next
		}
		m.index.Remove(old)
	}()
	err := write()
	written = err == nil
	return err
}

func (m *members) swap(name string, next *tags.Member[stamped]) (old *tags.Member[stamped]) {
	m.mu.Lock()
	defer m.mu.Unlock()
	old = m.byName[name]
	if delete(m.byName, name); next != nil {
		m.byName[name] = next
	}
	return old
}

func (m *members) evicted(name string, stamp uint32) {
	if m == nil {
		return
	}
	m.mu.Lock()
	member := m.byName[name]
	if member != nil && member.Entry.stamp == stamp {
		delete(m.byName, name)
	} else {
		member = nil
	}
	m.mu.Unlock()
	m.index.Remove(member)
}

func (m *members) reset() {
	if m == nil {
		return
	}
	m.mu.Lock()
	m.byName = map[string]*tags.Member[stamped]{}
	m.mu.Unlock()
	m.index.Reset()
}

func (l *localBytes) tagged(names []string, most int) (keys []Key) {
	for _, v := range l.members.index.Find(names, most) {
		key, _ := l.keyOf(v.name) // only the cache's own keys are filed
		keys = append(keys, key)
	}
	return keys
}
