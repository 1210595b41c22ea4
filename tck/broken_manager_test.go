package tck

import (
	"context"
	"errors"
	"time"

	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/spi"
)

// unreadable is a client whose every read finds the pool empty.
type unreadable struct{ watchedStore }

var errNoConnection = errors.New("too many connections")

func (unreadable) Get(context.Context, string) ([]byte, error) { return nil, errNoConnection }

func (unreadable) Lease(context.Context, string, spi.LeaseMode) (spi.Lease, []byte, error) {
	return nil, nil, errNoConnection
}

// faultsUnderAManager shows that the cases which go through a manager can fail.
func faultsUnderAManager(ctx context.Context) []fault {
	noDelete := breakBytes(func(s *faultyBytes, _ byteStore, _ spi.Config) { s.delete = func(string) {} })
	silent := reconfigure(objectProvider, func(cfg *spi.Config) { cfg.OnEvictEntry = func(*spi.Entry) {} })
	gap := breakObjects(func(s *faultyObjects, good objectStore, _ spi.Config) {
		s.set = func(e *spi.Entry) *spi.Entry {
			old := good.Delete(e.Hash)
			time.Sleep(200 * time.Microsecond)
			good.Set(e)
			return old
		}
	})
	return []fault{
		{"a Delete that does nothing, in the table", "table/remove/present", "Peek of k", noDelete},
		{"a Delete that does nothing, in the model", "model/plain", "with seed 1", noDelete},
		{"silent evictions, in the events", "size/evictions-are-announced", "Evicted", silent},
		{"silent evictions, in a history", "model/linearizable-with-a-small-limit", "Illegal", silent},
		{"a gap between delete and insert", "store/concurrent-readers", `returned ""`, gap},
		{"a gap between delete and insert, in a history", "model/linearizable", "Illegal", gap},
		{"a log that is never compacted", "lifecycle/memory-levels-off-under-rewrites", "the heap grew",
			breakBytes(func(s *faultyBytes, _ byteStore, _ spi.Config) {
				set, log := s.set, new(journal[spi.Item])
				s.set = func(key string, item spi.Item) { log.add(item); set(key, item) }
			})},
		{"a panic on the sweep's goroutine", "expiry/swept-without-reads", "panic: corrupt index",
			breakBytes(func(s *faultyBytes, _ byteStore, _ spi.Config) { s.delete = func(string) { panic("corrupt index") } })},
		{"a hang under a manager", "table/put/absent", "timed out",
			breakBytes(func(s *faultyBytes, _ byteStore, _ spi.Config) {
				s.set = func(_ string, item spi.Item) {
					if len(item.Value) > 1 { // which lets the set-up through
						<-ctx.Done()
					}
				}
			})},
		{"a failed read that the manager takes for a miss", "table/get/present", "the first with: too many connections",
			breakShared(func(good watchedStore, _ *memshared.Server, _ spi.Config) watchedStore { return unreadable{good} })},
		{"a commit without a fence, between managers", "fleet/slow-load/put", `"stale"`,
			wrapShared(func(s unfenced) watchedStore { return s })},
	}
}
