package soak

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

// ownKeys returns two different keys that only this worker writes.
func (w *worker) ownKeys() (key, other int) {
	key = w.rng.IntN(hotKeys/workersEach)*workersEach + w.id
	return key, (key + workersEach) % hotKeys
}

// issue returns the next value of key, and the function that acknowledges it.
func (w *worker) issue(key int) (v value, ack func()) {
	c := &w.cells[key]
	v = newValue(key, c.issued.Add(1))
	if w.mode == config.WriteOff {
		w.source.set(key, v)
	}
	return v, func() {
		c.floor.Store(v.Version)
		c.setPresent(true)
	}
}

// doom is issue for a removal.
func (w *worker) doom(key int) (ack func()) {
	c := &w.cells[key]
	c.setPresent(false)
	if w.mode == config.WriteOff {
		w.source.remove(key)
	}
	return func() { c.floor.Store(c.issued.Load() + 1) }
}

func (w *worker) write(ctx context.Context, c *cache, op string) (err error) {
	if op == "Mutate" || strings.Contains(op, "Remove") {
		return w.remove(ctx, c, op)
	}
	var (
		key, other = w.ownKeys()
		r          = w.before(op, key)
		last       = newValue(key, w.cells[key].issued.Load())
		v, ack     = w.issue(key)
		old        value
		had        bool
		done       = true
	)
	switch op {
	case "Put":
		err = c.Put(ctx, key, v)
	case "PutWithTTL":
		err = c.PutWithTTL(ctx, key, v, pick(w.rng, 0, time.Millisecond, time.Second))
	case "PutIfAbsent":
		done, err = c.PutIfAbsent(ctx, key, v)
	case "GetOrPut":
		old, had, err = c.GetOrPut(ctx, key, v)
		done = !had
	case "GetAndPut":
		old, had, err = c.GetAndPut(ctx, key, v)
	case "Replace":
		done, err = c.Replace(ctx, key, v)
	case "GetAndReplace":
		old, had, err = c.GetAndReplace(ctx, key, v)
		done = had
	case "ReplaceIfEquals":
		done, err = c.ReplaceIfEquals(ctx, key, last, v)
	case "ComputeIfAbsent":
		done = false
		old, err = c.ComputeIfAbsent(ctx, key, func(context.Context, int) (value, error) {
			done = true
			return v, w.misbehave()
		})
		had = err == nil
	case "Map.Swap":
		m := c.Map()
		old, had = m.Swap(key, v)
		err = m.Err()
	case "Invoke":
		_, err = manager.Invoke(ctx, c, key, func(ctx context.Context, e *entry) (bool, error) {
			return true, w.process(ctx, c, e, v)
		})
	case "Async.Put": // nothing tells when the value has been put
		f, complete := manager.NewFuture[value]()
		defer complete(v, pick(w.rng, nil, nil, errInjected))
		return c.Async().Put(ctx, key, f)
	case "PutAll", "MutateAll":
		second, ackSecond := w.issue(other)
		values := map[int]value{key: v, other: second}
		if op == "PutAll" {
			err = c.PutAll(ctx, values)
		} else {
			err = c.MutateAll(ctx, []int{key, other}, func(ctx context.Context, e *entry) error {
				return w.process(ctx, c, e, values[e.Key()])
			})
		}
		acknowledge(err, map[int]func(){key: ack, other: ackSecond})
		return err
	}
	if stands(err) {
		r.found(old, had)
		if done {
			ack()
		}
	}
	return err
}

func (w *worker) remove(ctx context.Context, c *cache, op string) (err error) {
	var (
		key, other = w.ownKeys()
		r          = w.before(op, key)
		ack        = w.doom(key)
		old        value
		had        bool
		done       = true
	)
	switch op {
	case "Remove":
		_, err = c.Remove(ctx, key)
	case "GetAndRemove":
		old, had, err = c.GetAndRemove(ctx, key)
	case "RemoveIfEquals":
		done, err = c.RemoveIfEquals(ctx, key, newValue(key, w.cells[key].issued.Load()))
	case "Mutate":
		err = c.Mutate(ctx, key, func(_ context.Context, e *entry) error {
			e.Remove()
			return w.misbehave()
		})
	case "RemoveAll":
		acks := map[int]func(){key: ack, other: w.doom(other)}
		err = c.RemoveAll(ctx, []int{key, other})
		acknowledge(err, acks)
		return err
	}
	if stands(err) {
		r.found(old, had)
		if done {
			ack()
		}
	}
	return err
}

// acknowledge takes the outcome of a bulk operation.
func acknowledge(err error, acks map[int]func()) {
	if bulk, ok := errors.AsType[*manager.BulkError[int]](err); ok {
		for _, key := range bulk.Succeeded {
			acks[key]()
		}
	} else if err == nil {
		for _, ack := range acks {
			ack()
		}
	}
}

// process is a processor that reads its entry and any other key, and sets v.
func (w *worker) process(ctx context.Context, c *cache, e *entry, v value) error {
	r := w.before("Value in a processor", e.Key())
	old, ok, err := e.Value()
	r.found(old, ok)
	w.judge(ctx, c, r.op, err)

	r = w.before("Get in a processor", w.roll(hotKeys))
	old, ok, err = c.Get(ctx, r.key)
	r.loaded(old, ok, err)
	if !errors.Is(err, manager.ErrDeadlock) {
		w.judge(ctx, c, r.op, err)
	}
	e.Set(v)
	return w.misbehave()
}
