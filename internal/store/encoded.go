package store

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"

	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/spi"
)

// encoded is what the leaves over byte stores, local and shared, have in common.
type encoded struct {
	*leafBase
	bytes   spi.ByteStore
	batches spi.BatchGetter // or nil
	sizes   spi.SizeLimiter // or nil
}

func (e *encoded) attach() error {
	var ok bool
	if e.bytes, ok = e.store.(spi.ByteStore); !ok {
		return wrongKind(e.store, "spi.ByteStore")
	}
	e.batches, _ = e.store.(spi.BatchGetter)
	e.sizes, _ = e.store.(spi.SizeLimiter)
	return nil
}

func (e *encoded) prepare(key Key, r *Record) error {
	if err := e.weigh(key.Key, r); err != nil {
		return err
	}
	r.fitBounds(e.spec.Shape)
	r.ID, r.tagged = ID{stamp: cmp.Or(r.ID.stamp, rand.Uint32())}, e.Tagged()
	header := appendHeader(make([]byte, 0, 96+2*len(r.Tags)+len(r.Data)), r)
	envelope, err := e.appendValue(header, r)
	if err != nil {
		return err
	}

	size := int64(e.keyCodec.Size(key.Key) + len(envelope))
	if e.sizes != nil {
		if most := e.sizes.MaxEntryBytes(); size > most {
			return &Error{fault.ErrTooLarge, fmt.Errorf("the entry takes %d bytes, and provider %q holds at most %d in one entry",
				size, e.spec.Backend.Name, most)}
		}
	}
	if err := e.settleWeight(r, func() int64 { return size }); err != nil {
		return err
	}
	r.envelope, r.Data, r.private = envelope, envelope[len(header):], false
	return nil
}

// parse is [Record.parse] for this cache.
func (e *encoded) parse(r *Record, envelope []byte) {
	if r.parse(envelope); r.Present && !e.accepts(r) {
		*r = Record{Damaged: r.tagged, envelope: envelope}
	}
}

// accepts reports whether a parsed record is of use. A cache with tags cannot trust a value that was
// stored without, and one without cannot check a value that has some. A stand-in could be for either.
func (e *encoded) accepts(r *Record) bool { return r.tagged == e.Tagged() || e.env.StandIn }

// keyOf returns the key that name encodes, if it encodes one.
func (sh *shell) keyOf(name string) (Key, bool) {
	key, err := sh.keyCodec.Decode(name)
	if err != nil {
		return Key{}, false
	}
	return Key{key, sh.env.Hash(key)}, true
}

// fetchMany reads keys in one call, and reports false if the store cannot.
func (e *encoded) fetchMany(ctx context.Context, keys []Key) ([]Record, bool, error) {
	if e.batches == nil {
		return nil, false, nil
	}
	names := make([]string, len(keys))
	for i, key := range keys {
		names[i] = e.keyCodec.Encode(key.Key)
	}
	envelopes, err := e.batches.GetMany(ctx, names)
	if err != nil {
		return nil, true, err
	}
	if len(envelopes) != len(keys) {
		return nil, true, fmt.Errorf("GetMany gave %d values for %d keys", len(envelopes), len(keys))
	}
	records := make([]Record, len(keys))
	for i := range records {
		e.parse(&records[i], envelopes[i])
	}
	return records, true, nil
}

// A batchLeaf is a leaf that may be able to read many keys in one call.
type batchLeaf interface {
	getMany(ctx context.Context, keys []Key) (records []Record, able bool, err error)
}
