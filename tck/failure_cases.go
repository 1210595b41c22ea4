package tck

import (
	"context"
	"errors"
	"io/fs"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/spi"
)

// failureCases check what becomes of errors and panics.
func failureCases(s *suite) []testCase {
	cases := []testCase{
		{"failure/loader-dies-with-waiters", always, "If a loader panics or exits its goroutine, every waiter fails, and the next Get loads again.", func(t *trial) {
			for _, die := range []func(){explode, runtime.Goexit} {
				f := t.fixture(setup{with: loader})
				f.src.set("k", "v")
				g := t.gate()
				f.src.on(func(context.Context, string) error { g.pass(); die(); return nil })
				wait := t.start(3, func(int) { t.is("Get", errorOf2(f.Get(t.ctx, "k")), manager.ErrLoader) })
				g.await()
				linger()
				g.open()
				wait()
				f.src.heal()
				f.gets("k", "v")
			}
		}},
		{"failure/undecodable-value", always, "A stored value that no longer decodes is a counted, logged miss, and the loader replaces it.", undecodableValue},
		{"failure/nil-functions", always, "A nil function is an error that names the cache, and changes nothing.", func(t *trial) {
			f := t.fixture(setup{})
			want := f.fill(1)
			for what, err := range map[string]error{
				"Mutate":          f.Mutate(t.ctx, key(0), nil),
				"MutateAll":       f.MutateAll(t.ctx, keys(1), nil),
				"Invoke":          errorOf(manager.Invoke[string, string, int](t.ctx, f.cache, key(0), nil)),
				"ComputeIfAbsent": errorOf(f.ComputeIfAbsent(t.ctx, "k", nil)),
				"Listen":          errorOf(f.Listen(nil, nil)),
				"GetFunc":         errorOf2(f.GetFunc(t.ctx, key(0), nil)),
				"GetAllFunc":      errorOf(f.GetAllFunc(t.ctx, keys(1), nil)),
				"Async.GetFunc":   errorOf(result(t, f.Async().GetFunc(t.ctx, "k", nil))),
				"Put of a future": f.Async().Put(t.ctx, key(0), nil),
				"Update":          f.Admin().Update(t.ctx, nil),
			} {
				t.is(what, err, manager.ErrInvalid)
				t.refused(what, err, f.Name())
			}
			f.holds(want)
		}},
	}
	for _, c := range components {
		cases = append(cases, testCase{"failure/" + c.name + "-panics", always,
			"A panic or Goexit in user code leaves no lock held. A panic becomes an error that carries the stack.", c.checkPanic})
		if c.canFail {
			cases = append(cases, testCase{"failure/" + c.name + "-fails", always,
				"Each kind of failure is a distinct error that wraps its cause and names the cache.", c.checkError})
		}
	}
	return slices.Concat(cases, when(!s.objects(), []testCase{
		{"failure/store-fails", always, "A store's failure is an error of its own kind, which wraps its cause and names the cache.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{OnStoreError: config.StoreErrorFail}, with: loader | events})
			f.guard.intercept(func(point) error { return errBoom })
			f.failedAs(errorOf2(f.Get(t.ctx, "k")), manager.ErrStore, errBoom)
			f.failedAs(f.Put(t.ctx, "k", "v"), manager.ErrStore, errBoom)
			f.failedAs(f.Clear(t.ctx), manager.ErrStore, errBoom)
			f.guard.intercept(func(point) error { return errNilPointer })
			f.failedAs(errorOf2(f.Get(t.ctx, "k")), manager.ErrStore)
			f.failedAs(f.Put(t.ctx, "k", "v"), manager.ErrStore)
			f.called()
			f.heard()
			f.guard.restore()
			f.holds(f.fill(2))
		}},
		{"failure/store-error-is-a-miss", always, "Where a failed read is a miss, it is counted and logged, and falls to the loader.", func(t *trial) {
			def := config.Cache{OnStoreError: config.StoreErrorMiss}
			if t.shared() {
				def = config.Cache{} // it is the default there
			}
			f := t.fixture(setup{Cache: def, with: loader})
			f.src.set("k", "v")
			f.guard.intercept(func(point) error { return errBoom })
			f.gets("k", "v")
			t.check(f.Stats().StoreFailures > 0, "no store failure was counted")
			f.logged(errBoom.Error())
			t.is("Put", f.Put(t.ctx, "k", "new"), manager.ErrStore)
		}},
		{"failure/foreign-bytes", always, "Bytes in the store that the manager did not write are a miss, and the loader replaces them.", foreignBytes},
	}...))
}

// explode has a name to look for in a stack.
func explode() { panic("an explosion") }

// A component is a kind of user code. It calls misbehave when act runs.
type component struct {
	name    string
	kind    error
	canFail bool
	build   func(t *trial, misbehave func() error) (f *fixture, act func() error)
}

func puts(f *fixture) (*fixture, func() error) {
	return f, func() error { return f.Put(f.t.ctx, "k", "v") }
}

