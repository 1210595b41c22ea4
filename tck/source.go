package tck

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

// A source is the system of record behind a cache: a loader and a writer that
// note their calls, as "load k", "write k=v" and "delete k".
type source struct {
	t     *trial
	calls journal[string]
	hook  atomic.Pointer[func(context.Context, string) error]

	mu   sync.Mutex
	rows map[string]string
}

// on runs hook in every call from now on: after a load has read its rows, and
// before a write changes them. Its error is the call's.
func (s *source) on(hook func(ctx context.Context, call string) error) { s.hook.Store(&hook) }

// fail makes every call fail, and heal ends that or any other hook.
func (s *source) fail() { s.on(func(context.Context, string) error { return errBoom }) }
func (s *source) heal() { s.hook.Store(nil) }

// pause holds the next call, and no other, at a gate.
func (s *source) pause() *gate {
	g := s.t.gate()
	var taken atomic.Bool
	s.on(func(context.Context, string) error {
		if !taken.Swap(true) {
			g.pass()
		}
		return nil
	})
	return g
}

func (s *source) note(ctx context.Context, call string) error {
	hook := s.hook.Load() // first, so that a call that has been seen is past any later hook
	s.calls.add(call)
	if hook != nil {
		return (*hook)(ctx, call)
	}
	return nil
}

// set changes a row behind the cache's back. The value "" deletes it.
func (s *source) set(key, value string) {
	s.t.know(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.rows[key] = value; value == "" {
		delete(s.rows, key)
	}
}

func (s *source) setAll(rows map[string]string) map[string]string {
	for key, value := range rows {
		s.set(key, value)
	}
	return rows
}

func (s *source) row(key string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.rows[key]
}

func (s *source) holds(want map[string]string) {
	s.mu.Lock()
	rows := maps.Clone(s.rows)
	s.mu.Unlock()
	s.t.sameContents("the source", rows, want)
}

func (s *source) Load(ctx context.Context, key string) (string, error) {
	return s.load(ctx, key, "load "+key)
}

func (s *source) load(ctx context.Context, key, call string) (string, error) {
	value := s.row(key)
	if err := s.note(ctx, call); err != nil {
		return "", err
	}
	if value == "" {
		return "", manager.ErrNotFound
	}
	return value, nil
}

func (s *source) Write(ctx context.Context, key, value string) error {
	err := s.note(ctx, "write "+key+"="+value)
	if err == nil {
		s.set(key, value)
	}
	return err
}

func (s *source) Delete(ctx context.Context, key string) error {
	err := s.note(ctx, "delete "+key)
	if err == nil {
		s.set(key, "")
	}
	return err
}

// A reloadingSource notes a refresh as "reload k<old".
type reloadingSource struct{ *source }

func (s reloadingSource) Reload(ctx context.Context, key, old string) (string, error) {
	return s.load(ctx, key, "reload "+key+"<"+old)
}

// A bulkSource notes its calls as "loadAll a b". It fails each key that starts
// with "bad". Asked for the key "extra", it also returns every other row.
type bulkSource struct{ *source }

// bulk notes a call, and returns the keys that succeed.
func (s bulkSource) bulk(ctx context.Context, verb string, keys []string) (good []string, err error) {
	if err := s.note(ctx, verb+" "+strings.Join(sorted(keys), " ")); err != nil {
		return nil, err
	}
	failed := map[string]error{}
	for _, key := range keys {
		if strings.HasPrefix(key, "bad") {
			failed[key] = errBoom
		} else {
			good = append(good, key)
		}
	}
	if len(failed) > 0 {
		return good, &writers.BulkError[string]{Failed: failed}
	}
	return good, nil
}

func (s bulkSource) LoadAll(ctx context.Context, keys []string) (map[string]string, error) {
	s.mu.Lock()
	rows := maps.Clone(s.rows)
	s.mu.Unlock()
	good, err := s.bulk(ctx, "loadAll", keys)
	if !slices.Contains(good, "extra") {
		maps.DeleteFunc(rows, func(key, _ string) bool { return !slices.Contains(good, key) })
	}
	return rows, err
}

func (s bulkSource) WriteAll(ctx context.Context, rows map[string]string) error {
	good, err := s.bulk(ctx, "writeAll", slices.Collect(maps.Keys(rows)))
	for _, key := range good {
		s.set(key, rows[key])
	}
	return err
}

func (s bulkSource) DeleteAll(ctx context.Context, keys []string) error {
	good, err := s.bulk(ctx, "deleteAll", keys)
	for _, key := range good {
		s.set(key, "")
	}
	return err
}
