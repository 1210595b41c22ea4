package tck

import (
	"context"
	"strings"
	"sync"
	"testing"

	"github.com/larder-cache/larder/spi"
)

// A disk is a provider whose stores leave their entries to the next of their name.
type disk struct {
	saved   sync.Map // of byteStore, by name
	restore func(s byteStore, key string, value []byte)
}

type savedStore struct {
	byteStore
	save func()
}

func (s savedStore) Close() error { s.save(); return nil }

func (*disk) Traits() spi.Traits { return spi.Traits{} }

func (d *disk) Open(_ context.Context, cfg spi.Config) (spi.Store, error) {
	s := newByteStore(cfg)
	if earlier, ok := d.saved.LoadAndDelete(cfg.Name); ok {
		earlier.(byteStore).each(func(key string, value []byte) bool { d.restore(s, key, value); return true })
	}
	return savedStore{s, func() { d.saved.Store(cfg.Name, s) }}, nil
}

func TestAStoreMayOutliveItsProcess(t *testing.T) {
	s := mustSuite(t, &disk{restore: func(s byteStore, key string, value []byte) { s.set(key, value, 1) }})
	for _, name := range []string{"store/same-name", "store/reopened", "store/comes-back-empty"} {
		if err := s.try(find(t, s, name)); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}

	s = mustSuite(t, &disk{restore: func(s byteStore, key string, value []byte) { s.set(key, value, 0) }})
	if err := s.try(find(t, s, "store/reopened")); err == nil || !strings.Contains(err.Error(), "under a limit") {
		t.Errorf("a store that forgets its weights gave %v", err)
	}
}
