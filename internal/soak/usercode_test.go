package soak

import (
	"context"
	"errors"
	"runtime"
	"strings"
	"sync"
	"time"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
)

var errInjected = errors.New("injected fault")

var padding = strings.Repeat("larder", 50)

func newValue(key int, version int64) value {
	return value{key, version, padding[:(int64(key)+37*version)%int64(len(padding))]}
}

func (s *subject) roll(n int) int {
	s.diceMu.Lock()
	defer s.diceMu.Unlock()
	return s.diceRng.IntN(n)
}

// misbehave is called by all user code. Now and then it fails, stalls, panics
// or exits the goroutine.
func (s *subject) misbehave() error {
	if s.calm.Load() {
		return nil
	}
	switch s.roll(200) {
	case 0, 1:
		s.count("fault: error")
		return errInjected
	case 2:
		s.count("fault: stall")
		time.Sleep(time.Duration(s.roll(20_000)) * time.Microsecond)
	case 3:
		s.count("fault: panic")
		panic(errInjected)
	case 4:
		s.count("fault: exit")
		runtime.Goexit()
	}
	return nil
}

// A source is the database behind a cache, and its bulk loader and bulk writer.
type source struct {
	*subject
	mu      sync.Mutex
	values  map[int]value
	written [hotKeys]int64 // the latest version, even if it has been deleted
}

func (s *source) get(key int) (value, bool) {
	if key >= hotKeys {
		return newValue(key, 0), true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	v, ok := s.values[key]
	return v, ok
}

func (s *source) set(key int, v value) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if v.Key != key || v.Version < s.written[key] {
		s.violation("the writer got %+v for key %d, after version %d", v, key, s.written[key])
	}
	s.values[key], s.written[key] = v, v.Version
}

func (s *source) remove(key int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.values, key)
}

// Load reads before it stalls, so that a write can overtake it.
func (s *source) Load(_ context.Context, key int) (value, error) {
	s.count("load")
	v, ok := s.get(key)
	if err := s.misbehave(); err != nil {
		return value{}, err
	}
	if !ok {
		return value{}, manager.ErrNotFound
	}
	return v, nil
}

func (s *source) LoadAll(_ context.Context, keys []int) (map[int]value, error) {
	s.count("load")
	values := map[int]value{}
	for _, key := range keys {
		if v, ok := s.get(key); ok {
			values[key] = v
		}
	}
	return values, s.misbehave()
}

func (s *source) Write(ctx context.Context, key int, v value) error {
	return s.WriteAll(ctx, map[int]value{key: v})
}

func (s *source) Delete(ctx context.Context, key int) error { return s.DeleteAll(ctx, []int{key}) }

func (s *source) WriteAll(_ context.Context, values map[int]value) error {
	if err := s.misbehave(); err != nil {
		return err
	}
	s.count("write")
	for key, v := range values {
		s.set(key, v)
	}
	return nil
}

func (s *source) DeleteAll(_ context.Context, keys []int) error {
	if err := s.misbehave(); err != nil {
		return err
	}
	for _, key := range keys {
		s.remove(key)
	}
	return nil
}

// hear is a listener. It sometimes reads the key that it hears of.
func (s *subject) hear(ctx context.Context, e listeners.Event[int, value]) error {
	s.count("event")
	if e.Cache != s.name || e.Value != newValue(e.Key, e.Value.Version) || e.Type != listeners.Created && e.OldValue.Key != e.Key {
		s.violation("a listener heard %+v", e)
	}
	if c := s.cache.Load(); c != nil && s.roll(20) == 0 {
		r := s.before("Peek in a listener", e.Key)
		v, ok, _ := c.Peek(ctx, e.Key) // the context can be anybody's, so its error cannot be judged
		r.found(v, ok)
	}
	return s.misbehave()
}

func (s *subject) policy() *expiry.Policy[int, value] {
	create := func(int, value) time.Duration {
		if err := s.misbehave(); err != nil {
			panic(err)
		}
		return []time.Duration{0, time.Millisecond, 50 * time.Millisecond, time.Second, expiry.Forever, expiry.Unchanged}[s.roll(6)]
	}
	change := func(key int, v value, _ time.Duration) time.Duration { return create(key, v) }
	return &expiry.Policy[int, value]{Create: create, Update: change, Access: change}
}

func (s *subject) weigh(_ int, v value) int64 {
	if err := s.misbehave(); err != nil {
		panic(err)
	}
	return 1 + v.Version%4
}