var components = []component{
	{"loader", manager.ErrLoader, true, func(t *trial, misbehave func() error) (*fixture, func() error) {
		f := t.fixture(setup{with: loader})
		f.src.on(func(context.Context, string) error { return misbehave() })
		return f, func() error { return errorOf2(f.Get(t.ctx, "k")) }
	}},
	{"writer", manager.ErrWriter, true, func(t *trial, misbehave func() error) (*fixture, func() error) {
		f := t.fixture(setup{with: writer})
		f.src.on(func(context.Context, string) error { return misbehave() })
		return puts(f)
	}},
	{"bulk-writer", manager.ErrWriter, true, func(t *trial, misbehave func() error) (*fixture, func() error) {
		f := t.fixture(setup{with: bulkWriter})
		f.src.on(func(context.Context, string) error { return misbehave() })
		return f, func() error { return f.PutAll(t.ctx, map[string]string{"k": "v", "other": "v"}) }
	}},
	{"listener", manager.ErrListener, true, func(t *trial, misbehave func() error) (*fixture, func() error) {
		f := t.fixture(setup{})
		f.listen(nil, func(context.Context, event) error { return misbehave() })
		return puts(f)
	}},
	{"processor", manager.ErrProcessor, true, func(t *trial, misbehave func() error) (*fixture, func() error) {
		f := t.fixture(setup{})
		return f, func() error {
			return f.Mutate(t.ctx, "k", func(_ context.Context, e *mutable) error { e.Set("v"); return misbehave() })
		}
	}},
	{"codec", manager.ErrCodec, true, func(t *trial, misbehave func() error) (*fixture, func() error) {
		return puts(t.fixture(setup{Cache: config.Cache{StoreByValue: true}, opts: options{Codec: textCodec{encode: misbehave}}}))
	}},
	{"policy", manager.ErrExpiry, false, func(t *trial, misbehave func() error) (*fixture, func() error) {
		return puts(t.fixture(setup{opts: options{Expiry: &policy{
			Create: func(string, string) time.Duration { _ = misbehave(); return life },
		}}}))
	}},
}

// once returns a function that calls f the first time, and then does nothing.
func once(f func() error) func() error {
	var called atomic.Bool
	return func() error {
		if called.Swap(true) {
			return nil
		}
		return f()
	}
}

func (c component) checkError(t *trial) {
	f, act := c.build(t, once(func() error { return errBoom }))
	f.failedAs(act(), c.kind, errBoom)

	f, act = c.build(t, once(func() error { return errNilPointer }))
	f.failedAs(act(), c.kind)
}

// errNilPointer is a common mistake, and its methods panic.
var errNilPointer error = (*fs.PathError)(nil)

func (c component) checkPanic(t *trial) {
	f, act := c.build(t, once(func() error { explode(); return nil }))
	err := act()
	f.failedAs(err, c.kind)
	p, ok := errors.AsType[*manager.PanicError](err)
	t.check(ok && p.Value == "an explosion" && strings.Contains(string(p.Stack), "explode"),
		"the error %q holds no PanicError with the value and the stack", err)
	f.stillWorks(c.kind)

	f, act = c.build(t, once(func() error { runtime.Goexit(); return nil }))
	t.parallel(1, func(int) { t.refused("an operation whose user code exits", act()) })
	f.stillWorks(c.kind)
}

func (f *fixture) stillWorks(after error) {
	f.contains("k", errors.Is(after, manager.ErrListener)) // only there does the change stand
	f.put("k", "again")
	f.peeks("k", "again")
	f.clear()
	f.t.ok(f.Close())
}

// failedAs checks that err is of one kind only, and names the cache.
func (f *fixture) failedAs(err, kind error, causes ...error) {
	t := f.t
	t.is("the operation", err, append(causes, kind)...)
	t.refused("the operation", err, f.Name())
	e, ok := errors.AsType[*manager.Error](err)
	t.check(ok && e.Cache == f.Name(), "the error %q holds no manager.Error with the cache's name", err)
	for _, other := range []error{
		manager.ErrLoader, manager.ErrWriter, manager.ErrListener, manager.ErrProcessor,
		manager.ErrExpiry, manager.ErrWeigher, manager.ErrCodec, manager.ErrStore,
	} {
		t.check(errors.Is(kind, other) || !errors.Is(err, other), "the error %q is also %q", err, other)
	}
}

// A textCodec runs a function, if it has one, before it encodes or decodes.
type textCodec struct {
	encode func() error
	decode func(string) error
}

func (c textCodec) Append(dst []byte, v string) ([]byte, error) {
	if c.encode != nil {
		if err := c.encode(); err != nil {
			return nil, err
		}
	}
	return append(dst, v...), nil
}

func (c textCodec) Decode(data []byte) (string, error) {
	if c.decode != nil {
		if err := c.decode(string(data)); err != nil {
			return "", err
		}
	}
	return string(data), nil
}

func undecodableValue(t *trial) {
	var deployed atomic.Bool
	f := t.fixture(setup{Cache: config.Cache{StoreByValue: true}, with: loader, opts: options{Codec: textCodec{decode: func(v string) error {
		if deployed.Load() && v == "old format" {
			return errBoom
		}
		return nil
	}}}})
	f.put("k", "old format")
	f.src.set("k", "new format")
	f.forget()
	deployed.Store(true)
	f.gets("k", "new format")
	f.counted("miss")
	t.check(f.Stats().DecodeFailures > 0, "no decode failure was counted")
	f.logged(errBoom.Error())
	f.holds(map[string]string{"k": "new format"})
}

func foreignBytes(t *trial) {
	for _, garbage := range []string{"\xff", "\xfe is no envelope that this version of the manager knows"} {
		f := t.fixture(setup{with: loader})
		f.put("k", "v")
		f.src.set("k", "row")
		t.ok((*f.guard.last.Load()).(spi.ByteStore).Set(t.ctx, "k", item(garbage))) // a string is its own encoding
		f.gets("k", "row")
		f.holds(map[string]string{"k": "row"})
	}
}
