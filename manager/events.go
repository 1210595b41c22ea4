package manager

import (
	"errors"
	"fmt"
	"slices"

	"github.com/larder-cache/larder/internal/delivery"
	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/listeners"
)

func (c *engine) subscribe(l Listener[any, any]) (*delivery.Subscription, error) {
	if c.x.Closed() {
		return nil, c.x.Name.Closed()
	}
	if err := checkListener(l); err != nil {
		return nil, c.fail(ErrInvalid, err)
	}
	var opts delivery.Options[exec.Event]
	if o := l.Options; o != nil {
		types, filter := slices.Clone(o.Types), o.Filter
		opts.Async, opts.QueueSize, opts.DropWhenFull = o.Async, o.QueueSize, o.DropWhenFull
		opts.Kinds = exec.KindsOf(types...)
		opts.Accept = func(e exec.Event) bool {
			return (len(types) == 0 || slices.Contains(types, e.Type)) && (filter == nil || filter(e))
		}
	}
	sub, err := c.x.Hub.Subscribe(l.Func, opts)
	if errors.Is(err, delivery.ErrClosed) {
		return nil, c.x.Name.Closed()
	}
	return sub, c.fail(ErrInvalid, err)
}

func checkListener(l Listener[any, any]) error {
	o := l.Options
	switch {
	case l.Func == nil:
		return errors.New("the listener is nil")
	case o == nil:
		return nil
	case o.QueueSize < 0:
		return fmt.Errorf("the listener's QueueSize is %d", o.QueueSize)
	case !o.Async && (o.QueueSize != 0 || o.DropWhenFull):
		return errors.New("the listener's QueueSize and DropWhenFull need Async")
	}
	for _, t := range o.Types {
		if t < listeners.Created || t > listeners.Evicted {
			return fmt.Errorf("the listener's Types hold %d, which is no event type", int(t))
		}
	}
	return nil
}
