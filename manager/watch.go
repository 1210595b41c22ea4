package manager

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/future"
)

// maxWatched is how much of a file the watcher reads. No valid file is longer.
const maxWatched = 64 << 20

type digest [sha256.Size]byte

// fingerprint opens the path anew each time, which follows a file that has been
// replaced and a link that has been turned, as editors and Kubernetes do.
func fingerprint(path string) (sum digest, err error) {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() { // reading a pipe would empty it
		return sum, errors.Join(err, errors.New("there is no regular file to watch"))
	}
	f, err := os.Open(path)
	if err != nil {
		return sum, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()

	h := sha256.New()
	_, err = io.Copy(h, io.LimitReader(f, maxWatched))
	return digest(h.Sum(nil)), err
}

// watchFile reloads the file when its content is new and has stopped changing.
// The zero digest stands for a file that cannot be read.
func (m *Manager) watchFile(handled digest) {
	last := handled
	var again atomic.Bool // a change that was left to finish by itself has met a store that does not answer
	every(m.life, m.watch, func() {
		sum, err := fingerprint(m.path)
		if err != nil {
			sum = digest{}
		}
		if again.Swap(false) {
			handled = digest{}
		}
		steady := sum == last
		if last = sum; !steady || sum == handled {
			return
		}

		if err == nil {
			err = m.reloadWatched(&again, func() error {
				if again, _ := fingerprint(m.path); again != sum {
					return errStillChanging
				}
				return nil
			})
		}
		switch {
		case errors.Is(err, errStillChanging) || m.life.Err() != nil:
			return
		case err == nil:
			m.log.Info("the cache configuration has been reloaded", "file", m.path)
		default:
			m.log.Error("the cache configuration has not been reloaded, and the last good one stays", "file", m.path, "error", err)
		}
		// A store that does not answer is no fault of the file's: try it again.
		if !errors.Is(err, ErrStore) {
			handled = sum
		}
	})
}

// watchPatience is how long the watcher waits for the caches to take a change.
const watchPatience = time.Second

// reloadWatched applies the file. It leaves a slow move to finish by itself, so that the
// watcher sees the next edit.
func (m *Manager) reloadWatched(again *atomic.Bool, check func() error) error {
	prepare, plan := m.reloading(m.life, check)
	applied, err := m.begin(m.life, prepare, plan)
	if applied == nil {
		return err
	}
	patience, cancel := context.WithTimeout(m.life, watchPatience)
	defer cancel()
	if future.Await(patience, applied.Done()) == nil {
		_, err = applied.Result()
		return err
	}
	go func() {
		if _, err := applied.Wait(m.life); err != nil && m.life.Err() == nil {
			m.log.Error("a cache could not take its new definition", "file", m.path, "error", err)
			again.Store(errors.Is(err, ErrStore))
		}
	}()
	return nil
}

var errStillChanging = errors.New("the file changed while it was read")
