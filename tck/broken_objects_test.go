package tck

import (
	"sync/atomic"

	"github.com/larder-cache/larder/spi"
)

// faultyObjects is a correct object store, but for the methods that are replaced.
type faultyObjects struct {
	spi.ObjectStore
	get   func(uint64) *spi.Entry
	set   func(*spi.Entry) *spi.Entry
	close func()
}

func (s *faultyObjects) Get(hash uint64) *spi.Entry  { return s.get(hash) }
func (s *faultyObjects) Set(e *spi.Entry) *spi.Entry { return s.set(e) }
func (s *faultyObjects) Close() error                { s.close(); return nil }

func breakObjects(breakIt func(s *faultyObjects, good objectStore, cfg spi.Config)) spi.Provider {
	return provider{objectProvider.traits, func(cfg spi.Config) spi.Store {
		good := newObjectStore(cfg)
		s := &faultyObjects{good, good.Get, good.Set, func() {}}
		breakIt(s, good, cfg)
		return s
	}}
}

func objectFaults() []fault {
	return []fault{
		{"a copied entry", "objects/same-pointer", "another pointer", breakObjects(func(s *faultyObjects, good objectStore, _ spi.Config) {
			s.set = func(e *spi.Entry) *spi.Entry { return good.Set(&spi.Entry{Hash: e.Hash, Reserved: e.Reserved}) }
		})},
		{"a Set that keeps the old entry to itself", "objects/set-and-delete-return-the-entry", "did not return",
			breakObjects(func(s *faultyObjects, good objectStore, _ spi.Config) {
				s.set = func(e *spi.Entry) *spi.Entry { good.Set(e); return nil }
			})},
		{"hashes cut to 32 bits", "objects/every-hash", "replaced an entry", breakObjects(func(s *faultyObjects, good objectStore, _ spi.Config) {
			s.set = func(e *spi.Entry) *spi.Entry { return good.set(uint64(uint32(e.Hash)), e, 1) }
			s.get = func(hash uint64) *spi.Entry { return good.get(uint64(uint32(hash))) }
		})},
		{"a use of Reserved", "objects/header-is-left-alone", "Reserved", breakObjects(func(s *faultyObjects, good objectStore, _ spi.Config) {
			s.set = func(e *spi.Entry) *spi.Entry { e.Reserved++; return good.Set(e) }
		})},
		{"a replaced entry that is also reported", "objects/one-way-out", "2 times", breakObjects(func(s *faultyObjects, good objectStore, cfg spi.Config) {
			s.set = func(e *spi.Entry) *spi.Entry {
				old := good.Set(e)
				if old != nil {
					cfg.OnEvictEntry(old)
				}
				return old
			}
		})},
		{"a Get that panics after Close", "objects/get-during-clear-and-close", "nil pointer", breakObjects(func(s *faultyObjects, good objectStore, _ spi.Config) {
			var table atomic.Pointer[objectStore]
			table.Store(&good)
			s.get = func(hash uint64) *spi.Entry { return table.Load().Get(hash) }
			s.close = func() { table.Store(nil) }
		})},
		{"weights that are ignored", "limit/weights", "the entries weigh", reconfigure(objectProvider, func(cfg *spi.Config) { cfg.Weigh = nil })},
		{"a notice given twice", "limit/concurrent-evictions", "was not in the store", reconfigure(objectProvider, func(cfg *spi.Config) {
			report := cfg.OnEvictEntry
			cfg.OnEvictEntry = func(e *spi.Entry) { report(e); report(e) }
		})},
	}
}
