package manager

import (
	"context"
	"hash/maphash"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/larder-cache/larder/codec"
	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/keycodec"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/listeners"
)

// A Cache maps keys to values. Get one from [GetCache], [CreateCache] or
// [NewCache]. It is safe for concurrent use, and stays valid when its settings
// or its provider change.
//
// An expired entry is absent, unless resilience serves it as stale. The rarely
// needed methods are on three views:
//
//   - [Cache.Async] has futures, and the calls that refresh keys or warm the cache.
//   - [Cache.Admin] changes the settings, and flushes write-behind.
//   - [Cache.Map] has the methods of [sync.Map].
type Cache[K comparable, V any] struct {
	e engine

	checkKey func(K) error // nil if every K is a key
	cloneKey func(K) K
	hasher   func(maphash.Seed, K) uint64 // nil if maphash.Comparable will do

	// For the fast paths. They are set before a store needs them.
	keyCodec *keycodec.Codec[K]
	codec    codec.Codec[V]
}

// An Entry is a value with what the cache knows about it.
type Entry[K comparable, V any] struct {
	Key   K
	Value V

	// Written is when the value was put or loaded. Expires is its deadline, or
	// the zero time if it has none.
	Written, Expires time.Time

	// Stale says that the value has expired, and is served because loading its
	// key failed.
	Stale bool

	// Err is the failure of the key's last load, if the value is stale or the
	// error is cached.
	Err error
}

// Name returns the cache's name, spelled as it was declared.
func (c *Cache[K, V]) Name() string {
	return c.e.name()
}

// Manager returns the manager of the cache.
func (c *Cache[K, V]) Manager() *Manager {
	return c.e.m
}

// Closed reports whether the cache has been closed, or has begun to refuse writes
// because it is being closed.
func (c *Cache[K, V]) Closed() bool {
	return c.e.x.Closed() || c.e.x.Queue != nil && c.e.x.Queue.Draining()
}

// String describes the cache, and shows none of its contents.
func (c *Cache[K, V]) String() string {
	return c.e.String()
}

// Get returns the value of key. On a miss it calls the loader, if the cache has
// one and reads through; concurrent misses of a key share that call. When ctx
// ends Get returns, and the load goes on and is cached. If the loader fails and
// the cache has resilience.staleFor, the value can be stale: [Cache.GetEntry] tells.
func (c *Cache[K, V]) Get(ctx context.Context, key K) (value V, ok bool, err error) {
	return c.read(ctx, key, getting)
}

// GetFunc is Get with fn in place of the loader, which the cache need not have.
// As with any load, the value does not go to the writer, and a failure leaves no
// entry. It starts no refresh.
func (c *Cache[K, V]) GetFunc(ctx context.Context, key K, fn func(context.Context, K) (V, error)) (value V, ok bool, err error) {
	if fn == nil {
		return value, false, c.e.errNilFunc()
	}
	if value, ok, err = c.read(ctx, key, peeking); ok || err != nil {
		return value, ok, err
	}
	return unboxAnswer[V](c.e.loadWith(ctx, c.key(key), adHoc(fn)))
}

// Peek is Get without the loader. It counts, and it is an access.
func (c *Cache[K, V]) Peek(ctx context.Context, key K) (value V, ok bool, err error) {
	return c.read(ctx, key, peeking)
}

// GetEntry is Get, and also tells when the value was written, when it expires
// and whether it is stale.
func (c *Cache[K, V]) GetEntry(ctx context.Context, key K) (Entry[K, V], bool, error) {
	e, ok, err := c.e.readEntry(ctx, c.key(key), getting)
	return unboxEntry[K, V](e), ok, err
}

// PeekEntry is GetEntry without the loader. For an absent key whose load error
// is cached, it reports false with an entry whose Err is set.
func (c *Cache[K, V]) PeekEntry(ctx context.Context, key K) (Entry[K, V], bool, error) {
	e, ok, err := c.e.readEntry(ctx, c.key(key), peeking)
	return unboxEntry[K, V](e), ok, err
}

// Contains reports whether key has a value. It does not load, does not count
// and is not an access.
func (c *Cache[K, V]) Contains(ctx context.Context, key K) (bool, error) {
	a, err := c.e.read(ctx, c.key(key), peeking, 0)
	return a.OK, err
}

