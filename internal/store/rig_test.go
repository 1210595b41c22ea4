package store_test

import (
	"bytes"
	"context"
	"hash/maphash"
	"log/slog"
	"testing"

	"github.com/larder-cache/larder/codec"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/spi"
)

// A disk is a provider, and its one byte store, which outlives Close.
type disk map[string][]byte

func (disk) Traits() spi.Traits                                    { return spi.Traits{} }
func (d disk) Open(context.Context, spi.Config) (spi.Store, error) { return d, nil }
func (d disk) Len(context.Context) (int, error)                    { return len(d), nil }
func (disk) Close() error                                          { return nil }

func (d disk) Get(_ context.Context, key string) ([]byte, error) { return bytes.Clone(d[key]), nil }

func (d disk) Set(_ context.Context, key string, item spi.Item) error {
	d[key] = item.Value
	return nil
}

func (d disk) Delete(_ context.Context, key string) error {
	delete(d, key)
	return nil
}

func (d disk) Clear(context.Context) error {
	clear(d)
	return nil
}

func (d disk) Range(_ context.Context, yield func(string, []byte) bool) error {
	for key, value := range d {
		if !yield(key, value) {
			break
		}
	}
	return nil
}

// text encodes a string as its bytes.
type text struct{}

func (text) Append(dst []byte, v any) ([]byte, error) { return append(dst, v.(string)...), nil }
func (text) Decode(data []byte) (any, error)          { return string(data), nil }

// A rig is a stack of strings on a manual clock.
type rig struct {
	*store.Stack
	t       *testing.T
	clock   *expiry.ManualClock
	hash    func(any) uint64
	dropped []string // as key=value
}

// open returns a rig, which is closed with the test. A nil hash is a good one.
func open(t *testing.T, provider spi.Provider, spec store.Spec, hash func(any) uint64) *rig {
	t.Helper()
	if seed := maphash.MakeSeed(); hash == nil {
		hash = func(key any) uint64 { return maphash.String(seed, key.(string)) }
	}
	r := &rig{t: t, clock: expiry.NewManualClock(), hash: hash}
	spec.Backend = store.NewBackend("test", provider, false)

	var err error
	r.Stack, err = store.Open(t.Context(), store.Env{
		Name: "test", Logger: slog.New(slog.DiscardHandler), Hash: hash, Form: store.FormOf[string, string](),
		Unheard: func(int64) bool { return false },
		Dropped: func(key store.Key, record store.Record) {
			r.dropped = append(r.dropped, key.Key.(string)+"="+r.value(record))
		},
	}, store.Layout{
		Authority: spec, Clock: clock.New(r.clock),
		Codec: func() (codec.Codec[any], error) { return text{}, nil },
	})
	r.check(err)
	t.Cleanup(func() { r.check(r.Close(context.Background())) })
	return r
}

func (r *rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) now() int64               { return r.clock.Now().UnixNano() }
func (r *rig) key(key string) store.Key { return store.Key{Key: key, Hash: r.hash(key)} }

// commit stores record, or removes key if that is nil.
func (r *rig) commit(key string, record *store.Record) {
	r.t.Helper()
	var txn store.Txn
	defer txn.End(r.t.Context())
	r.check(r.Begin(r.t.Context(), &txn, r.key(key), store.Exclusive, store.Forever))
	if record != nil {
		r.check(txn.Prepare(record))
	}
	if verdict, err := txn.Commit(r.t.Context(), record, r.now()); verdict != store.Committed {
		r.t.Fatalf("the commit of %q was not done: %v", key, err)
	}
}

func (r *rig) put(key, value string, deadline int64) {
	r.t.Helper()
	r.commit(key, &store.Record{Value: value, Written: r.now(), Deadline: deadline})
}

func (r *rig) read(key string) (record store.Record) {
	r.t.Helper()
	r.check(r.Read(r.t.Context(), r.key(key), false, &record))
	return record
}

// value returns the value of record, or "absent".
func (r *rig) value(record store.Record) string {
	r.t.Helper()
	if !record.Present {
		return "absent"
	}
	v, err := r.Value(&record)
	r.check(err)
	return v.(string)
}
