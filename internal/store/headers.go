package store

import (
	"bytes"
	"context"
	"errors"

	"github.com/larder-cache/larder/spi"
)

// This file is what a byte store is asked when no value has to travel. A store that
// cannot deal in headers is asked the same with whole values.

// scan visits the header of every stored entry of this cache's key type, some perhaps twice.
// The record has no value, and size is the length of the whole envelope.
func (e *encoded) scan(ctx context.Context, visit func(key Key, r *Record, size int)) error {
	if err := e.listable(); err != nil {
		return err
	}
	var r Record
	yield := func(name string, header []byte, size int) bool {
		if key, ok := e.keyOf(name); ok {
			r = Record{}
			r.parse(header)
			r.Data, r.envelope = nil, nil
			visit(key, &r, size)
		}
		return true
	}
	if ranger, ok := e.store.(spi.HeaderRanger); ok {
		if err := ranger.RangeHeaders(ctx, longestHeader, yield); !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	return e.bytes.Range(ctx, func(name string, envelope []byte) bool { return yield(name, envelope, len(envelope)) })
}

// replace stores r, or deletes if it is nil, provided that the key still has old. r needs no
// envelope, but its value must be encoded.
//
// A header has a random stamp and the time of the write, so it stands for the whole of old.
func (s *shared) replace(ctx context.Context, key Key, old, r *Record, now int64) (bool, error) {
	name, item := s.keyCodec.Encode(key.Key), s.item(r, now)
	if r != nil {
		item.Value = appendHeader(make([]byte, 0, longestHeader), r)
	}
	if swapper, ok := s.store.(spi.HeaderSwapper); ok && old.Present && (r == nil || bytes.Equal(r.Data, old.Data)) {
		if done, err := swapper.SwapHeader(ctx, name, old.header(), item); !errors.Is(err, errors.ErrUnsupported) {
			return done, err
		}
	}
	if r != nil {
		item.Value = append(item.Value, r.Data...)
	}
	return s.remote.CompareAndSwap(ctx, name, old.envelope, item)
}