// GetAll is Get for many keys, and leaves out those that have no value. The keys
// that are missing and not loading already go to a [BulkLoader] in one call, or
// to any other loader loadConcurrency at a time.
//
// If some keys fail, it returns the others beside a [*BulkError].
func (c *Cache[K, V]) GetAll(ctx context.Context, keys []K) (map[K]V, error) {
	return c.readAll(ctx, keys, getting, new(c.e.setup.Load().loads.MissSource()))
}

// GetAllFunc is GetAll with fn in place of the loader, as a [BulkLoader].
func (c *Cache[K, V]) GetAllFunc(ctx context.Context, keys []K, fn func(context.Context, []K) (map[K]V, error)) (map[K]V, error) {
	if fn == nil {
		return nil, c.e.errNilFunc()
	}
	return c.readAll(ctx, keys, peeking, new(adHocBulk(fn)))
}

// PeekAll is GetAll without the loader.
func (c *Cache[K, V]) PeekAll(ctx context.Context, keys []K) (map[K]V, error) {
	return c.readAll(ctx, keys, peeking, nil)
}

// Put gives key a value. If the expiry policy, the codec or the writer fails,
// the entry stays as it was.
func (c *Cache[K, V]) Put(ctx context.Context, key K, value V) error {
	return c.put(ctx, key, value, byPolicy)
}

// PutWithTTL is Put with a lifetime of its own, which takes the place of
// afterCreate, afterWrite and the expiry policy's answer for this write. Only
// afterAccess, or the policy's Access, can end the entry sooner. With a ttl of
// zero the writer is called and nothing is cached. Under afterCreate, or a policy
// with no Update, later writes keep this deadline as they would any other.
func (c *Cache[K, V]) PutWithTTL(ctx context.Context, key K, value V, ttl time.Duration) error {
	if ttl < 0 {
		return c.e.x.Name.Invalid("the lifetime %v is negative", ttl)
	}
	return c.put(ctx, key, value, ttl)
}

// PutAll is Put for each entry, with one call of a [writers.BulkWriter]. It is
// not atomic: if some keys fail the others are applied, and the error is a
// [*BulkError].
func (c *Cache[K, V]) PutAll(ctx context.Context, entries map[K]V) error {
	return c.e.PutAll(ctx, c.keys(slices.Collect(maps.Keys(entries))), func(key any) any { return entries[store.Unbox[K](key)] })
}

// GetAndPut is Put, and returns the value that key had. It does not load.
func (c *Cache[K, V]) GetAndPut(ctx context.Context, key K, value V) (old V, had bool, err error) {
	return unboxResult[V](c.e.GetAndPut(ctx, c.key(key), value))
}

// PutIfAbsent is Put if key has no value, and reports whether it had none.
func (c *Cache[K, V]) PutIfAbsent(ctx context.Context, key K, value V) (bool, error) {
	if _, found := c.present(ctx, key); found {
		return false, nil
	}
	_, found, err := c.e.putIf(ctx, c.key(key), value, mayLoad)
	return !found && fault.Succeeded(err), err
}

// GetOrPut is PutIfAbsent in the manner of [sync.Map.LoadOrStore]: it returns the
// value that it found, or else the one that it put.
func (c *Cache[K, V]) GetOrPut(ctx context.Context, key K, value V) (actual V, found bool, err error) {
	if actual, found = c.present(ctx, key); found {
		return actual, true, nil
	}
	if actual, found, err = unboxResult[V](c.e.putIf(ctx, c.key(key), value, mayLoad|needsValue)); !found && fault.Succeeded(err) {
		actual = value
	}
	return actual, found, err
}

// Replace is Put if key has a value, and reports whether it had.
func (c *Cache[K, V]) Replace(ctx context.Context, key K, value V) (bool, error) {
	_, found, err := c.e.putIf(ctx, c.key(key), value, mayLoad|onlyPresent)
	return found, err
}

// GetAndReplace is Replace, and returns the value that key had.
func (c *Cache[K, V]) GetAndReplace(ctx context.Context, key K, value V) (old V, had bool, err error) {
	return unboxResult[V](c.e.putIf(ctx, c.key(key), value, mayLoad|onlyPresent|needsValue))
}

