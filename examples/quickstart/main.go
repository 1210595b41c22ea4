// Quickstart runs the same code on three providers: a loader, a writer, an
// entry processor, expiry and events.
package main

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
	_ "github.com/larder-cache/larder/providers/all"
	"github.com/larder-cache/larder/writers"
)

// The file is embedded so that the example runs from any directory. A service
// would call manager.Open("caches.yaml").
//
//go:embed caches.yaml
var cachesYAML string

// Product is what the caches hold.
type Product struct {
	Name  string
	Stock int
}

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer) (err error) {
	cfg, err := config.Read(strings.NewReader(cachesYAML), "caches.yaml")
	if err != nil {
		return err
	}
	clock := expiry.NewManualClock() // so that ten minutes pass at once
	m, err := manager.New(cfg, manager.WithClock(clock))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, m.Close()) }()

	for _, name := range m.Names() {
		fmt.Fprintf(out, "%s\n", name)
		if err := tour(ctx, out, m, name, clock); err != nil {
			return err
		}
	}
	return nil
}

func tour(ctx context.Context, out io.Writer, m *manager.Manager, name string, clock *expiry.ManualClock) error {
	say := func(format string, args ...any) { fmt.Fprintf(out, "  "+format+"\n", args...) }
	database := map[int]Product{1: {"jam", 3}}

	products, err := manager.GetCache(m, name, &manager.Options[int, Product]{
		Loader: manager.LoaderFunc[int, Product](func(_ context.Context, id int) (Product, error) {
			say("load %d", id)
			if p, ok := database[id]; ok {
				return p, nil
			}
			return Product{}, manager.ErrNotFound
		}),
		Writer: writers.Funcs[int, Product]{WriteFunc: func(_ context.Context, id int, p Product) error {
			say("write %d %v", id, p)
			database[id] = p
			return nil
		}},
	})
	if err != nil {
		return err
	}
	_, err = products.Listen(func(_ context.Context, e listeners.Event[int, Product]) error {
		say("event %v %d %v", e.Type, e.Key, e.Value)
		return nil
	}, nil)
	if err != nil {
		return err
	}

	// The first Get loads, the second is a hit, and the third finds nothing.
	for _, id := range []int{1, 1, 2} {
		p, ok, err := products.Get(ctx, id)
		if err != nil {
			return err
		}
		say("get %d: %v %t", id, p, ok)
	}

	// A processor changes an entry atomically, and the writer hears of it.
	err = products.Mutate(ctx, 1, func(_ context.Context, e *manager.MutableEntry[int, Product]) error {
		p, _, err := e.Value()
		p.Stock--
		e.Set(p)
		return err
	})
	if err != nil {
		return err
	}

	clock.Advance(10 * time.Minute)
	if err := products.CleanUp(ctx); err != nil {
		return err
	}
	stats := products.Stats()
	say("hits %d, misses %d, expirations %d", stats.Hits, stats.Misses, stats.Expirations)
	return nil
}
