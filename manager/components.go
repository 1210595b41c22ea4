package manager

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/listeners"
)

// A role is a kind of component that a file can choose by name.
type role struct {
	noun, option string
}

var (
	roleLoader   = role{"loader", "WithLoader"}
	roleWriter   = role{"writer", "WithWriter"}
	roleWeigher  = role{"weigher", "WithWeigher"}
	rolePolicy   = role{"expiry policy", "WithExpiry"}
	roleListener = role{"listener", "WithListener"}
)

// components holds the named components, by role and lower-case name.
type components map[role]map[string]component

type component struct {
	name  string
	value any
	types string
}

func typesOf[K comparable, V any]() string {
	return fmt.Sprintf("[%v, %v]", reflect.TypeFor[K](), reflect.TypeFor[V]())
}

func (s *settings) name(r role, name string, value any, types string) {
	_, taken := s.named[r][strings.ToLower(name)]
	if s.require(name != "", "a %s has no name", r.noun) && s.require(!isNil(value), "the %s %q is nil", r.noun, name) &&
		s.require(!taken, "the %s %q is given twice", r.noun, name) {
		if s.named[r] == nil {
			s.named[r] = map[string]component{}
		}
		s.named[r][strings.ToLower(name)] = component{name, value, types}
	}
}

func (cs components) find(r role, name string) (component, error) {
	if c, ok := cs[r][strings.ToLower(name)]; ok {
		return c, nil
	}
	var known []string
	for _, c := range cs[r] {
		known = append(known, c.name)
	}
	slices.Sort(known)
	return component{}, fmt.Errorf("unknown %s %q: manager.%s has named %q", r.noun, name, r.option, known)
}

// check refuses a definition that names a component which does not exist.
func (cs components) check(cache string, def config.Cache) error {
	var errs []error
	need := func(r role, name string) {
		if _, err := cs.find(r, name); name != "" && err != nil {
			errs = append(errs, &Error{cache, ErrInvalid, err})
		}
	}
	need(roleLoader, def.Loader)
	need(roleWriter, def.Writer.Name)
	need(roleWeigher, def.Weigher)
	need(rolePolicy, def.Expiry.Policy)
	for _, name := range def.Listeners {
		need(roleListener, name)
	}
	if len(def.Tiers) > maxTiers {
		errs = append(errs, invalid(cache, "%d tiers are more than the %d that a cache can have", len(def.Tiers), maxTiers))
	}
	return errors.Join(errs...)
}

// choose returns the component that a definition names, or else the one that
// was given in code.
func choose[T any](cs components, r role, name string, given T, types string) (T, error) {
	if name == "" {
		return given, nil
	}
	if !isNil(given) {
		return given, fmt.Errorf("the definition names the %s %q, and Options gives one too", r.noun, name)
	}
	c, err := cs.find(r, name)
	if err != nil {
		return given, err
	}
	chosen, ok := c.value.(T)
	if !ok {
		return given, c.mismatch(r, types)
	}
	return chosen, nil
}

func (c component) mismatch(r role, types string) error {
	return fmt.Errorf("the %s %q is for %s, and the cache is for %s", r.noun, c.name, c.types, types)
}

func chooseListener[K comparable, V any](cs components, name string) (Listener[K, V], error) {
	c, err := cs.find(roleListener, name)
	if err != nil {
		return Listener[K, V]{}, err
	}
	switch l := c.value.(type) {
	case Listener[K, V]:
		return l, nil
	case Listener[any, any]:
		return narrow[K, V](l), nil
	}
	return Listener[K, V]{}, c.mismatch(roleListener, typesOf[K, V]())
}

// narrow fits a listener for every cache to one cache's types.
func narrow[K comparable, V any](wide Listener[any, any]) Listener[K, V] {
	widen := func(e listeners.Event[K, V]) listeners.Event[any, any] {
		return listeners.Event[any, any]{Type: e.Type, Key: e.Key, Value: e.Value, OldValue: e.OldValue, Cause: e.Cause, Cache: e.Cache}
	}
	l := Listener[K, V]{Func: func(ctx context.Context, e listeners.Event[K, V]) error { return wide.Func(ctx, widen(e)) }}
	if o := wide.Options; o != nil {
		l.Options = &listeners.Options[K, V]{Types: o.Types, Async: o.Async, QueueSize: o.QueueSize, DropWhenFull: o.DropWhenFull}
		if o.Filter != nil {
			l.Options.Filter = func(e listeners.Event[K, V]) bool { return o.Filter(widen(e)) }
		}
	}
	return l
}