// ReplaceIfEquals is Put if the value of key equals old, and reports whether it
// did. Values are compared by [Options.Equal], or else deeply.
func (c *Cache[K, V]) ReplaceIfEquals(ctx context.Context, key K, old, value V) (bool, error) {
	return c.e.ReplaceIfEquals(ctx, c.key(key), old, value, mayLoad)
}

// Remove removes key, and reports whether it had a value. The writer is told
// either way.
func (c *Cache[K, V]) Remove(ctx context.Context, key K) (bool, error) {
	return c.e.Remove(ctx, c.key(key))
}

// Invalidate is Remove without the writer, for a key that has changed at the
// source. It also forgets a stale value or a cached failure of the key.
func (c *Cache[K, V]) Invalidate(ctx context.Context, key K) (bool, error) {
	return c.e.Invalidate(ctx, c.key(key))
}

// InvalidateAll is Invalidate for each key, in few round trips. If some keys fail, the
// error is a [*BulkError].
func (c *Cache[K, V]) InvalidateAll(ctx context.Context, keys []K) error {
	return c.e.InvalidateAll(ctx, c.keys(keys))
}

// InvalidateTags removes every entry and stale value that has any of the tags, which
// [Options.Tags] gave it. As with [Cache.Clear] there is no writer and no event, and a
// load in flight, in any process, does not store a value with one of them.
//
// If the store fails, this process stops serving those entries all the same, and
// invalidates the tags when the store is back.
func (c *Cache[K, V]) InvalidateTags(ctx context.Context, tags ...string) error {
	return c.e.InvalidateTags(ctx, tags)
}

// GetAndRemove is Remove, and returns the value that key had.
func (c *Cache[K, V]) GetAndRemove(ctx context.Context, key K) (old V, had bool, err error) {
	return unboxResult[V](c.e.GetAndRemove(ctx, c.key(key)))
}

// RemoveIfEquals is Remove if the value of key equals old, and reports whether
// it did.
func (c *Cache[K, V]) RemoveIfEquals(ctx context.Context, key K, old V) (bool, error) {
	return c.e.RemoveIfEquals(ctx, c.key(key), old, mayLoad)
}

// RemoveAll is Remove for each key, in the manner of [Cache.PutAll].
func (c *Cache[K, V]) RemoveAll(ctx context.Context, keys []K) error {
	return c.e.RemoveAll(ctx, c.keys(keys))
}

// RemoveEverything is RemoveAll of every key that has a value, so it deletes them
// from the source too. To empty only the cache, use [Cache.Clear]. On a store that
// cannot list its keys it fails with [errors.ErrUnsupported].
func (c *Cache[K, V]) RemoveEverything(ctx context.Context) error {
	return c.e.RemoveEverything(ctx)
}

// Clear empties the cache, without the writer, events or statistics. Loads that
// are in flight will not store their values.
func (c *Cache[K, V]) Clear(ctx context.Context) error {
	return c.e.Clear(ctx)
}

// ComputeIfAbsent returns the value of key. If there is none, it calls fn in
// place of the loader and puts the result, through the writer. Concurrent calls
// for a key run fn once, unless it fails, which changes nothing. Its error is of
// the kind [ErrLoader], but [ErrNotFound] comes back as it is. fn runs as a
// processor does, on the caller's goroutine and with no time limit.
//
// It is for a value that is new to the source. To cache one that the source has,
// use [Cache.GetFunc].
func (c *Cache[K, V]) ComputeIfAbsent(ctx context.Context, key K, fn func(context.Context, K) (V, error)) (value V, err error) {
	if fn == nil {
		return value, c.e.errNilFunc()
	}
	if value, ok, err := c.read(ctx, key, peeking); ok || err != nil {
		return value, err
	}
	computed, err := c.e.compute(ctx, c.key(key), adHoc(fn))
	return store.Unbox[V](computed), err
}

// ExpireAt moves the deadline of key, as [Cache.PutWithTTL] sets one, and
// reports whether key has a value. The zero time means never. A time that has
// come expires the entry now, and starts to load it again if the cache has
// refreshAfter. The writer is not called.
func (c *Cache[K, V]) ExpireAt(ctx context.Context, key K, t time.Time) (bool, error) {
	return c.e.ExpireAt(ctx, c.key(key), t)
}

