package disk

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/larder-cache/larder/spi"
)

// bufferSize is that of the largest entry that is put together in memory for one write.
const bufferSize = 128 << 10

func (s *store) Set(ctx context.Context, key string, item spi.Item) error {
	switch size := int64(len(key)) + int64(len(item.Value)); {
	case len(key) > spi.MaxKeyBytes || size > maxEntryBytes:
		return fmt.Errorf("disk: a key of %d bytes with a value of %d is too large", len(key), len(item.Value))
	case len(item.Value) == 0 || item.Weight < 0:
		return errors.New("disk: the value is empty, or its weight is negative")
	}
	h, d := s.hash(key), newDraft(key, item, s.unit)

	return s.change(ctx, func() error {
		if s.limit > 0 && d.weight > s.limit { // A Resize has overtaken it.
			err := s.delete(h, key)
			if err == nil && s.onEvict != nil {
				s.onEvict(key, bytes.Clone(item.Value))
			}
			return err
		}
		old, err := s.makeRoom(ctx, d.cost, func() entry { return s.find(h, key) })
		if err != nil {
			return err
		}
		return s.replace(old, h, &d)
	})
}

func (s *store) Delete(ctx context.Context, key string) error {
	return s.change(ctx, func() error { return s.delete(s.hash(key), key) })
}

// change is write, for a change of one key.
func (s *store) change(ctx context.Context, apply func() error) error {
	return s.write(ctx, func() error {
		if !s.changed {
			if err := s.home.willChange(ctx, s); err != nil {
				return err
			}
		}
		return apply()
	})
}

// find returns the entry of a key, or none.
func (s *store) find(h hash, key string) entry {
	for sl := range s.index.matches(h) {
		at := s.locate(sl)
		e, err := s.atKey.head(at.seg, at.offset)
		if err != nil {
			s.discard(at.seg, err)
			return s.find(h, key)
		}
		if string(e.key) == key {
			return entry{h, at.seg, at.offset, e.cost}
		}
	}
	return entry{}
}

// replace appends d, and only then marks old as dead, so that a kill leaves the key one of the two.
func (s *store) replace(old entry, h hash, d *draft) error {
	seg, err := s.segmentFor(d.size)
	if err != nil {
		return err
	}
	b, rest := d.appendHead(s.buffer[:0], seg.header, seg.size.Load()), d.rest
	if d.size <= bufferSize { // To copy it is cheaper than a second write.
		b, rest = append(b, rest...), nil
	}
	s.buffer = b

	err = s.append(seg, b, rest)
	if err == nil && old.exists() {
		if err = old.location().markDead(); err != nil {
			s.cutBack(seg)
			s.discard(old.seg, err)
		}
	}
	if err != nil {
		return err
	}
	s.swap(old, entry{h, seg, s.extend(seg, d.size), d.cost})
	s.retireIfSpent(old.seg)
	return nil
}

func (s *store) delete(h hash, key string) error {
	if e := s.find(h, key); e.exists() {
		s.remove(e)
	}
	return s.removeLeftovers()
}

// remove takes an entry out of the store. If it cannot be marked, its whole segment goes, so the
// entry is off the disk too as soon as there are no leftovers.
func (s *store) remove(e entry) {
	err := e.location().markDead()
	if s.swap(e, entry{}); err != nil {
		s.discard(e.seg, err)
	} else {
		s.retireIfSpent(e.seg)
	}
}
