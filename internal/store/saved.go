package store

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/spi"
)

// This file takes keys, values and entries to a file and back. It is for a stack whose layout
// sets [Layout.Encodes].

// EncodeKey returns the stored form of a key.
func (s *Stack) EncodeKey(key any) string { return s.keyCodec.Encode(key) }

// DecodeKey is the inverse of EncodeKey.
func (s *Stack) DecodeKey(encoded string) (any, error) { return s.keyCodec.Decode(encoded) }

// AppendValue appends the stored form of a value.
func (s *Stack) AppendValue(dst []byte, value any) ([]byte, error) {
	return s.appendValue(dst, &Record{Value: value})
}

// DecodeValue is the inverse of AppendValue. It keeps no part of data.
func (s *Stack) DecodeValue(data []byte) (any, error) { return s.decode(append([]byte{}, data...)) }

// Predates reports whether the value of r, which is from a shared store, can be from that time or before.
func (r *Record) Predates(t int64) bool { return r.origin() <= t }

// An appraiser is an object store that knows how much it would like to keep an entry.
type appraiser interface {
	Worth(*spi.Entry) uint8
}

var errOutdated = errors.New("some outdated entries could not be removed, and it is not known which")

// Export refuses writes for good, so that none can succeed and be missed. It then yields the key
// and the envelope of each live entry of an authority in this process, the most valuable first, or
// why it has no envelope. yield must not keep that. After an error, what it has yielded can be out of date.
func (s *Stack) Export(ctx context.Context, yield func(key string, envelope []byte, _ error) bool) error {
	if err := s.writes.Close(ctx); err != nil {
		return err
	}
	before := s.pending.now()
	if _, lost := s.Removals(); lost > 0 {
		return errOutdated
	}
	err := s.within(ctx, func(st *state) error {
		l := st.destination()
		keys, order, err := rank(ctx, l)
		var envelope []byte
		for i := 0; i < len(order) && err == nil; i++ {
			key := keys[uint32(order[i])]
			var r Record
			if r, err = l.get(ctx, key); err != nil || !r.Live(s.now()) || s.Hides(key) {
				continue
			}
			r.fitBounds(Shape{}) // the next run can have other settings, and another weigher
			r.ID, r.Weighed, r.tagged, r.envelope = ID{}, false, s.Tagged(), nil
			var refusal error
			if envelope, refusal = s.appendValue(appendHeader(envelope[:0], &r), &r); !yield(s.keyCodec.Encode(key.Key), envelope, refusal) {
				break
			}
		}
		return err
	})
	if s.pending.now() != before {
		return cmp.Or(err, errOutdated)
	}
	return err
}

// rank returns the keys of l, and their order: the low half of each number is the position of a
// key. It goes by the store's own opinion if it has one, and then by the time of the last use.
func rank(ctx context.Context, l leaf) (keys []Key, order []uint64, err error) {
	now := l.base().now()
	add := func(key Key, r *Record, worth uint8) {
		age := float32(max(now-r.Written, 0))
		if r.Renewable && r.Deadline > now { // the last read has set the deadline
			age = 1 / float32(r.Deadline-now)
		}
		// The bits of a positive float sort as it does.
		place := uint32(^worth)<<24 | math.Float32bits(age)>>7
		keys, order = append(keys, key), append(order, uint64(place)<<32|uint64(len(keys)))
	}
	switch l := l.(type) {
	case *Objects:
		judge, _ := l.objects.(appraiser)
		l.objects.Range(func(head *spi.Entry) bool {
			var r Record
			var worth uint8
			if l.load(entryOf(head), &r, false); judge != nil {
				worth = judge.Worth(head)
			}
			add(l.KeyOf(entryOf(head)), &r, worth)
			return true
		})
	case *localBytes:
		err = l.scan(ctx, func(key Key, r *Record, _ int) {
			l.renew(key, r)
			add(key, r, 0)
		})
	}
	slices.Sort(order)
	return keys, order, err
}

// Unpack makes *r the record of what Export has yielded, with its times later by shift. That goes
// on referring to the envelope until it has been prepared.
func (s *Stack) Unpack(name string, envelope []byte, shift int64, r *Record) (Key, error) {
	*r = Record{}
	key, ok := s.keyOf(name)
	if !ok || !r.parseFields(envelope) {
		return key, &Error{fault.ErrCodec, errors.New("it is no entry of this cache")}
	}
	r.ID, r.Weighed, r.private = ID{}, false, false
	for _, t := range [...]*int64{&r.Written, &r.Deadline, &r.Bounds.Create, &r.Bounds.Write, &r.Bounds.Policy} {
		if *t != 0 && *t != clock.Never {
			*t = max(*t+min(shift, clock.Never-1-*t), 1)
		}
	}
	if span := s.state.Load().authority.base().spec.Span; r.Renewable && r.Bounds == Spanning(r.Written, span) {
		r.Bounds, r.Span = Bounds{}, span // which the store implies, and so takes no memory
	}
	return key, nil
}

// Capacity returns how much weight the authority can hold.
func (s *Stack) Capacity() int64 {
	b := s.state.Load().authority.base()
	if b.spec.Off {
		return 0
	}
	return cmp.Or(b.limit.Load(), math.MaxInt64)
}

// Favour counts as a use of those entries, for the eviction policy of an object store.
func (s *Stack) Favour(ctx context.Context, hashes []uint64) error {
	return s.within(ctx, func(st *state) error {
		if o, ok := st.authority.(*Objects); ok {
			for _, hash := range hashes {
				o.objects.Get(hash)
			}
		}
		return nil
	})
}
