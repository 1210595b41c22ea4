package manager

import (
	"context"
	"errors"
	"time"

	"github.com/larder-cache/larder/codec"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/writers"
)

// This file converts between a cache's types and the boxed keys and values of
// its engine. A nil function or component stays nil.

func boxAll[K comparable](keys []K) []any {
	boxed := make([]any, len(keys))
	for i, key := range keys {
		boxed[i] = key
	}
	return boxed
}

func unboxAll[K comparable](boxed []any) (keys []K) {
	for _, key := range boxed {
		keys = append(keys, store.Unbox[K](key))
	}
	return keys
}

func boxMap[K comparable, V any](entries map[K]V) map[any]any {
	boxed := make(map[any]any, len(entries))
	for key, value := range entries {
		boxed[key] = value
	}
	return boxed
}

func unboxMap[K comparable, V any](boxed map[any]any) map[K]V {
	if boxed == nil {
		return nil
	}
	entries := make(map[K]V, len(boxed))
	for key, value := range boxed {
		entries[store.Unbox[K](key)] = store.Unbox[V](value)
	}
	return entries
}

func unboxResult[V any](value any, ok bool, err error) (V, bool, error) {
	return store.Unbox[V](value), ok, err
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
	if equal := o.Equal; equal != nil {
		p.equal = func(a, b any) bool { return equal(store.Unbox[V](a), store.Unbox[V](b)) }
	}
	for _, l := range o.Listeners {
		p.listeners = append(p.listeners, boxListener(l.Func, l.Options))
	}
	return p
}

func boxLoader[K comparable, V any](l Loader[K, V]) (src source) {
	if isNil(l) { // which is reported
		return src
	}
	src.one = boxLoad(l.Load)
	if bulk, ok := l.(BulkLoader[K, V]); ok {
		src.many = boxLoadAll(bulk.LoadAll)
	}
	if re, ok := l.(Reloader[K, V]); ok {
		src.reload = func(ctx context.Context, key, old any) (any, error) {
			return re.Reload(ctx, store.Unbox[K](key), store.Unbox[V](old))
		}
	}
	return src
}

func boxLoad[K comparable, V any](load func(context.Context, K) (V, error)) func(context.Context, any) (any, error) {
	if load == nil {
		return nil
	}
	return func(ctx context.Context, key any) (any, error) { return load(ctx, store.Unbox[K](key)) }
}

func boxLoadAll[K comparable, V any](load func(context.Context, []K) (map[K]V, error)) func(context.Context, []any) (map[any]any, error) {
	if load == nil {
		return nil
	}
	return func(ctx context.Context, keys []any) (map[any]any, error) {
		values, err := load(ctx, unboxAll[K](keys))
		return boxMap(values), boxFailure[K](err)
	}
}

// A partialError is a user's error that names the keys which it is for.
type partialError struct {
	err error
	BulkError[any]
}

// partialOf returns err if it is a partialError itself, and otherwise nil.
func partialOf(err error) *partialError {
	partial, _ := err.(*partialError) //nolint:errorlint // one that is wrapped is another cache's
	return partial
}

func (e *partialError) Error() string { return e.err.Error() }

// Unwrap leads package writers to the boxed keys.
func (e *partialError) Unwrap() error { return &e.BulkError }

// Is and As lead users to their own error.
func (e *partialError) Is(target error) bool { return errors.Is(e.err, target) }
func (e *partialError) As(target any) bool   { return errors.As(e.err, target) }

// boxFailure boxes the keys of the BulkError that is the whole of err. It does
// not look into a join of errors, where one tells only part of what went wrong.
func boxFailure[K comparable](err error) error {
	for cause := err; cause != nil; cause = errors.Unwrap(cause) {
		if bulk, ok := cause.(*BulkError[K]); ok && bulk != nil { //nolint:errorlint // the loop unwraps
			failed := make(map[any]error, len(bulk.Failed))
			for key, why := range bulk.Failed {
				if failed[key] = why; why == nil {
					failed[key] = err
				}
			}
			return &partialError{err, BulkError[any]{Failed: failed}}
		}
	}
	return err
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
			return boxFailure[K](bulk.WriteAll(ctx, unboxMap[K, V](m)))
		},
		func(ctx context.Context, ks []any) error { return boxFailure[K](bulk.DeleteAll(ctx, unboxAll[K](ks))) },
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
}

func (c boxedCodec[V]) Append(dst []byte, v any) ([]byte, error) {
	return c.codec.Append(dst, store.Unbox[V](v))
}

func (c boxedCodec[V]) Decode(data []byte) (any, error) { return c.codec.Decode(data) }
