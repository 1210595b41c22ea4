package tck

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/larder-cache/larder/spi"
)

// A disk holds a file for each name. Its flaw, if it has one, is the rule that its providers break.
type disk struct {
	flaw   string
	traits spi.Traits
	files  sync.Map // of *file, by name
}

type file struct {
	unit  spi.Unit
	items map[string]spi.Item
}

// onDisk returns a provider on a new disk, with the option that gives others.
func onDisk(flaw string, traits spi.Traits) configured {
	d := &disk{flaw: flaw, traits: traits}
	another := func() spi.Provider {
		if flaw == "has no disk" {
			return diskProvider{d, new(sync.Map)}
		}
		return diskProvider{d, &d.files}
	}
	return configured{another(), []Option{WithAnother(another)}}
}

type diskProvider struct {
	*disk
	files *sync.Map
}

func (p diskProvider) Traits() spi.Traits { return p.traits }

func (p diskProvider) Open(_ context.Context, cfg spi.Config) (spi.Store, error) {
	s := &diskStore{provider: p, name: strings.ToLower(cfg.Name), file: file{cfg.Unit, map[string]spi.Item{}}}
	if p.flaw == "heeds case" {
		s.name = cfg.Name
	}
	report, change := cfg.OnEvict, "an eviction in Open"
	cfg.OnEvict = func(key string, value []byte) { s.save(change, key, spi.Item{}); report(key, value) }
	s.byteStore = newByteStore(cfg)

	saved, _ := p.files.LoadAndDelete(s.name)
	if earlier, ok := saved.(*file); ok && (earlier.unit == cfg.Unit || p.flaw == "ignores the unit") {
		s.file.items = maps.Clone(earlier.items)
		for _, key := range slices.Sorted(maps.Keys(earlier.items)) {
			item := earlier.items[key]
			switch p.flaw {
			case "forgets weights":
				item.Weight = 1
			case "forgets the total":
				item.Weight = 0
			case "forgets pins":
				item.Weight = max(item.Weight, 1)
			}
			s.set(key, item.Value, item.Weight)
		}
	}
	change = "an eviction"
	return s, nil
}

// A diskStore serves from memory, and makes each change in its file too.
type diskStore struct {
	byteStore
	provider diskProvider
	name     string

	fileMu sync.Mutex
	file   file
}

func (s *diskStore) save(change, key string, item spi.Item) {
	s.fileMu.Lock()
	defer s.fileMu.Unlock()
	old, replaces := s.file.items[key]
	switch flaw := s.provider.flaw; {
	case flaw == "loses "+change:
	case change == "a Clear":
		clear(s.file.items)
	case item.Value == nil:
		delete(s.file.items, key)
	case flaw == "loses a replacement" && replaces:
	case flaw == "skips an equal value" && bytes.Equal(old.Value, item.Value):
	case flaw == "loses large values" && len(item.Value) > 64<<10:
	default:
		s.file.items[key] = spi.Item{Value: bytes.Clone(item.Value), Weight: item.Weight}
	}
}

func (s *diskStore) Set(ctx context.Context, key string, item spi.Item) error {
	s.save("a Set", key, item)
	return s.byteStore.Set(ctx, key, item)
}

func (s *diskStore) Delete(ctx context.Context, key string) error {
	s.save("a Delete", key, spi.Item{})
	return s.byteStore.Delete(ctx, key)
}

func (s *diskStore) Clear(ctx context.Context) error {
	s.save("a Clear", "", spi.Item{})
	return s.byteStore.Clear(ctx)
}

func (s *diskStore) RangeHeaders(ctx context.Context, n int, yield func(string, []byte, int) bool) error {
	return s.Range(ctx, func(key string, value []byte) bool { return yield(key, value[:min(n, len(value))], len(value)) })
}

func (s *diskStore) Close() error {
	if _, taken := s.provider.files.Load(s.name); !taken || s.provider.flaw != "keeps the first" {
		s.provider.files.Store(s.name, &file{s.file.unit, s.file.items})
	}
	return nil
}

var persistent = spi.Traits{Persistent: true}

func persistentFaults() []fault {
	faults := []fault{
		{"a store that persists nothing", "store/reopened-with-its-entries", "in the next run", provider{persistent, byteProvider.open}},
		{"a store that loses a Delete, and does not declare Persistent", "store/reopened-after-each-change", "after a Delete", onDisk("loses a Delete", spi.Traits{})},
	}
	for _, f := range [][3]string{
		{"has no disk", "store/reopened-with-its-entries", "in the next run"},
		{"loses large values", "store/reopened-with-its-entries", `Get("large")`},
		{"loses a replacement", "store/reopened-after-each-change", "after a Set that replaces a value"},
		{"loses a Delete", "store/reopened-after-each-change", "after a Delete"},
		{"loses a Clear", "store/reopened-after-each-change", "after a Clear"},
		{"loses an eviction", "store/reopened-after-each-change", "after an eviction"},
		{"loses an eviction in Open", "store/reopened", "after an Open that evicted"},
		{"forgets the total", "store/reopened", "10 entries under a limit of 5"},
		{"forgets weights", "store/reopened-with-its-weights", "entries of an earlier run that weigh 90"},
		{"forgets weights", "store/reopened-at-random", "under a limit of 60"},
		{"skips an equal value", "store/reopened-with-its-weights", "entries of an earlier run that weigh 90"},
		{"forgets pins", "store/reopened-with-its-pins", `Get("pinned")`},
		{"ignores the unit", "store/reopened-in-another-unit", "should be absent"},
		{"loses a Clear", "store/reopened-to-start-empty", "in the run after that"},
		{"heeds case", "store/reopened-in-another-case", "upper case"},
		{"keeps the first", "store/closed-last", "closed first"},
		{"loses a Delete", "lifecycle/reopened", `the key "k4"`},
	} {
		faults = append(faults, fault{"a persistent store that " + f[0], f[1], f[2], onDisk(f[0], persistent)})
	}
	return faults
}
