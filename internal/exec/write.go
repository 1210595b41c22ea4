package exec

import (
	"context"
	"errors"

	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/writing"
	"github.com/larder-cache/larder/writers"
)

// write gives the change to the writer, or to its queue.
func (o *Op) write() {
	if o.x.Queue != nil {
		o.enqueue()
	} else {
		o.written(o.callWriter())
	}
}

func (o *Op) callWriter() (err error) {
	defer panics.Catch(&err)
	if o.action == remove {
		return o.x.Writer.Delete(o.Context(), o.key.Key)
	}
	return o.x.Writer.Write(o.Context(), o.key.Key, o.next.Value)
}

func (o *Op) written(err error) { o.wrote, o.err = err == nil, o.x.Name.Fail(fault.ErrWriter, err) }

func (o *Op) change() writers.Op[any, any] {
	if o.action == remove {
		return writers.Op[any, any]{Key: o.key.Key, Delete: true}
	}
	return writers.Op[any, any]{Key: o.key.Key, Value: o.next.Value}
}

func (o *Op) enqueue() {
	x, change := o.x, o.change()

	// In a cache that copies, the caller is free to change its value once the call returns.
	var err error
	switch {
	case o.next.Data != nil:
		change.Value, err = x.Stack.Value(&o.next)
	case o.s.Copies && !change.Delete:
		change.Value, err = x.Stack.Copy(change.Value)
	}
	if o.err = x.StoreError(o.ctx, err); o.err != nil {
		return
	}

	switch err = x.Queue.Add(o.Context(), change); {
	case errors.Is(err, writing.ErrClosed):
		o.err = x.Name.Closed()
	case err != nil && errors.Is(err, o.ctx.Err()):
		o.err = o.ctx.Err()
	default:
		o.written(err)
	}
}

// uncancelled returns a context for the store that does not end. An object store is
// given none, so there any will do, and nothing is allocated.
func (o *Op) uncancelled() context.Context {
	if o.txn.OnObjects() {
		return context.Background()
	}
	return context.WithoutCancel(o.ctx)
}
