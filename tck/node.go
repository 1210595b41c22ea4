package tck

import (
	"context"
	"log/slog"
	"slices"
	"strings"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

// providerName is what the kit's managers know the provider as.
const providerName = "tck"

// A node is one manager. The nodes of a case share its manual clock.
type node struct {
	t     *trial
	m     *manager.Manager
	guard *guard
	logs  journal[string]
}

// newNode opens a manager without caches until the case ends.
func (t *trial) newNode(opts ...manager.Option) *node {
	return t.openNode(func(opts ...manager.Option) (*manager.Manager, error) {
		return manager.New(config.Config{}, opts...)
	}, opts...)
}

func (t *trial) openNode(open func(...manager.Option) (*manager.Manager, error), opts ...manager.Option) *node {
	n := &node{t: t, guard: t.newGuard()}
	n.m = must(open(append(n.options(), opts...)...))
	t.cleanup(func() {
		n.guard.restore()
		_ = n.m.Close() // the cases about Close check its error
		t.eventually("the manager to close its stores", func() bool { return n.guard.open.Load() == 0 })
	})
	return n
}

func (n *node) options() []manager.Option {
	return []manager.Option{
		manager.WithProvider(providerName, n.guard),
		manager.WithClock(n.t.clock),
		manager.WithLogger(slog.New(slog.NewTextHandler(logWriter{&n.logs}, nil))),
	}
}

type logWriter struct{ lines *journal[string] }

func (w logWriter) Write(line []byte) (int, error) {
	w.lines.add(string(line))
	return len(line), nil
}

// logged waits for a line of the log that mentions text.
func (n *node) logged(text string) {
	n.t.eventually("the log to mention "+text, func() bool {
		return slices.ContainsFunc(n.logs.take(), func(line string) bool { return strings.Contains(line, text) })
	})
}

// place puts a definition on the provider, behind the near tiers.
func (s *suite) place(def config.Cache) config.Cache {
	if s.tiered() {
		def.Tiers = append(slices.Clone(s.near), config.Tier{Provider: providerName})
	} else {
		def.Provider = providerName
	}
	return def
}

// cacheName returns a new name, whose entries do not outlast the case.
func (t *trial) cacheName() string {
	name := t.uniqueName()
	t.clearAfterwards(name)
	return name
}

// create makes a cache of any types, in a manager of its own.
func create[K comparable, V any](t *trial, def config.Cache, opts *manager.Options[K, V]) (*manager.Cache[K, V], error) {
	name := t.cacheName()
	return manager.CreateCache(t.newNode().m, name, t.place(def), opts)
}

// found returns the value of a read that has to find one.
func found[V any](value V, ok bool, err error) V {
	if err == nil && !ok {
		err = manager.ErrNotFound
	}
	return must(value, err)
}

// present says whether a read found a value.
func present[V any](_ V, ok bool, err error) bool { return must(ok, err) }

// shown returns the value that a read found, or "" if it found none.
func shown(value string, ok bool, err error) string {
	switch {
	case must(ok, err) && value == "":
		return "(an empty value, marked as found)"
	case !ok && value != "":
		return "(" + value + ", marked as not found)"
	}
	return value
}

// foundOver is shown for a GetOrPut of put: the value that it found, or nothing.
func foundOver(put string) func(string, bool, error) string {
	return func(actual string, found bool, err error) string {
		switch {
		case must(found, err):
			return shown(actual, found, nil)
		case actual != put:
			return "(" + actual + ", in place of the value that was put)"
		}
		return ""
	}
}

// errorOf and errorOf2 return the error of a call with one or two more results.
func errorOf[T any](_ T, err error) error          { return err }
func errorOf2[T, U any](_ T, _ U, err error) error { return err }

// result waits for a future.
func result[T any](t *trial, f *manager.Future[T]) (T, error) {
	t.await("a future", f.Done())
	return f.Wait(t.ctx)
}

// ended returns a context that is over.
func ended() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}
