package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/providers/disk"
	"github.com/larder-cache/larder/spi"
)

// diskData is how many bytes of values a disk store is filled with. They fit in the page cache.
const diskData = 64 << 20

func diskSuite(s *session) error {
	for _, size := range []int{1 << 10, 64 << 10} {
		if err := diskRates(s, size); err != nil {
			return err
		}
	}
	for _, entries := range []int{100_000, 1_000_000} {
		if err := diskReopening(s, entries); err != nil {
			return err
		}
	}
	return diskHeap(s)
}

// inTempDir makes a measurement that has a new directory in each round.
func inTempDir(measure func(dir string) ([]float64, error)) func() ([]float64, error) {
	return func() ([]float64, error) {
		dir, err := os.MkdirTemp("", "larder-bench")
		if err != nil {
			return nil, err
		}
		figures, err := measure(dir)
		return figures, errors.Join(err, os.RemoveAll(dir))
	}
}

func openDisk(dir string, def config.Cache) (*cache[string, []byte], error) {
	def.Provider = "disk"
	providers := map[string]config.Provider{"disk": {Options: &disk.Options{Directory: dir}}}
	return openLarder[string, []byte](config.Config{Providers: providers}, def)
}

// openDiskStore opens the provider's store by itself, which is the layer that bbolt is. It is told
// of evictions, as the manager is, so it reads each value that it evicts.
func openDiskStore(dir string, limit int64, unit spi.Unit) (*cache[string, []byte], error) {
	provider, err := disk.New(disk.Options{Directory: dir})
	if err != nil {
		return nil, err
	}
	ctx := context.Background()
	opened, err := provider.Open(ctx, spi.Config{Name: "bench", Limit: limit, Unit: unit, OnEvict: func(string, []byte) {}})
	if err != nil {
		return nil, err
	}
	store := opened.(spi.ByteStore)
	var failed firstError
	return &cache[string, []byte]{
		get: func(k string) bool {
			v, err := store.Get(ctx, k)
			return failed.note(err) && len(v) > 0
		},
		put: func(k string, v []byte) bool {
			item := spi.Item{Value: v, Weight: 1}
			if unit == spi.UnitBytes {
				item.Weight = int64(len(k) + len(v))
			}
			return failed.note(store.Set(ctx, k, item))
		},
		size: func() int {
			n, err := store.Len(ctx)
			failed.note(err)
			return n
		},
		settle: func() {},
		close:  func() error { return errors.Join(failed.get(), store.Close()) },
	}, nil
}

// openBolt opens bbolt with every sync off, and the faster of its free lists. Each call is a transaction.
func openBolt(dir string) (*cache[string, []byte], error) {
	db, err := bolt.Open(filepath.Join(dir, "bolt"), 0o600, &bolt.Options{
		NoSync: true, NoGrowSync: true, NoFreelistSync: true, FreelistType: bolt.FreelistMapType,
	})
	if err != nil {
		return nil, err
	}
	bucket := []byte("bench")
	var failed firstError
	failed.note(db.Update(func(tx *bolt.Tx) error {
		_, err := tx.CreateBucket(bucket)
		return err
	}))
	return &cache[string, []byte]{
		get: func(k string) bool {
			var v []byte
			err := db.View(func(tx *bolt.Tx) error {
				v = bytes.Clone(tx.Bucket(bucket).Get([]byte(k)))
				return nil
			})
			return failed.note(err) && len(v) > 0
		},
		put: func(k string, v []byte) bool {
			return failed.note(db.Update(func(tx *bolt.Tx) error { return tx.Bucket(bucket).Put([]byte(k), v) }))
		},
		settle: func() {},
		close:  func() error { return errors.Join(failed.get(), db.Close()) },
	}, nil
}

// uniformSequences returns, for each worker, at least length draws from keys.
func uniformSequences(keys []string, length int) [][]string {
	random := rand.New(rand.NewPCG(1, 2))
	sequences := make([][]string, workers)
	for w := range sequences {
		for range (length/batch + 1) * batch {
			sequences[w] = append(sequences[w], keys[random.IntN(len(keys))])
		}
	}
	return sequences
}

