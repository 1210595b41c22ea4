package manager

import (
	"context"
	"errors"
	"hash/maphash"
	"time"

	"github.com/larder-cache/larder/codec"
	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/loading"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/writers"
)

// This file converts between a cache's types and the boxed keys and values of
// its engine. A nil function or component stays nil.

func (c *Cache[K, V]) check(key K) error {
	if c.checkKey == nil {
		return nil
	}
	return c.checkKey(key)
}

// hash is for a key that has been checked.
func (c *Cache[K, V]) hash(key K) uint64 {
	if c.hasher == nil {
		return maphash.Comparable(c.e.seed, key)
	}
	return c.hasher(c.e.seed, key)
}

// key checks, hashes and boxes a key. If it has an entry it is boxed where it lies there,
// which allocates nothing.
func (c *Cache[K, V]) key(key K) keyArg {
	if err := c.check(key); err != nil {
		return keyArg{key: store.Key{Key: key}, err: err}
	}
	hash := c.hash(key)
	c.e.x.Expect(hash)
	s := c.e.setup.Load()
	if s.Keys != nil {
		if boxed, hint, found := store.Locate[K, V](s.Keys, hash, key); found {
			return keyArg{key: boxed, hint: hint}
		}
	}
	return keyArg{key: c.box(s, key, hash)}
}

// box is how every key that the engine may keep gets there.
func (c *Cache[K, V]) box(s *setup, key K, hash uint64) store.Key {
	if s.ownsKeys {
		key = c.cloneKey(key)
	}
	return store.Key{Key: key, Hash: hash}
}

func (c *Cache[K, V]) keys(keys []K) keyArgs {
	s, boxed := c.e.setup.Load(), make([]store.Key, len(keys))
	for i, key := range keys {
		if err := c.check(key); err != nil {
			return keyArgs{err: err}
		}
		boxed[i] = c.box(s, key, c.hash(key))
	}
	return keyArgs{keys: store.Distinct(boxed)}
}

// gather returns a function that adds to values.
func gather[K comparable, V any](values map[K]V) func(key, value any) {
	return func(key, value any) { values[store.Unbox[K](key)] = store.Unbox[V](value) }
}

func unboxAll[K comparable](boxed []any) (keys []K) {
	for _, key := range boxed {
		keys = append(keys, store.Unbox[K](key))
	}
	return keys
}

func unboxMap[K comparable, V any](boxed map[any]any) map[K]V {
	entries := make(map[K]V, len(boxed))
	for key, value := range boxed {
		entries[store.Unbox[K](key)] = store.Unbox[V](value)
	}
	return entries
}

func unboxResult[V any](value any, ok bool, err error) (V, bool, error) {
	return store.Unbox[V](value), ok, err
}

func unboxAnswer[V any](a exec.Answer, err error) (V, bool, error) {
	return store.Unbox[V](a.Value), a.OK, err
}

func unboxEntry[K comparable, V any](e Entry[any, any]) Entry[K, V] {
	return Entry[K, V]{store.Unbox[K](e.Key), store.Unbox[V](e.Value), e.Written, e.Expires, e.Stale, e.Err}
}

func unboxOp[K comparable, V any](op writers.Op[any, any]) writers.Op[K, V] {
	return writers.Op[K, V]{Key: store.Unbox[K](op.Key), Value: store.Unbox[V](op.Value), Delete: op.Delete}
}

func unboxEvent[K comparable, V any](e listeners.Event[any, any]) listeners.Event[K, V] {
	return listeners.Event[K, V]{
		Type: e.Type, Cause: e.Cause, Cache: e.Cache,
		Key: store.Unbox[K](e.Key), Value: store.Unbox[V](e.Value), OldValue: store.Unbox[V](e.OldValue),
	}
}

func boxOptions[K comparable, V any](o *Options[K, V]) parts {
	p := parts{
		source: boxLoader(o.Loader), writer: boxWriter(o.Writer), policy: boxPolicy(o.Expiry), weigher: boxWeigher(o.Weigher),
		loaderAsGiven: o.Loader, writerAsGiven: o.Writer, codecAsGiven: o.Codec,
	}
	if tell := o.OnWriteFailure; tell != nil {
		p.onWriteFailure = func(op writers.Op[any, any], err error) { tell(unboxOp[K, V](op), err) }
	}
	if tags := o.Tags; tags != nil {
		p.tags = func(key, value any) []string { return tags(store.Unbox[K](key), store.Unbox[V](value)) }
	}
	if equal := o.Equal; equal != nil {
		p.equal = func(a, b any) bool { return equal(store.Unbox[V](a), store.Unbox[V](b)) }
	}
	for _, l := range o.Listeners {
		p.listeners = append(p.listeners, boxListener(l.Func, l.Options))
	}
	return p
}

func boxLoader[K comparable, V any](l Loader[K, V]) (src loading.Source) {
	if isNil(l) { // which is reported
		return src
	}
	src.One = boxedLoad[K, V](l.Load)
	if bulk, ok := l.(BulkLoader[K, V]); ok {
		src.Many = adHocBulk(bulk.LoadAll).Many
	}
	if re, ok := l.(Reloader[K, V]); ok {
		src.Reload = func(ctx context.Context, key, old any) (any, error) {
			return re.Reload(ctx, store.Unbox[K](key), store.Unbox[V](old))
		}
	}
	return src
}

