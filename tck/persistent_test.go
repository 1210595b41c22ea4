package tck

import (
	"context"
	"strings"
	"sync"
	"testing"

	"github.com/larder-cache/larder/spi"
)

// A disk is a provider whose stores leave their entries to the next of their
// name. Each field but saved breaks one rule.
type disk struct {
	saved sync.Map // of savedStore, by name

	forgetsWeights, ignoresUnit, heedsCase, keepsFirst bool
}

type savedStore struct {
	byteStore
	disk *disk
	name string
	unit spi.Unit
}

func (s savedStore) Close() error {
	if _, taken := s.disk.saved.LoadOrStore(s.name, s); taken && !s.disk.keepsFirst {
		s.disk.saved.Store(s.name, s)
	}
	return nil
}

func (*disk) Traits() spi.Traits { return spi.Traits{} }

func (d *disk) Open(_ context.Context, cfg spi.Config) (spi.Store, error) {
	s, weight := savedStore{newByteStore(cfg), d, strings.ToLower(cfg.Name), cfg.Unit}, int64(1)
	if d.heedsCase {
		s.name = cfg.Name
	}
	if d.forgetsWeights {
		weight = 0
	}
	saved, _ := d.saved.LoadAndDelete(s.name)
	if earlier, ok := saved.(savedStore); ok && (earlier.unit == s.unit || d.ignoresUnit) {
		earlier.each(func(key string, value []byte) bool { s.set(key, value, weight); return true })
	}
	return s, nil
}

func TestAStoreMayOutliveItsProcess(t *testing.T) {
	s := mustSuite(t, new(disk))
	for _, c := range append(persistentCases(), find(t, s, "store/same-name")) {
		if err := s.try(c); err != nil {
			t.Errorf("%s: %v", c.name, err)
		}
	}
}

func TestAStoreThatReopensWronglyIsCaught(t *testing.T) {
	for _, c := range []struct {
		disk       *disk
		name, want string
	}{
		{&disk{forgetsWeights: true}, "store/reopened", "under a limit"},
		{&disk{ignoresUnit: true}, "store/reopened-in-another-unit", "Range"},
		{&disk{heedsCase: true}, "store/reopened-in-another-case", "upper case"},
		{&disk{keepsFirst: true}, "store/closed-last", "closed first"},
	} {
		s := mustSuite(t, c.disk)
		if err := s.try(find(t, s, c.name)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s gave %v, want a failure that mentions %q", c.name, err, c.want)
		}
	}
}
