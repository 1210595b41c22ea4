package soak

import (
	"context"
	"errors"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

const (
	hangCallers = 200

	// The bounds of docs/operating.md, with room for the callers and the cache's own goroutines.
	fewGoroutines  = 2*hangCallers + 100
	loadCalls      = 10_000 + 2*hangCallers
	loadGoroutines = 2*loadCalls + fewGoroutines
	hangHeap       = 64 << 20
)

type hangOptions = manager.Options[int, int]

// A hang is one kind of user code that does not return. What runs on its caller's goroutine
// hangs only for the key 0, since that goroutine is the user's own.
type hang struct {
	name       string
	goroutines int
	configure  func(def *config.Cache, opts *hangOptions, stick func(key int))
}

type stuckBulk struct{ manager.LoaderFunc[int, int] }

func (l stuckBulk) LoadAll(ctx context.Context, _ []int) (map[int]int, error) {
	_, err := l.Load(ctx, 0)
	return nil, err
}

type stuckReloader struct{ reload manager.LoaderFunc[int, int] }

func (stuckReloader) Load(context.Context, int) (int, error) { return 1, nil }
func (l stuckReloader) Reload(ctx context.Context, key, _ int) (int, error) {
	return l.reload(ctx, key)
}

type stuckBulkWriter struct{ writers.Funcs[int, int] }

func (w stuckBulkWriter) WriteAll(ctx context.Context, _ map[int]int) error {
	return w.Write(ctx, 0, 0)
}
func (w stuckBulkWriter) DeleteAll(ctx context.Context, _ []int) error { return w.Write(ctx, 0, 0) }

type stuckCodec func(key int)

func (stick stuckCodec) Append(dst []byte, key int) ([]byte, error) { stick(key); return dst, nil }
func (stuckCodec) Decode([]byte) (int, error)                       { return 1, nil }

func stuckLoader(stick func(int)) manager.LoaderFunc[int, int] {
	return func(context.Context, int) (int, error) { stick(0); return 1, nil }
}

func stuckListener(opts listeners.Options[int, int], stick func(int)) []manager.Listener[int, int] {
	hear := func(_ context.Context, e listeners.Event[int, int]) error { stick(e.Key); return nil }
	return []manager.Listener[int, int]{{Func: hear, Options: &opts}}
}

func writerOf(write func(key int) error) writers.Funcs[int, int] {
	return writers.Funcs[int, int]{WriteFunc: func(_ context.Context, key, _ int) error { return write(key) }}
}

var hangs = []hang{
	{"loader", loadGoroutines, func(_ *config.Cache, o *hangOptions, stick func(int)) { o.Loader = stuckLoader(stick) }},
	{"bulk loader", loadGoroutines, func(def *config.Cache, o *hangOptions, stick func(int)) {
		def.LoadBatch.Size, o.Loader = 4, stuckBulk{stuckLoader(stick)}
	}},
	{"limited loader", fewGoroutines, func(def *config.Cache, o *hangOptions, stick func(int)) {
		def.MaxConcurrentLoads, o.Loader = 8, stuckLoader(stick)
	}},
	{"reloader", fewGoroutines, func(def *config.Cache, o *hangOptions, stick func(int)) {
		def.RefreshAfter, def.LoadTimeout, o.Loader = time.Nanosecond, config.Unbounded, stuckReloader{stuckLoader(stick)}
	}},
	{"writer", fewGoroutines, func(_ *config.Cache, o *hangOptions, stick func(int)) {
		o.Writer = writerOf(func(key int) error { stick(key); return nil })
	}},
	{"write-behind writer", fewGoroutines, func(def *config.Cache, o *hangOptions, stick func(int)) {
		def.Writer.Mode, o.Writer = config.WriteBehind, writerOf(func(int) error { stick(0); return nil })
	}},
	{"write-behind bulk writer", fewGoroutines, func(def *config.Cache, o *hangOptions, stick func(int)) {
		def.Writer.Mode, o.Writer = config.WriteBehind, stuckBulkWriter{writerOf(func(int) error { stick(0); return nil })}
	}},
	{"OnWriteFailure", fewGoroutines, func(def *config.Cache, o *hangOptions, stick func(int)) {
		def.Writer = config.Writer{Mode: config.WriteBehind, MaxAttempts: 1, QueueSize: 100}
		o.Writer = writerOf(func(int) error { return errInjected })
		o.OnWriteFailure = func(writers.Op[int, int], error) { stick(0) }
	}},
	{"processor", fewGoroutines, func(*config.Cache, *hangOptions, func(int)) {}},
	{"listener", fewGoroutines, func(_ *config.Cache, o *hangOptions, stick func(int)) {
		o.Listeners = stuckListener(listeners.Options[int, int]{}, stick)
	}},
	{"asynchronous listener", fewGoroutines, func(_ *config.Cache, o *hangOptions, stick func(int)) {
		o.Listeners = stuckListener(listeners.Options[int, int]{Async: true}, stick)
	}},
	{"Expired listener", fewGoroutines, func(def *config.Cache, o *hangOptions, stick func(int)) {
		def.Expiry.AfterWrite = time.Millisecond
		o.Listeners = stuckListener(listeners.Options[int, int]{Types: []listeners.Type{listeners.Expired}}, stick)
	}},
	{"filter", fewGoroutines, func(_ *config.Cache, o *hangOptions, stick func(int)) {
		filter := func(e listeners.Event[int, int]) bool { stick(e.Key); return false }
		o.Listeners = stuckListener(listeners.Options[int, int]{Filter: filter}, stick)
	}},
	{"Tags", fewGoroutines, func(_ *config.Cache, o *hangOptions, stick func(int)) {
		o.Tags = func(key, _ int) []string { stick(key); return []string{"all"} }
	}},
	{"Equal", fewGoroutines, func(_ *config.Cache, o *hangOptions, stick func(int)) {
		o.Equal = func(a, b int) bool { stick(a); return a == b }
	}},
	{"expiry policy", fewGoroutines, func(_ *config.Cache, o *hangOptions, stick func(int)) {
		o.Expiry = &expiry.Policy[int, int]{Create: func(key, _ int) time.Duration { stick(key); return time.Hour }}
	}},
	{"weigher", fewGoroutines, func(def *config.Cache, o *hangOptions, stick func(int)) {
		def.MaxEntries, def.MaxWeight, o.Weigher = 0, 100, func(key, _ int) int64 { stick(key); return 1 }
	}},
	{"codec", fewGoroutines, func(def *config.Cache, o *hangOptions, stick func(int)) {
		def.StoreByValue, o.Codec = true, stuckCodec(stick)
	}},
}

// Callers with short deadlines go on while user code hangs. The longer the soak, the more they
// call, and the bounds stay the same.
func TestSoakWithHangs(t *testing.T) {
	callsEach := min(max(int(duration.Seconds()), 30), 1000)
	for _, h := range hangs {
		t.Run(h.name, func(t *testing.T) {
			defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
			goroutines, heap := runtime.NumGoroutine(), int64(liveHeap())
			var stuck atomic.Int64
			hung, free := context.WithCancel(t.Context())
			defer free()
			stick := func(key int) {
				if key == 0 {
					stuck.Add(1)
					<-hung.Done()
				}
			}
			def, opts := config.Cache{MaxEntries: 100, LoadTimeout: 50 * time.Millisecond}, new(hangOptions)
			h.configure(&def, opts, stick)
			c, err := manager.NewCache(def, opts, manager.WithLogger(slog.New(slog.DiscardHandler)))
			if err != nil {
				t.Fatal(err)
			}

			var first sync.WaitGroup
			first.Go(func() {
				_ = c.Mutate(t.Context(), 0, func(_ context.Context, e *manager.MutableEntry[int, int]) error {
					if e.Set(0); h.name == "processor" {
						stick(0)
					}
					return nil
				})
				_, _ = c.ReplaceIfEquals(hung, 0, 0, 0)
				_, _, _ = c.Get(hung, 0)
				_, _, _ = c.Get(hung, -1)
				_ = c.Admin().Flush(hung)
			})
			for stuck.Load() == 0 {
				runtime.Gosched()
			}
			callWithDeadlines(t, c, callsEach)

			more, grown := runtime.NumGoroutine()-goroutines, int64(liveHeap())-heap
			if t.Logf("%d more goroutines, %d KiB more heap", more, grown>>10); more > h.goroutines || grown > hangHeap {
				t.Errorf("the bounds are %d and %d KiB", h.goroutines, hangHeap>>10)
			}
			if calls := stuck.Load(); calls > loadCalls {
				t.Errorf("%d calls are stuck", calls)
			}
			free()
			first.Wait()
			if err := c.Close(); err != nil && !errors.Is(err, errInjected) {
				t.Error(err)
			}
		})
	}
}

func callWithDeadlines(t *testing.T, c *manager.Cache[int, int], callsEach int) {
	var callers sync.WaitGroup
	var lastKey atomic.Int64
	for range hangCallers {
		callers.Go(func() {
			for range callsEach {
				ctx, cancel := context.WithTimeout(t.Context(), 2*time.Millisecond)
				// Any of these can run out of time.
				key := int(lastKey.Add(3))
				_ = c.Put(ctx, key, key)
				_, _, _ = c.Get(ctx, key)
				_, _, _ = c.Get(ctx, key+1)
				_, _ = c.GetAll(ctx, []int{key + 2})
				_ = c.Put(ctx, 0, key)
				_, _ = c.Invalidate(ctx, key)
				cancel()
			}
		})
	}
	callers.Wait()
}
