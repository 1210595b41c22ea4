package store

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/larder-cache/larder/spi"
)

// This file is what a byte store is asked when no value has to travel. A store that
// cannot deal in headers is asked the same with whole values.

// usualTags is how many bytes of a header are asked for on account of its tags. An entry with
// more is read whole.
const usualTags = 256

// scan visits the header of every stored entry of this cache's key type, some perhaps twice.
// The record has no value, and size is the length of the whole envelope.
func (e *encoded) scan(ctx context.Context, visit func(key Key, r *Record, size int)) error {
	if err := e.listable(); err != nil {
		return err
	}
	n := longestHeader
	if e.Tagged() {
		n += usualTags
	}
	var r Record
	var cut []string
	yield := func(name string, header []byte, size int) bool {
		key, ok := e.keyOf(name)
		r = Record{}
		switch e.parse(&r, header); {
		case !ok:
		case r.Damaged && e.Tagged() && len(header) < size:
			cut = append(cut, strings.Clone(name))
		default:
			r.envelope, r.Data = r.header(), nil
			visit(key, &r, size)
		}
		return true
	}

	err := errors.ErrUnsupported
	if ranger, ok := e.store.(spi.HeaderRanger); ok {
		err = ranger.RangeHeaders(ctx, n, yield)
	}
	if errors.Is(err, errors.ErrUnsupported) {
		err = e.bytes.Range(ctx, func(name string, envelope []byte) bool { return yield(name, envelope, len(envelope)) })
	}
	for i := 0; i < len(cut) && err == nil; i++ {
		var envelope []byte
		if envelope, err = e.bytes.Get(ctx, cut[i]); envelope != nil {
			yield(cut[i], envelope, len(envelope))
		}
	}
	return err
}

// scan also holds each record to its tokens, for which it has to wait until the listing is over.
func (s *shared) scan(ctx context.Context, visit func(key Key, r *Record, size int)) error {
	type listed struct {
		key    Key
		header []byte
		size   int
	}
	var tagged []listed
	err := s.encoded.scan(ctx, func(key Key, r *Record, size int) {
		if r.Tags == "" {
			visit(key, r, size)
		} else {
			tagged = append(tagged, listed{key, bytes.Clone(r.envelope), size})
		}
	})
	if err != nil {
		return err
	}
	for batch := range slices.Chunk(tagged, tagBatch) {
		records := make([]Record, len(batch))
		for i := range batch {
			records[i].parse(batch[i].header)
		}
		if err := s.vetAll(ctx, records, false); err != nil {
			return err
		}
		for i := range batch {
			visit(batch[i].key, &records[i], batch[i].size)
		}
	}
	return nil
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
