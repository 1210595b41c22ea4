package manager

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/store"
)

// A role is a kind of component that a file can choose by name.
type role struct {
	noun, option string
}

var (
	roleLoader   = role{"loader", "WithNamedLoader"}
	roleWriter   = role{"writer", "WithNamedWriter"}
	roleWeigher  = role{"weigher", "WithNamedWeigher"}
	rolePolicy   = role{"expiry policy", "WithNamedExpiry"}
	roleListener = role{"listener", "WithNamedListener"}
)

// components holds the named components, by role and lower-case name.
type components map[role]map[string]component

type component struct {
	name  string
	types types
	value any // on boxed keys and values
	own   any // as the user gave it
}

func (s *settings) name(r role, c component) {
	key := strings.ToLower(c.name)
	_, taken := s.named[r][key]
	if s.require(c.name != "", "a %s has no name", r.noun) && s.require(!isNil(c.own), "the %s %q is nil", r.noun, c.name) &&
		s.require(!taken, "the %s %q is given twice", r.noun, c.name) {
		if s.named[r] == nil {
			s.named[r] = map[string]component{}
		}
		s.named[r][key] = c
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
			errs = append(errs, invalid(cache, "%w", err))
		}
	}
	need(roleLoader, def.Loader)
	need(roleWriter, def.Writer.Name)
	need(roleWeigher, def.Weigher)
	need(rolePolicy, def.Expiry.Policy)
	for _, name := range def.Listeners {
		need(roleListener, name)
	}
	return errors.Join(errs...)
}

// choose returns the component that a definition names, or else the one that
// was given in code.
func choose[T any](cs components, r role, name string, given T, isGiven bool, want types) (T, error) {
	if name == "" {
		return given, nil
	}
	if isGiven {
		return given, fmt.Errorf("the definition names the %s %q, and Options gives one too", r.noun, name)
	}
	c, err := cs.find(r, name)
	switch {
	case err != nil:
		return given, err
	case c.types != want && (r != roleListener || c.types != typesOf[any, any]()):
		return given, fmt.Errorf("the %s %q is for %s, and the cache is for %s", r.noun, c.name, c.types, want)
	}
	return store.Unbox[T](c.value), nil
}
