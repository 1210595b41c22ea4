package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

func journalSuite(s *session) error {
	many := entrant{name: "64 writers", against: "1 writer", target: &target{Bound: 10}, measure: inTempDir(journalRate(s, 64))}
	return s.compare(table{
		Name: "writers", Title: "Puts on a cache with a journal",
		Note:    "Each writer puts values of 256 bytes under 1,000 keys of its own. The queue has its defaults, and the source takes no time.",
		Columns: []string{"Puts/s", "µs for one"},
	}, s.rounds, []entrant{many, {name: "1 writer", measure: inTempDir(journalRate(s, 1))}})
}

func journalRate(s *session, writing int) func(dir string) ([]float64, error) {
	return func(dir string) ([]float64, error) {
		def := config.Cache{MaxEntries: 64_000, Writer: config.Writer{Mode: config.WriteBehind, Journal: dir}}
		c, err := manager.NewCache(def, &manager.Options[int, string]{Writer: writers.Funcs[int, string]{}})
		if err != nil {
			return nil, err
		}
		var puts atomic.Int64
		var failed firstError
		var running sync.WaitGroup
		value, began := strings.Repeat("v", 256), time.Now()
		for w := range writing {
			running.Go(func() {
				for i := 0; failed.note(c.Put(context.Background(), w*1000+i%1000, value)); i++ {
					if puts.Add(1); time.Since(began) >= s.roundTime {
						return
					}
				}
			})
		}
		running.Wait()
		rate := float64(puts.Load()) / time.Since(began).Seconds()
		return []float64{rate, 1e6 * float64(writing) / rate}, errors.Join(failed.get(), c.Close())
	}
}

type account struct {
	ID          int64
	Name, Email string
	Roles       []string
	Active      bool
}

func snapshotSuite(s *session) error {
	return errors.Join(
		compareSnapshots(s, "strings", func(int) string { return text }),
		compareSnapshots(s, "structs", func(i int) account {
			name := "user" + strconv.Itoa(i)
			return account{int64(i), name, name + "@example.com", []string{"reader", "buyer"}, true}
		}),
	)
}

// A restarter is a full cache, and its library's way to save it and to make a new one from that.
type restarter struct {
	save    func() error
	restore func() error
	finish  func() (restored int, _ error)
}

func compareSnapshots[V any](s *session, kind string, valueOf func(int) V) error {
	entries := s.scaled(500_000)
	for _, step := range []string{"save", "restore"} {
		measure := func(fill func(string, int, func(int) V) (restarter, error)) func() ([]float64, error) {
			return inTempDir(func(dir string) ([]float64, error) {
				r, err := fill(dir, entries, valueOf)
				if err != nil {
					return nil, err
				}
				saving, saveErr := s.millis(r.save)
				bytes, sizeErr := sizeOfFiles(dir)
				took := saving
				if restoring, restoreErr := s.millis(r.restore); step == "restore" {
					took, err = restoring, restoreErr
				}
				restored, finishErr := r.finish()
				return []float64{took, float64(bytes) / (1 << 20), float64(restored)}, errors.Join(saveErr, sizeErr, err, finishErr)
			})
		}
		err := s.compare(table{
			Name: kind + "/" + step, Title: fmt.Sprintf("To %s %d %s", step, entries, kind),
			Note:    "The entries have a lifetime of an hour. Both sync their file. Larder's time is that of all of Close, or of GetCache.",
			Columns: []string{"ms", "File MiB", "Entries restored"},
		}, min(s.rounds, slowRounds), []entrant{
			{name: "larder", against: "otter", target: &target{Bound: 1, AtMost: true}, measure: measure(larderRestarter[V])},
			{name: "otter", measure: measure(otterRestarter[V])},
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *session) millis(f func() error) (took float64, err error) {
	runtime.GC()
	began := time.Now()
	s.timed(func() { err = f() })
	return time.Since(began).Seconds() * 1000, err
}

func larderRestarter[V any](dir string, entries int, valueOf func(int) V) (restarter, error) {
	ctx := context.Background()
	def := config.Cache{MaxEntries: int64(entries), Expiry: config.Expiry{AfterWrite: time.Hour}, Snapshot: config.Snapshot{Directory: dir}}
	var c *manager.Cache[string, V]
	open := func() (err error) {
		c, err = manager.NewCache[string, V](def, nil, manager.WithLogger(slog.New(slog.DiscardHandler)))
		return err
	}
	err := open()
	for i := 0; i < entries && err == nil; i++ {
		err = c.Put(ctx, keyOf[string](i), valueOf(i))
	}
	return restarter{func() error { return c.Close() }, open, func() (int, error) {
		n, err := c.Len(ctx)
		return n, errors.Join(err, c.Clear(ctx), c.Close())
	}}, err
}

func otterRestarter[V any](dir string, entries int, valueOf func(int) V) (restarter, error) {
	path := filepath.Join(dir, "otter.gob")
	open := func() *otter.Cache[string, V] {
		return otter.Must(&otter.Options[string, V]{MaximumSize: entries, ExpiryCalculator: otter.ExpiryWriting[string, V](time.Hour)})
	}
	c := open()
	for i := range entries {
		c.Set(keyOf[string](i), valueOf(i))
	}
	c.CleanUp()
	save := func() error {
		err := otter.SaveCacheToFile(c, path)
		c.StopAllGoroutines()
		c = nil // as a new process would not have it
		return err
	}
	restore := func() error {
		c = open()
		return otter.LoadCacheFromFile(c, path)
	}
	return restarter{save, restore, func() (int, error) {
		defer c.StopAllGoroutines()
		c.CleanUp()
		return c.EstimatedSize(), nil
	}}, nil
}
