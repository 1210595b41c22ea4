package soak

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
)

// A worker reads any key, and writes those that it owns.
type worker struct {
	*subject
	id  int
	rng *rand.Rand
}

func (w *worker) step() {
	ctx, c := context.Background(), w.cache.Load()
	if c.Closed() {
		time.Sleep(time.Millisecond) // until it is opened again
	}
	if w.rng.IntN(20) == 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Duration(w.rng.IntN(2000))*time.Microsecond)
		defer cancel()
	}

	op, do := "", w.read
	switch n := w.rng.IntN(100); {
	case n < 55:
		op = pick(w.rng, "Get", "Get", "Get", "GetFunc", "GetEntry", "Peek", "PeekEntry", "Contains", "GetAll", "PeekAll",
			"Map.Load", "Async.Get", "Async.GetFunc", "Async.GetAll", "Async.Refresh")
	case n < 98:
		op, do = pick(w.rng, "Put", "Put", "Put", "PutWithTTL", "PutAll", "PutIfAbsent", "GetOrPut", "GetAndPut",
			"Replace", "GetAndReplace", "ReplaceIfEquals", "ComputeIfAbsent", "Invoke", "MutateAll", "Map.Swap", "Async.Put",
			"Remove", "RemoveAll", "GetAndRemove", "RemoveIfEquals", "Mutate"), w.write
		w.writing.RLock()
		defer w.writing.RUnlock()
	default:
		op, do = pick(w.rng, "Entries", "AccessEntries", "Keys", "Len", "Clear", "CleanUp", "ExpireAt", "Listen", "Flush", "Status",
			"Async.LoadAll", "Async.ReloadAll", "Async.RefreshAll"), w.tend
	}
	w.count("operation")
	w.judge(ctx, c, op, panics.Isolate(func() error { return do(ctx, c, op) }))
}

func (w *worker) anyKey() int {
	if w.rng.IntN(4) == 0 {
		return int(w.lastKey.Add(1))
	}
	return w.rng.IntN(hotKeys)
}

func (w *worker) someKeys() []int { return []int{w.anyKey(), w.anyKey(), w.anyKey(), w.anyKey()} }

// await gives the result of a future in the form of Get's.
func await(ctx context.Context, f *manager.Future[value]) (value, bool, error) {
	v, err := f.Wait(ctx)
	if errors.Is(err, manager.ErrNotFound) {
		return v, false, nil
	}
	return v, err == nil, err
}

func (w *worker) read(ctx context.Context, c *cache, op string) (err error) {
	var (
		key   = w.anyKey()
		r     = w.before(op, key)
		v     value
		e     manager.Entry[int, value]
		ok    bool
		loads = true
	)
	switch op {
	case "Get":
		v, ok, err = c.Get(ctx, key)
	case "GetFunc":
		v, ok, err = c.GetFunc(ctx, key, w.source.Load)
	case "GetEntry":
		e, ok, err = c.GetEntry(ctx, key)
		v = e.Value
	case "Async.Get":
		v, ok, err = await(ctx, c.Async().Get(ctx, key))
	case "Async.GetFunc":
		if w.mode == config.WriteBehind { // the source can lag behind the cache
			return nil
		}
		v, ok, err = await(ctx, c.Async().GetFunc(ctx, key, w.source.Load))
	case "Async.Refresh":
		v, ok, err = await(ctx, c.Async().Refresh(ctx, key))
	case "Peek":
		v, ok, err = c.Peek(ctx, key)
		loads = false
	case "PeekEntry":
		e, ok, err = c.PeekEntry(ctx, key)
		v, loads = e.Value, false
	case "Map.Load":
		m := c.Map()
		v, ok = m.Load(key)
		err, loads = m.Err(), false
	case "Contains":
		_, err = c.Contains(ctx, key)
		loads = false
	default:
		return w.readMany(ctx, c, op)
	}
	if loads {
		r.loaded(v, ok, err)
	} else {
		r.found(v, ok)
	}
	return err
}

func (w *worker) readMany(ctx context.Context, c *cache, op string) (err error) {
	keys := w.someKeys()
	var readings []reading
	for _, key := range keys {
		readings = append(readings, w.before(op, key))
	}
	var values map[int]value
	switch op {
	case "GetAll":
		values, err = c.GetAll(ctx, keys)
	case "PeekAll":
		values, err = c.PeekAll(ctx, keys)
	case "Async.GetAll":
		values, err = c.Async().GetAll(ctx, keys).Wait(ctx)
	}
	for _, r := range readings {
		if v, ok := values[r.key]; op == "PeekAll" {
			r.found(v, ok)
		} else {
			r.loaded(v, ok, err)
		}
	}
	return err
}

// tend makes the calls that concern the whole cache, or change no value.
func (w *worker) tend(ctx context.Context, c *cache, op string) (err error) {
	switch op {
	case "Entries", "AccessEntries":
		return w.iterate(ctx, c, op)
	case "Keys":
		for _, err := range c.Keys(ctx) {
			if err != nil {
				return err
			}
		}
	case "Len":
		_, err = c.Len(ctx)
	case "Clear":
		err = c.Clear(ctx)
	case "CleanUp":
		err = c.CleanUp(ctx)
	case "ExpireAt":
		_, err = c.ExpireAt(ctx, w.anyKey(), time.Now().Add(pick(w.rng, -time.Second, time.Millisecond, time.Second)))
	case "Listen":
		reg, err := c.Listen(w.hear, pick(w.rng, nil, &listeners.Options[int, value]{Async: true, QueueSize: 1, DropWhenFull: true}))
		if err != nil {
			return err
		}
		defer reg.Close() //nolint:errcheck // always nil
		return w.read(ctx, c, "GetAll")
	case "Flush":
		if err = c.Admin().Flush(ctx); ctx.Err() != nil && errors.Is(err, ctx.Err()) {
			return nil // with the writes that are left
		}
	case "Status":
		c.Manager().Status(ctx)
		c.Admin().ResetStats()
	case "Async.LoadAll":
		_, err = c.Async().LoadAll(ctx, w.someKeys()).Wait(ctx)
	case "Async.ReloadAll":
		_, err = c.Async().ReloadAll(ctx, w.someKeys()).Wait(ctx)
	case "Async.RefreshAll":
		_, err = c.Async().RefreshAll(ctx, w.someKeys()).Wait(ctx)
	}
	return err
}

func (w *worker) iterate(ctx context.Context, c *cache, op string) error {
	var readings [hotKeys]reading
	for key := range readings {
		readings[key] = w.before(op, key)
	}
	entries, seen := c.Entries, map[int]bool{}
	if op == "AccessEntries" {
		entries = c.AccessEntries
	}
	for e, err := range entries(ctx) {
		if err != nil {
			return err
		}
		if seen[e.Key] {
			w.violation("%s gave key %d twice", op, e.Key)
		}
		seen[e.Key] = true
		if e.Key < hotKeys {
			readings[e.Key].found(e.Value, true)
		} else {
			w.before(op, e.Key).found(e.Value, true)
		}
	}
	return nil
}
