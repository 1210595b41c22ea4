package exec

import (
	"context"
	"errors"

	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/waits"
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

// written takes the answer of the writer.
func (o *Op) written(err error) {
	if o.wrote = err == nil; o.wrote {
		return
	}
	if o.err = o.x.Name.Fail(fault.ErrWriter, err); o.ctx.Err() != nil || interrupted(err) { // the source may have committed all the same
		o.wrote, o.action, o.effect = true, drop, erase
	}
}

// interrupted reports whether err is a cancellation or a timeout, of a context or a connection.
func interrupted(err error) (is bool) {
	_ = panics.Call(func() error { // its methods are user code
		timeout, ok := errors.AsType[interface {
			error
			Timeout() bool
		}](err)
		is = ok && timeout.Timeout() || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)
		return nil
	})
	return is
}

func (o *Op) change() writers.Op[any, any] {
	if o.action == remove {
		return writers.Op[any, any]{Key: o.key.Key, Delete: true}
	}
	return writers.Op[any, any]{Key: o.key.Key, Value: o.next.Value}
}

func (o *Op) enqueue() {
	x, change := o.x, o.change()
	if x.Queue.Draining() && !waits.InQueue(o.ctx) { // or it might never be empty
		o.err = x.Name.Closed()
		return
	}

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

	switch err = x.Queue.Add(o.Context(), change, o.time()); {
	case errors.Is(err, writing.ErrClosed):
		o.err = x.Name.Closed()
	case err != nil && errors.Is(err, o.ctx.Err()):
		o.err = o.ctx.Err()
	case errors.Is(err, fault.ErrCodec), errors.Is(err, fault.ErrTooLarge): // from the journal
		o.err = x.StoreError(o.ctx, err)
	default:
		o.wrote, o.err = err == nil, x.Name.Fail(fault.ErrWriter, err)
	}
}