type boxedLoad[K comparable, V any] func(context.Context, K) (V, error)

func (f boxedLoad[K, V]) Load(ctx context.Context, key any) (any, error) {
	return f(ctx, store.Unbox[K](key))
}

func adHoc[K comparable, V any](load func(context.Context, K) (V, error)) loading.Source {
	return loading.Source{One: boxedLoad[K, V](load), AdHoc: true}
}

func adHocBulk[K comparable, V any](load func(context.Context, []K) (map[K]V, error)) loading.Source {
	return loading.Source{AdHoc: true, Many: func(ctx context.Context, boxed []store.Key) (loading.Values, error) {
		keys := make([]K, len(boxed))
		for i, key := range boxed {
			keys[i] = store.Unbox[K](key.Key)
		}
		values, err := load(ctx, keys)
		return boxedValues[K, V](values), fault.Partial[K](err)
	}}
}

type boxedValues[K comparable, V any] map[K]V

func (m boxedValues[K, V]) Len() int { return len(m) }

func (m boxedValues[K, V]) Get(key any) (any, bool) {
	value, ok := m[store.Unbox[K](key)]
	return value, ok
}

func (m boxedValues[K, V]) Each(f func(key, value any)) {
	for key, value := range m {
		f(key, value)
	}
}

// bulkFuncs is a bulk writer made of functions.
type bulkFuncs struct {
	writers.Funcs[any, any]
	writeAll  func(context.Context, map[any]any) error
	deleteAll func(context.Context, []any) error
}

func (w bulkFuncs) WriteAll(ctx context.Context, entries map[any]any) error {
	return w.writeAll(ctx, entries)
}

func (w bulkFuncs) DeleteAll(ctx context.Context, keys []any) error { return w.deleteAll(ctx, keys) }

func boxWriter[K comparable, V any](w writers.Writer[K, V]) writers.Writer[any, any] {
	if w == nil {
		return nil
	}
	single := writers.Funcs[any, any]{
		WriteFunc:  func(ctx context.Context, k, v any) error { return w.Write(ctx, store.Unbox[K](k), store.Unbox[V](v)) },
		DeleteFunc: func(ctx context.Context, k any) error { return w.Delete(ctx, store.Unbox[K](k)) },
	}
	bulk, ok := w.(writers.BulkWriter[K, V])
	if !ok {
		return single
	}
	return bulkFuncs{
		single,
		func(ctx context.Context, m map[any]any) error {
			return fault.Partial[K](bulk.WriteAll(ctx, unboxMap[K, V](m)))
		},
		func(ctx context.Context, ks []any) error {
			return fault.Partial[K](bulk.DeleteAll(ctx, unboxAll[K](ks)))
		},
	}
}

func boxWeigher[K comparable, V any](weigh func(K, V) int64) func(any, any) int64 {
	if weigh == nil {
		return nil
	}
	return func(key, value any) int64 { return weigh(store.Unbox[K](key), store.Unbox[V](value)) }
}

func boxPolicy[K comparable, V any](p *expiry.Policy[K, V]) *expiry.Policy[any, any] {
	if p == nil {
		return nil
	}
	boxed := &expiry.Policy[any, any]{Update: boxRule(p.Update), Access: boxRule(p.Access)}
	if create := p.Create; create != nil {
		boxed.Create = func(key, value any) time.Duration { return create(store.Unbox[K](key), store.Unbox[V](value)) }
	}
	return boxed
}

func boxRule[K comparable, V any](rule func(K, V, time.Duration) time.Duration) func(any, any, time.Duration) time.Duration {
	if rule == nil {
		return nil
	}
	return func(key, value any, remaining time.Duration) time.Duration {
		return rule(store.Unbox[K](key), store.Unbox[V](value), remaining)
	}
}

func boxListener[K comparable, V any](fn func(context.Context, listeners.Event[K, V]) error, o *listeners.Options[K, V]) (l Listener[any, any]) {
	if fn != nil {
		l.Func = func(ctx context.Context, e listeners.Event[any, any]) error { return fn(ctx, unboxEvent[K, V](e)) }
	}
	if o != nil {
		l.Options = &listeners.Options[any, any]{Types: o.Types, Async: o.Async, QueueSize: o.QueueSize, DropWhenFull: o.DropWhenFull}
		if filter := o.Filter; filter != nil {
			l.Options.Filter = func(e listeners.Event[any, any]) bool { return filter(unboxEvent[K, V](e)) }
		}
	}
	return l
}

type boxedCodec[V any] struct {
	codec codec.Codec[V]
	e     *engine
}

func (c boxedCodec[V]) Append(dst []byte, v any) ([]byte, error) {
	return c.codec.Append(dst, store.Unbox[V](v))
}

func (c boxedCodec[V]) Decode(data []byte) (any, error) {
	value, err := c.codec.Decode(data)
	if err != nil && c.e.setup.Load().def.MissingFields == config.MissingFieldsZero {
		if lacking, ok := errors.AsType[partial[V]](err); ok {
			return lacking.Partial(), nil
		}
	}
	return value, err
}

// partial is the error of package codec for a value that lacks a field.
type partial[V any] interface {
	error
	Partial() V
}