func diskRates(s *session, size int) error {
	entries := s.scaled(diskData / size)
	keys, v := makeKeys[string](entries), make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(v) // It never fails.
	sequences := uniformSequences(keys, 4*entries)
	exact := int64(entries * (size + 64)) // a limit that they just fit in, with their keys and headers

	for _, row := range []struct {
		name, title string
		mix         mix
		newKeys     bool
		limit       int64
		atLeast     float64
	}{
		{"gets", "Gets", reads, false, exact, 0.7},
		{"puts", "Puts of new keys, which evict", writes, true, exact, 2},
		{"overwrites", "Overwrites in a cache that is half full", writes, false, 2 * exact, 2},
		{"overwrites-full", "Overwrites in a full cache", writes, false, exact, 2},
	} {
		measure := func(open func(dir string) (*cache[string, []byte], error), warmUp int) func() ([]float64, error) {
			return inTempDir(func(dir string) ([]float64, error) {
				c, err := open(dir)
				if err != nil {
					return nil, err
				}
				fill(c, keys, v)
				if put := c.put; row.newKeys {
					var serial atomic.Int64
					c.put = func(k string, v []byte) bool { return put(k+strconv.FormatInt(serial.Add(1), 36), v) }
				}
				play(c, row.mix, sequences[0][len(sequences[0])-warmUp:], v)
				r := drive(s, c, row.mix, sequences, v, nil)
				files, err := sizeOfFiles(dir)
				if r.hits < r.gets {
					err = errors.Join(err, fmt.Errorf("%d of %d gets missed", r.gets-r.hits, r.gets))
				}
				return []float64{1e3 * r.millionsPerSecond(), float64(files) / (1 << 20)}, errors.Join(err, c.close())
			})
		}
		bare := func(dir string) (*cache[string, []byte], error) { return openDiskStore(dir, row.limit, spi.UnitBytes) }
		managed := func(dir string) (*cache[string, []byte], error) {
			return openDisk(dir, config.Cache{MaxBytes: row.limit})
		}

		// Larder is timed once its files are full, so that it pays for compaction. Bbolt reuses pages from the start.
		err := s.compare(table{
			Name: fmt.Sprintf("%dKiB/%s", size>>10, row.name), Title: fmt.Sprintf("%s, %d KiB", row.title, size>>10),
			Note:    fmt.Sprintf("%d entries under a limit of %d MiB, uniform keys, %d goroutines. Bbolt has no limit.", entries, row.limit>>20, workers),
			Columns: []string{"k ops/s", "Files MiB"},
		}, min(s.rounds, 5), []entrant{
			{name: "disk store", against: "bbolt", target: &target{Bound: row.atLeast}, measure: measure(bare, 2*entries)},
			{name: "larder on disk", against: "bbolt", measure: measure(managed, 2*entries)},
			{name: "bbolt", measure: measure(openBolt, entries/8)},
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func sizeOfFiles(dir string) (total int64, _ error) {
	err := filepath.WalkDir(dir, func(_ string, file fs.DirEntry, err error) error {
		if err != nil || file.IsDir() {
			return err
		}
		info, err := file.Info()
		if err == nil {
			total += info.Size()
		}
		return err
	})
	return total, err
}

// fillDisk leaves a closed cache of that many entries in dir. It keeps no key.
func fillDisk(dir string, def config.Cache, entries, size int) error {
	c, err := openDisk(dir, def)
	if err != nil {
		return err
	}
	v := make([]byte, size)
	for id := range entries {
		c.put(keyOf[string](id), v)
	}
	return c.close()
}

func diskReopening(s *session, entries int) error {
	name, held := fmt.Sprint("reopen/", entries), s.scaled(entries)
	if !s.wants(name) {
		return nil
	}
	def := config.Cache{MaxBytes: 10 << 30, Expiry: config.Expiry{AfterWrite: time.Hour}}
	_, err := inTempDir(func(dir string) ([]float64, error) {
		if err := fillDisk(dir, def, held, 1<<10); err != nil {
			return nil, err
		}
		return nil, s.compare(table{
			Name: name, Title: fmt.Sprintf("Reopening %d entries", held),
			Note:    "Values of 1 KiB with a one-hour lifetime, after a Close, with the files in the page cache. The time is until the cache is bound.",
			Columns: []string{"ms", "Entries held"},
		}, min(s.rounds, slowRounds), []entrant{{name: "larder on disk", measure: func() ([]float64, error) {
			start := time.Now()
			c, err := openDisk(dir, def)
			if err != nil {
				return nil, err
			}
			figures := []float64{time.Since(start).Seconds() * 1e3, float64(c.size())}
			return figures, c.close()
		}}})
	})()
	return err
}

func diskHeap(s *session) error {
	entries := s.scaled(1_000_000)
	bare := func(dir string) (*cache[string, []byte], error) {
		return openDiskStore(dir, int64(entries), spi.UnitEntries)
	}
	managed := func(lifetime time.Duration) func(string) (*cache[string, []byte], error) {
		return func(dir string) (*cache[string, []byte], error) {
			return openDisk(dir, config.Cache{MaxEntries: int64(entries), Expiry: config.Expiry{AfterWrite: lifetime}})
		}
	}
	measure := func(name string, open func(string) (*cache[string, []byte], error)) entrant {
		goal := &target{Bound: 100, AtMost: true, Absolute: true}
		return entrant{name: name, target: goal, measure: inTempDir(func(dir string) ([]float64, error) {
			before := idleHeap()
			c, err := open(dir)
			if err != nil {
				return nil, err
			}
			v := []byte(text)
			for id := range entries + entries/4 {
				c.put(keyOf[string](id), v)
			}
			c.settle()
			used, held := liveHeap()-before, float64(max(c.size(), 1))
			return []float64{used / held, held}, c.close()
		})}
	}
	return s.compare(table{
		Name: "heap", Title: "Heap per entry on disk",
		Note:    fmt.Sprintf("Limit %d entries, after a quarter more keys than that, of up to 20 bytes.", entries),
		Columns: []string{"bytes", "Entries held"},
	}, 1, []entrant{
		measure("disk store", bare), measure("larder on disk", managed(0)), measure("larder on disk, one-hour lifetime", managed(time.Hour)),
	})
}
