package manager

import (
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"sync"

	"github.com/larder-cache/larder/internal/panics"
)

// closers closes each user component that is an [io.Closer] once, when the last
// cache that uses it lets go.
type closers struct {
	mu      sync.Mutex
	holders []*closer
}

type closer struct {
	io.Closer
	holds int
}

// hold returns a hold on each of components that needs closing.
func (cs *closers) hold(components ...any) (held []*closer) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	for _, component := range components {
		c, ok := component.(io.Closer)
		if !ok {
			continue
		}
		i := slices.IndexFunc(cs.holders, func(known *closer) bool { return same(known.Closer, c) })
		if i < 0 {
			i, cs.holders = len(cs.holders), append(cs.holders, &closer{Closer: c})
		}
		cs.holders[i].holds++
		held = append(held, cs.holders[i])
	}
	return held
}

// same reports whether two components are one, also if they cannot be compared.
func same(a, b io.Closer) bool {
	if reflect.ValueOf(a).Comparable() && reflect.ValueOf(b).Comparable() {
		return a == b
	}
	return reflect.DeepEqual(a, b)
}

func (cs *closers) release(held []*closer) error {
	var errs []error
	for _, c := range held {
		if cs.letGo(c) {
			if err := panics.Isolate(c.Close); err != nil {
				errs = append(errs, fmt.Errorf("closing %T: %w", c.Closer, err))
			}
		}
	}
	return errors.Join(errs...)
}

func (cs *closers) letGo(c *closer) (last bool) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if c.holds--; c.holds == 0 {
		cs.holders = slices.DeleteFunc(cs.holders, func(known *closer) bool { return known == c })
	}
	return c.holds == 0
}
