// Customprovider runs a cache on a provider of its own, which fifo.go defines
// with public packages alone. The provider only stores: the loading, expiry and
// events that the program shows are the manager's.
package main

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"log"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
)

//go:embed caches.yaml
var files embed.FS

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) (err error) {
	cfg, err := config.LoadFS(files, "caches.yaml")
	if err != nil {
		return err
	}
	m, err := manager.New(cfg)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, m.Close()) }()

	greetings, err := manager.GetCache(m, "greetings", &manager.Options[string, string]{
		Loader: manager.LoaderFunc[string, string](func(_ context.Context, name string) (string, error) {
			return "Hello, " + name, nil
		}),
	})
	if err != nil {
		return err
	}
	_, err = greetings.Listen(func(_ context.Context, e listeners.Event[string, string]) error {
		fmt.Println(e.Type, e.Key)
		return nil
	}, &listeners.Options[string, string]{Types: []listeners.Type{listeners.Evicted}})
	if err != nil {
		return err
	}

	for _, name := range []string{"Ada", "Grace", "Edsger"} {
		greeting, _, err := greetings.Get(ctx, name)
		if err != nil {
			return err
		}
		if err := greetings.CleanUp(ctx); err != nil {
			return err
		}
		fmt.Println(greeting)
	}
	return nil
}
