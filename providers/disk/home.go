package disk

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"sync"

	"github.com/larder-cache/larder/internal/record"
)

// A home is the directory of one cache, while this process uses it. It has two stores or
// more during a reload, which can come from different instances of the provider.
type home struct {
	dir   string
	users int // guarded by homes.mu

	mu     turn
	lock   io.Closer // against other processes; held while there are stores
	owner  any       // the cache that they belong to
	stores []*store  // the oldest first

	// generation is the newest store's, even if that has closed, since it may have left files.
	generation uint64

	// heir is the store that the manifest names, whose entries the next run would get.
	// It is nil after a write of the manifest has failed.
	heir   *store
	header record.Header // of the manifest
}

var homes = struct {
	mu    sync.Mutex
	byDir map[string]*home
}{byDir: map[string]*home{}}

// enterHome makes the directory if need be. A call of leave must follow.
func enterHome(dir string) (*home, error) {
	if err := record.MakeDir(dir); err != nil {
		return nil, err
	}
	dir, err := filepath.EvalSymlinks(dir)
	if err != nil {
		return nil, err
	}
	homes.mu.Lock()
	defer homes.mu.Unlock()
	h := homes.byDir[dir]
	if h == nil {
		h = &home{dir: dir, mu: newTurn()}
		homes.byDir[dir] = h
	}
	h.users++
	return h, nil
}

func (h *home) leave() {
	homes.mu.Lock()
	defer homes.mu.Unlock()
	if h.users--; h.users == 0 {
		delete(homes.byDir, h.dir)
	}
}

// open gives the first store the entries of the last run. A later one starts empty, with
// files of its own. It has to be for the same cache: neither would see the removals of the other.
func (h *home) open(ctx context.Context, s *store) (err error) {
	if err := h.mu.take(ctx); err != nil {
		return err
	}
	defer h.mu.release()

	if len(h.stores) > 0 {
		if record.Owner(ctx) != h.owner {
			return fmt.Errorf("%s is %w", h.dir, record.ErrLocked)
		}
		h.generation++
		s.generation = h.generation
		h.stores = append(h.stores, s)
		return nil
	}
	if h.lock, err = record.Lock(filepath.Join(h.dir, "lock")); err != nil {
		return err
	}
	if err := s.resume(ctx, func() error { return h.appointLocked(s) }); err != nil {
		s.closeFiles()
		return errors.Join(err, h.lock.Close())
	}
	h.owner, h.stores, h.generation = record.Owner(ctx), []*store{s}, s.generation
	return nil
}

// willChange comes before the first Set or Delete of a store. From then on the stores that are
// older may hold values which it has overwritten, so a crash must not leave them to the next run.
func (h *home) willChange(ctx context.Context, s *store) error {
	if err := h.mu.take(ctx); err != nil {
		return err
	}
	defer h.mu.release()
	s.changed = true
	err := h.electLocked()
	s.changed = err == nil
	return err
}

// electLocked makes the newest store that has been changed the heir, or else the oldest.
func (h *home) electLocked() error {
	heir := h.stores[0]
	for _, s := range h.stores {
		if s.changed {
			heir = s
		}
	}
	if heir == h.heir {
		return nil
	}
	return h.appointLocked(heir)
}

func (h *home) appointLocked(s *store) (err error) {
	h.heir = nil
	if h.header, err = writeManifest(h.dir, s.manifest()); err == nil {
		h.heir = s
	}
	return err
}

// close leaves the entries of s to the next run if it is the last store, and otherwise
// removes its files. The caller has its turn to write.
func (h *home) close(s *store) error {
	defer h.leave()
	_ = h.mu.take(context.Background()) // which never ends
	defer h.mu.release()

	if len(h.stores) > 1 {
		h.stores = slices.DeleteFunc(h.stores, func(other *store) bool { return other == s })
		return errors.Join(h.electLocked(), s.removeAll())
	}
	err := h.electLocked()
	if err == nil {
		err = appendInventory(h.dir, h.header, s.manifest(), s.inventory())
	}
	s.closeFiles()
	h.owner, h.stores, h.heir = nil, nil, nil
	return errors.Join(err, s.removeLeftovers(), h.lock.Close())
}

// A turn is a mutex that is held across calls to the disk, and so is waited for within a context.
type turn chan struct{}

func newTurn() turn { return make(turn, 1) }

func (t turn) take(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	default:
	}
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t turn) release() { <-t }