// Keys yields the keys that have a value, as [Cache.Entries] does. Like [Cache.Len] it
// reads no value, so it includes a key whose value no longer decodes. On a shared store
// they are the keys that had a value when they were gathered.
func (c *Cache[K, V]) Keys(ctx context.Context) iter.Seq2[K, error] {
	return func(yield func(K, error) bool) {
		err := c.e.x.Keys(ctx, func(key store.Key) bool { return yield(store.Unbox[K](key.Key), nil) })
		if err != nil {
			var none K
			yield(none, err)
		}
	}
}

// Entries yields the entries, in no order. It does not count and is not an
// access. An error ends the iteration.
//
// The loop may use the cache. A key that is present throughout comes exactly
// once, and no key comes twice. To that end the keys are gathered first, which
// takes memory in proportion to their number.
func (c *Cache[K, V]) Entries(ctx context.Context) iter.Seq2[Entry[K, V], error] {
	return c.iterate(ctx, false)
}

// AccessEntries is Entries as JSR107 iterates: each entry is a hit and an access.
func (c *Cache[K, V]) AccessEntries(ctx context.Context) iter.Seq2[Entry[K, V], error] {
	return c.iterate(ctx, true)
}

func (c *Cache[K, V]) iterate(ctx context.Context, accessing bool) iter.Seq2[Entry[K, V], error] {
	return func(yield func(Entry[K, V], error) bool) {
		err := c.e.x.Walk(ctx, accessing, func(key store.Key, a exec.Answer) bool {
			return yield(unboxEntry[K, V](c.e.entryOf(key, a)), nil)
		})
		if err != nil {
			yield(Entry[K, V]{}, err)
		}
	}
}

// Len returns the number of entries that have not expired. On a shared store,
// and with weak keys or values, it has to visit each one. Elsewhere it holds up
// writes for a moment if expired entries are waiting to be removed. If a slow
// write is in the way, it lets go after 50 ms and visits each entry instead.
//
// Like iteration, it fails with [errors.ErrUnsupported] on a store that cannot list its keys.
func (c *Cache[K, V]) Len(ctx context.Context) (int, error) {
	return c.e.x.Len(ctx, true)
}

// CleanUp does now what the cache does by itself four times a second. When it
// returns, expired and collected entries are gone, and synchronous listeners
// have heard of them and of every eviction so far. An entry whose processor or
// writer is running is left to that operation. It also takes a step of the
// manager's memory budget, if one is due.
//
// On a shared store, whose server discards expired entries by itself, it visits
// every entry, unless the store cannot list its keys.
func (c *Cache[K, V]) CleanUp(ctx context.Context) error {
	return c.e.cleanUp(ctx)
}

// Listen calls fn for the cache's events from now on, until the registration is
// closed. Nil options mean every type, synchronously. Package listeners says
// when and where fn runs, and what becomes of its error.
//
// On a shared store a listener hears only what this process does.
func (c *Cache[K, V]) Listen(fn func(context.Context, listeners.Event[K, V]) error, opts *listeners.Options[K, V]) (*listeners.Registration, error) {
	sub, err := c.e.subscribe(boxListener(fn, opts))
	return (*listeners.Registration)(sub), err
}

// Stats returns the cache's statistics. The counts are read one after another,
// so under traffic they are not all of one instant.
func (c *Cache[K, V]) Stats() Stats {
	return c.e.Stats()
}

// Close closes the cache within the configuration's shutdownTimeout, and frees
// its name: [CreateCache] can take it, and [GetCache] builds a declared cache
// anew. Later operations return [ErrClosed].
//
// It cancels loads, writes what is queued, delivers the events that are queued,
// and closes the store and the components in [Options]. It announces nothing.
// If writes are left over, the error holds a [*writers.UnwrittenError].
//
// It can be repeated, and then waits for the first call and returns nil. It waits
// for the writer and for [Options.OnWriteFailure], so those must not call it.
func (c *Cache[K, V]) Close() error {
	return c.e.Close()
}
