package manager_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"
	"weak"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

func wantCollected[T any](t *testing.T, what string, p weak.Pointer[T]) {
	t.Helper()
	synctest.Wait()
	for range 3 { // a pool lets go at the second
		runtime.GC()
	}
	if p.Value() != nil {
		t.Errorf("the cache keeps %s alive", what)
	}
}

func TestAKeyDoesNotKeepTheStringThatItWasCutFrom(t *testing.T) {
	type part struct {
		id   int
		text [1]string
	}
	type holder struct{ held any }
	t.Run("string", func(t *testing.T) { wantOwnKeys(t, true, func(s string) string { return s }) })
	t.Run("struct", func(t *testing.T) { wantOwnKeys(t, true, func(s string) part { return part{1, [1]string{s}} }) })
	t.Run("interface", func(t *testing.T) {
		wantOwnKeys(t, false, func(s string) any { return holder{part{1, [1]string{s}}} })
	})
}

func wantOwnKeys[K comparable](t *testing.T, encodable bool, keyOf func(string) K) {
	type cache = manager.Cache[K, int]
	lasting := config.Resilience{NotFoundFor: time.Hour, RetryAfter: time.Hour}
	defs := map[string]config.Cache{
		"maxBytes":     {MaxBytes: 1 << 20},
		"storeByValue": {StoreByValue: true},
		"a near tier":  {Tiers: []config.Tier{{Provider: "native", MaxBytes: 1 << 20}, {Provider: "native"}}},
		"write-behind": {MaxBytes: 1 << 20, Writer: config.Writer{Mode: config.WriteBehind, Delay: time.Hour}},
	}
	if encodable {
		defs["bigcache"] = config.Cache{Provider: "bigcache", MaxBytes: 1 << 20}
	}
	uses := map[string]func(context.Context, *cache, K) error{
		"Put":    func(ctx context.Context, c *cache, key K) error { return c.Put(ctx, key, 1) },
		"PutAll": func(ctx context.Context, c *cache, key K) error { return c.PutAll(ctx, map[K]int{key: 1}) },
		"Mutate": increment[K],
		"Remove": func(ctx context.Context, c *cache, key K) error { return errOf(c.Remove(ctx, key)) },
		"GetAll": func(ctx context.Context, c *cache, key K) error { return errOf(c.GetAll(ctx, []K{key})) },
		"Get": func(ctx context.Context, c *cache, key K) error {
			_, _, err := c.Get(ctx, key)
			return err
		},
	}
	for name, def := range defs {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var loadErr error
				stuck := make(chan struct{})
				defer close(stuck)
				def.Resilience = lasting
				c := newCache(t, def, &manager.Options[K, int]{
					Loader: manager.LoaderFunc[K, int](func(context.Context, K) (int, error) { return 1, loadErr }),
					Writer: writers.Funcs[K, int]{},
					Listeners: []manager.Listener[K, int]{{
						Func:    func(context.Context, listeners.Event[K, int]) error { <-stuck; return nil },
						Options: &listeners.Options[K, int]{Async: true},
					}},
				})
				larger := map[string]weak.Pointer[byte]{}
				for _, loadErr = range []error{nil, manager.ErrNotFound, errors.New("down")} {
					for how, use := range uses {
						what := fmt.Sprintf("the text around the key of %s (%v)", how, loadErr)
						text := what + strings.Repeat(" ", 1000)
						larger[what] = weak.Make(unsafe.StringData(text))
						if err := use(t.Context(), c, keyOf(text[:len(what)])); err != nil && !errors.Is(err, loadErr) {
							t.Fatal(err)
						}
					}
				}
				for what, p := range larger {
					if p.Value() != nil {
						wantCollected(t, what, p)
					}
				}
			})
		})
	}
}

func TestACacheThatGetsMaxBytesCopiesTheKeysThatItHas(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, text := newCache[string, int](t, config.Cache{}, nil), strings.Repeat("k", 1000)
		larger := weak.Make(unsafe.StringData(text))
		check(t, c.Put(t.Context(), text[:1], 1))
		check(t, c.Admin().Update(t.Context(), func(def *config.Cache) { def.MaxBytes = 1 << 20 }))
		wantCollected(t, "the text around the key", larger)
		wantValue(t, c, "k", 1)
	})
}

func TestAKeyDoesNotKeepAValueThatHasBeenRemoved(t *testing.T) {
	type page = *[1000]byte
	gone := manager.LoaderFunc[string, page](func(context.Context, string) (page, error) { return nil, manager.ErrNotFound })
	for name, def := range map[string]config.Cache{
		"notFoundFor":  {Resilience: config.Resilience{NotFoundFor: time.Hour}},
		"write-behind": {Writer: config.Writer{Mode: config.WriteBehind, Delay: time.Hour}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx, value := t.Context(), new([1000]byte)
				c := newCache(t, def, &manager.Options[string, page]{Loader: gone, Writer: writers.Funcs[string, page]{}})
				removed := weak.Make(value)
				check(t, c.Put(ctx, "k", value))
				check(t, c.Admin().Flush(ctx))
				if name == "write-behind" {
					check(t, errOf(c.Remove(ctx, "k")))
				} else {
					wantError(t, errOf(c.Async().Refresh(ctx, "k").Wait(ctx)), manager.ErrNotFound)
				}
				pass(time.Second) // for the sweep
				wantCollected(t, "the value", removed)
			})
		})
	}
}
