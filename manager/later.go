package manager

import (
	"context"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/future"
	"github.com/larder-cache/larder/internal/loading"
	"github.com/larder-cache/larder/internal/store"
)

// This file is [Async] on boxed keys and values.

func (c *engine) getLater(ctx context.Context, k keyArg, src loading.Source) *future.Future {
	if err := c.admit(ctx, k.err); err != nil {
		return future.Of(nil, err)
	}
	return c.loader.GetLater(ctx, k.key, src)
}

// getAllLater gives got the values, and then has the result into, which got fills.
func (c *engine) getAllLater(ctx context.Context, ks keyArgs, src loading.Source, into any, got func(key, value any)) *future.Future {
	if err := c.admit(ctx, ks.err); err != nil {
		return future.Of(nil, err)
	}
	job, err := c.loader.GetAllLater(ctx, ks.keys, src)
	if err != nil {
		return future.Of(nil, err)
	}
	return c.futureOf(job, ks, into, got)
}

func (c *engine) futureOf(job *loading.Job, ks keyArgs, into any, got func(key, value any)) *future.Future {
	return job.Future(got, func(out fault.Outcomes) (any, error) { return into, c.errorOf(ks.keys, out) })
}

func (c *engine) peekLater(ctx context.Context, k keyArg) (*future.Future, error) {
	if err := c.admit(ctx, k.err); err != nil {
		return nil, err
	}
	pending := c.x.ClaimOn(k.key) // first, since its load may end during the read
	switch a, err := c.x.Read(ctx, k.key, exec.Peek); {
	case a.OK:
		return future.Of(a.Value, nil), err
	case err != nil || pending == nil:
		return nil, err
	}
	return c.loader.Pending(ctx, pending), nil
}

func (c *engine) allLater(ctx context.Context, yield func(any, *future.Future) bool) {
	pending := map[any]*exec.Claim{}
	for _, claim := range c.x.Claims() {
		pending[claim.Key.Key] = claim
	}
	more := true
	err := c.x.Walk(ctx, false, func(key store.Key, a exec.Answer) bool {
		delete(pending, key.Key)
		more = yield(key.Key, future.Of(a.Value, nil))
		return more
	})
	if err != nil {
		yield(nil, future.Of(nil, err))
		return
	}
	for key, claim := range pending {
		if more = more && yield(key, c.loader.Pending(ctx, claim)); !more {
			return
		}
	}
}

func (c *engine) putLater(ctx context.Context, k keyArg, f *future.Future) error {
	if f == nil {
		return c.x.Name.Invalid("the future is nil")
	}
	if future.Closed(f.Done()) {
		if value, err := f.Result(); err == nil {
			return c.put(ctx, k, value, byPolicy)
		}
	}
	if err := c.admit(ctx, k.err); err != nil {
		return err
	}
	return c.loader.Promise(ctx, k.key, f)
}

// admitLoad is admit for a call that is nothing without a loader.
func (c *engine) admitLoad(ctx context.Context, keyErr error) error {
	err := c.admit(ctx, keyErr)
	if err == nil && !c.setup.Load().loads.Source.Exists() {
		err = c.x.Name.Invalid("there is no loader")
	}
	return err
}

func (c *engine) refresh(ctx context.Context, k keyArg) *future.Future {
	if err := c.admitLoad(ctx, k.err); err != nil {
		return future.Of(nil, err)
	}
	return c.loader.Refresh(ctx, k.key)
}

func (c *engine) refreshAll(ctx context.Context, ks keyArgs, into any, got func(key, value any)) *future.Future {
	if err := c.admitLoad(ctx, ks.err); err != nil {
		return future.Of(nil, err)
	}
	return c.futureOf(c.loader.RefreshAll(ctx, ks.keys), ks, into, got)
}

func (c *engine) loadAll(ctx context.Context, ks keyArgs, evenPresent bool) *future.Future {
	if err := c.admitLoad(ctx, ks.err); err != nil {
		return future.Of(nil, err)
	}
	return c.futureOf(c.loader.LoadAll(ctx, ks.keys, evenPresent), ks, nil, nil)
}
