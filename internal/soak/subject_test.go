package soak

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/manager"
)

const (
	workersEach = 3

	// hotKeys are written, each by one worker, and read by all. Any other key
	// is loaded once and not seen again, which keeps the stores evicting.
	hotKeys = 16 * workersEach
)

// A value knows its key. The versions of a key count up from one.
type value struct {
	Key     int
	Version int64
	Padding string
}

type (
	cache = manager.Cache[int, value]
	entry = manager.MutableEntry[int, value]
)

// A subject is one cache on a manager of its own, with its source and a model
// of what it may answer.
type subject struct {
	*run
	name    string
	mode    config.WriteMode // with WriteOff, the workers write to the source
	layouts []string

	cache   atomic.Pointer[cache]
	def     atomic.Pointer[config.Cache] // for the reports
	cells   [hotKeys]cell
	source  source
	lastKey atomic.Int64

	writing sync.RWMutex // RemoveEverything excludes the keys' owners

	calm    atomic.Bool // no more faults
	diceMu  sync.Mutex
	diceRng *rand.Rand
}

// A cell is the model of one key. Only its owner changes it.
type cell struct {
	issued atomic.Int64 // the latest version that was given to the cache
	floor  atomic.Int64 // the oldest version that a read may find, if it starts now

	// presence counts up, and is odd while the key is sure to have a value.
	presence atomic.Int64
}

func (c *cell) setPresent(present bool) {
	if (c.presence.Load()%2 == 1) != present {
		c.presence.Add(1)
	}
}

func (r *run) newSubject(name string, mode config.WriteMode, layouts ...string) *subject {
	s := &subject{run: r, name: name, mode: mode, layouts: layouts, diceRng: r.newRand()}
	s.source.subject, s.source.values = s, map[int]value{}
	s.lastKey.Store(hotKeys)
	return s
}

func (s *subject) roams() bool { return len(s.layouts) > 1 }

// unset matches a field that has its zero value.
var unset = regexp.MustCompile(`\w+:(0|0s|false|\[\])?(?: |(}))`)

func (s *subject) violation(format string, args ...any) {
	def := unset.ReplaceAllString(fmt.Sprintf("%+v", *s.def.Load()), "$2")
	s.errorf("cache %s: %s\nlatest definition: %s", s.name, fmt.Sprintf(format, args...), def)
}

// A reading is what the model knew of a key before an operation.
type reading struct {
	*subject
	op              string
	key             int
	floor, presence int64
}

func (s *subject) before(op string, key int) reading {
	r := reading{subject: s, op: op, key: key}
	if key < hotKeys {
		r.floor, r.presence = s.cells[key].floor.Load(), s.cells[key].presence.Load()
	}
	return r
}

// found checks the value that the operation gave, if it gave one.
func (r reading) found(v value, ok bool) {
	if !ok {
		return
	}
	r.count("value checked")
	var issued int64
	if r.key < hotKeys {
		issued = r.cells[r.key].issued.Load()
	}
	switch {
	case v != newValue(r.key, v.Version) || v.Version > issued:
		r.violation("%s of key %d gave %+v, which that key never had", r.op, r.key, v)
	case v.Version < r.floor:
		r.violation("%s of key %d gave version %d, after an acknowledged change had ruled out all before %d",
			r.op, r.key, v.Version, r.floor)
	}
}

// loaded is found for an operation that reads through, and so cannot miss a key
// that has a value in the source.
func (r reading) loaded(v value, ok bool, err error) {
	r.found(v, ok)
	if !ok && err == nil && (r.key >= hotKeys || r.presence%2 == 1 && r.cells[r.key].presence.Load() == r.presence) {
		r.violation("%s missed key %d, which had a value throughout", r.op, r.key)
	}
}

// stands reports whether an operation that returned err has had its effect.
func stands(err error) bool {
	e, ok := err.(*manager.Error) //nolint:errorlint // the kind of err itself, not of its causes
	return err == nil || ok && errors.Is(e.Kind, manager.ErrListener)
}

// judge reports err unless the test has caused it.
func (s *subject) judge(ctx context.Context, c *cache, op string, err error) {
	if err != nil && !s.explained(ctx, c, err) {
		s.violation("%s failed unexpectedly: %v", op, err)
	}
}

func (s *subject) explained(ctx context.Context, c *cache, err error) bool {
	switch e := err.(type) { //nolint:errorlint // each level of the tree is judged by itself
	case *manager.Error:
		s.count("error: " + e.Kind.Error())
		injected := errors.Is(e.Err, errInjected) || exited(e)
		is := func(kinds ...error) bool { return slices.Contains(kinds, e.Kind) }
		switch {
		case is(manager.ErrClosed):
			return s.roams() && c.Closed()
		case is(manager.ErrLoader):
			return injected || errors.Is(e.Err, context.DeadlineExceeded) // loadTimeout
		case is(manager.ErrListener):
			// An event stops waiting for its turn when its context ends.
			return injected || ctx.Err() != nil && errors.Is(e.Err, ctx.Err())
		case is(manager.ErrWriter, manager.ErrProcessor, manager.ErrExpiry, manager.ErrWeigher):
			return injected
		}
		return false
	case interface{ Unwrap() []error }:
		for _, cause := range e.Unwrap() {
			if !s.explained(ctx, c, cause) {
				return false
			}
		}
		return true
	}
	return exited(err) || ctx.Err() != nil && errors.Is(err, ctx.Err())
}

func exited(err error) bool { return errors.Is(err, panics.ErrGoexit) }
