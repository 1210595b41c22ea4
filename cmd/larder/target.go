package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/disk"
	"github.com/larder-cache/larder/providers/redis"
	"github.com/larder-cache/larder/spi"
)

// reachHelp ends the help of the commands that take a target.
const reachHelp = `
FILE is the service's own, and is read with this process's environment. The
command needs none of the components that it names, calls no writer, and leaves
journals and snapshots alone. It reaches a cache on a shared store or a bus, and
one on disk while the service is stopped.`

// keyHelp is for those that take keys.
const keyHelp = `
A KEY is a string as it is, a number in decimal, or a struct's fields joined by
colons. The command does not know the cache's key type, so a key in another form
is just another key. Put -- before one that starts with a dash.
`

// A target is one cache of a service's file, as another process can reach it.
type target struct {
	name      string
	def       config.Cache  // as the service has it
	tiers     []config.Tier // one, if it has none
	providers map[string]config.Provider
	timeout   time.Duration

	// reduced is the part of def that leads to the entries, and names nothing of the service's.
	reduced config.Cache
}

// newTargetCommand gives cmd its arguments, FILE and CACHE, and calls run with those that follow.
func newTargetCommand(cmd *cobra.Command, run func(t *target, rest []string) error) *cobra.Command {
	timeout := cmd.Flags().Duration("timeout", time.Minute, "give up after this long")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if *timeout <= 0 {
			return fmt.Errorf("--timeout is %v, and must be positive", *timeout)
		}
		t, err := findTarget(args[0], args[1])
		if err != nil {
			return err
		}
		t.timeout = *timeout
		return run(t, args[2:])
	}
	return cmd
}

func findTarget(path, name string) (*target, error) {
	cfg, err := config.Load(path)
	if err != nil {
		return nil, err
	}
	names := slices.Sorted(maps.Keys(cfg.Caches))
	i := slices.IndexFunc(names, func(declared string) bool { return strings.EqualFold(declared, name) })
	if i < 0 {
		if len(names) > 20 {
			names = append(names[:20], "...")
		}
		return nil, fmt.Errorf("%s has no cache %q: its caches are %q", path, name, names)
	}
	def := cfg.Caches[names[i]]
	t := &target{name: names[i], def: def, tiers: def.Tiers, providers: cfg.Providers}
	if t.tiers == nil {
		t.tiers = []config.Tier{{Provider: def.Provider, MaxEntries: def.MaxEntries, MaxBytes: def.MaxBytes, MaxWeight: def.MaxWeight}}
	}
	t.reduced, err = t.reduce()
	return t, err
}

func (t *target) last() config.Tier { return t.tiers[len(t.tiers)-1] }

func (t *target) via() string { return t.def.Invalidation.Via }

func (t *target) reduce() (config.Cache, error) {
	if t.via() != "" { // the stores belong to the processes on the bus, even those on disk
		return config.Cache{Invalidation: config.Invalidation{Via: t.via()}}, nil
	}
	types, err := spi.Registered()
	if err != nil {
		return config.Cache{}, err
	}
	last := t.last()
	instance := t.providers[last.Provider]
	reduced := config.Cache{Provider: last.Provider, Resilience: config.Resilience{StaleFor: t.def.Resilience.StaleFor}}
	switch traits := types[cmp.Or(instance.Type, last.Provider)].Traits(); {
	case traits.Kind == spi.KindShared:
		return reduced, nil
	case !traits.Persistent:
		return reduced, fmt.Errorf("cache %q lives only in the memory of the service, and has no bus: "+
			"use Manager.Admin in that process, or give the cache invalidation.via", t.name)
	}
	// To open a directory that is not the service's would make it, and find nothing to drop.
	if options, ok := instance.Options.(*disk.Options); ok {
		if _, err := os.Stat(options.Directory); err != nil {
			return reduced, fmt.Errorf("cache %q has no files here: run this on the service's machine, in its working directory: %w", t.name, err)
		}
	}
	// The store would evict down to any other limit.
	reduced.MaxEntries, reduced.MaxBytes, reduced.MaxWeight = last.MaxEntries, last.MaxBytes, last.MaxWeight
	return reduced, nil
}

// use opens the cache for f. An interrupt ends f's context, and not the process: one that left a
// bus without a goodbye would empty every other's cache.
func (t *target) use(ctx context.Context, f func(context.Context, manager.Admin) error) error {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, t.timeout)
	defer cancel()

	cfg := config.Config{Providers: t.providers, Caches: map[string]config.Cache{t.name: t.reduced}}
	m, err := manager.New(cfg, manager.WithLogger(slog.New(slog.DiscardHandler))) // what fails is returned too
	if err != nil {
		return err
	}
	admin, err := m.Admin(t.name)
	if err == nil {
		err = f(ctx, admin)
	}
	closeErr := m.Close() // whose error would only repeat that of f

	switch {
	case errors.Is(err, record.ErrLocked):
		return fmt.Errorf("the files of cache %q are locked by the running service, and it has no bus: "+
			"use Manager.Admin in that process, or stop it first", t.name)
	case err != nil && errors.Is(err, ctx.Err()) && errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("%w (--timeout is %v)", err, t.timeout)
	}
	return cmp.Or(err, closeErr)
}

// where says what has taken a change.
func (t *target) where() string {
	if t.via() != "" {
		return "sent over the bus of " + shown(t.via())
	}
	return "done in " + shown(t.last().Provider)
}

// server names the provider that takes a change, with its place: the environment can choose that.
func (t *target) server() string {
	name := cmp.Or(t.via(), t.last().Provider)
	switch options := t.providers[name].Options.(type) {
	case *disk.Options:
		return fmt.Sprintf("%s (%q)", shown(name), options.Directory)
	case *redis.Options:
		if instance, err := redis.New(*options); err == nil { // which connects to nothing
			return fmt.Sprintf("%s (%s)", shown(name), instance)
		}
	}
	return shown(name)
}
