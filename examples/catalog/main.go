// Catalog is a small HTTP service that keeps products in SQLite, behind a cache.
// It shows read-through, write-behind, tags, live reload, metrics, the status page and
// a shutdown that loses no write. See README.md.
package main

import (
	"context"
	"errors"
	"flag"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/larder-cache/larder/manager"
	larderprom "github.com/larder-cache/larder/observe/prometheus"
	"github.com/larder-cache/larder/observe/status"
	_ "github.com/larder-cache/larder/providers/all"
)

// drainTimeout is how long requests in flight get to finish at shutdown.
const drainTimeout = 10 * time.Second

type settings struct {
	addr, config, database string
	watch                  time.Duration
}

func main() {
	var s settings
	flag.StringVar(&s.addr, "addr", "127.0.0.1:8080", "the `address` to listen on")
	flag.StringVar(&s.config, "config", "caches.yaml", "the `file` that declares the caches")
	flag.StringVar(&s.database, "db", "catalog.db", "the SQLite `file`, which is created if it is missing")
	flag.DurationVar(&s.watch, "watch", time.Second, "how often to look for a change in the configuration")
	flag.Parse()
	if flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, nil)))

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	if err := run(ctx, s); err != nil {
		slog.Error("the catalog failed", "error", err)
		os.Exit(1)
	}
	slog.Info("stopped")
}

// run serves until ctx ends. Things close in the reverse of the order in which
// they open, and that is what keeps writes safe: first the server, so that no
// more are acknowledged, then the manager, which writes what is queued, and only
// then the database.
func run(ctx context.Context, s settings) (err error) {
	db, err := openDatabase(ctx, s.database)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()

	m, err := manager.Open(s.config, manager.WithWatch(s.watch))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, m.Close()) }()

	table := &productTable{db: db}
	products, err := manager.GetCache(m, "products", &manager.Options[int64, Product]{Loader: table, Writer: table})
	if err != nil {
		return err
	}

	categories, err := openCategories(m, db)
	if err != nil {
		return err
	}

	registry := prometheus.NewRegistry()
	registry.MustRegister(larderprom.NewCollector(m))
	page, err := status.NewHandler(m, &status.Options{Title: "Catalog"})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, page.Close()) }()

	mux := http.NewServeMux()
	api{products}.mount(mux)
	categories.mount(mux)
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.Handle("/debug/caches/", page)
	return serve(ctx, s.addr, mux)
}

// serve returns once ctx has ended and the requests in flight are answered.
func serve(ctx context.Context, addr string, handler http.Handler) error {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	server := &http.Server{Handler: handler, ReadTimeout: 5 * time.Second, IdleTimeout: time.Minute}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	slog.Info("listening", "url", "http://"+listener.Addr().String())

	select {
	case err = <-failed:
	case <-ctx.Done():
	}
	slog.Info("stopping")
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTimeout)
	defer cancel()
	return errors.Join(err, server.Shutdown(drain), server.Close())
}
