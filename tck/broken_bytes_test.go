package tck

import (
	"bytes"
	"context"
	"hash/fnv"
	"strings"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/larder-cache/larder/spi"
)

// faultyBytes is a correct byte store, but for the methods that are replaced.
type faultyBytes struct {
	spi.ByteStore
	get     func(key string) []byte
	set     func(key string, item spi.Item)
	delete  func(key string)
	each    func(yield func(string, []byte) bool)
	clear   func()
	close   func()
	getMany func(keys []string) [][]byte
	resize  func(limit int64)
	maxSize int64
}

func (s *faultyBytes) Get(_ context.Context, key string) ([]byte, error) { return s.get(key), nil }
func (s *faultyBytes) Delete(_ context.Context, key string) error        { s.delete(key); return nil }
func (s *faultyBytes) Clear(context.Context) error                       { s.clear(); return nil }
func (s *faultyBytes) Close() error                                      { s.close(); return nil }
func (s *faultyBytes) Resize(_ context.Context, limit int64) error       { s.resize(limit); return nil }
func (s *faultyBytes) MaxEntryBytes() int64                              { return s.maxSize }

func (s *faultyBytes) Set(_ context.Context, key string, item spi.Item) error {
	s.set(key, item)
	return nil
}

func (s *faultyBytes) Range(_ context.Context, yield func(string, []byte) bool) error {
	s.each(yield)
	return nil
}

func (s *faultyBytes) GetMany(_ context.Context, keys []string) ([][]byte, error) {
	return s.getMany(keys), nil
}

func breakBytes(breakIt func(s *faultyBytes, good byteStore, cfg spi.Config)) spi.Provider {
	return provider{byteProvider.traits, func(cfg spi.Config) spi.Store {
		good, ctx := newByteStore(cfg), context.Background()
		s := &faultyBytes{
			ByteStore: good,
			get:       func(key string) []byte { return bytes.Clone(good.get(key)) },
			set:       func(key string, item spi.Item) { good.set(key, item.Value, item.Weight) },
			delete:    func(key string) { good.remove(key) },
			each:      good.each,
			clear:     func() { _ = good.Clear(ctx) },
			close:     func() {},
			getMany:   func(keys []string) [][]byte { return must(good.GetMany(ctx, keys)) },
			resize:    func(limit int64) { _ = good.Resize(ctx, limit) },
			maxSize:   good.MaxEntryBytes(),
		}
		breakIt(s, good, cfg)
		return s
	}}
}

// rekey makes a store that looks keys up by what alias makes of them.
func rekey(alias func(string) string) spi.Provider {
	return breakBytes(func(s *faultyBytes, _ byteStore, _ spi.Config) {
		was := *s
		s.get = func(key string) []byte { return was.get(alias(key)) }
		s.set = func(key string, item spi.Item) { was.set(alias(key), item) }
		s.delete = func(key string) { was.delete(alias(key)) }
	})
}

func copyIfSmall(value []byte) []byte {
	if len(value) < 1<<10 {
		return bytes.Clone(value)
	}
	return value
}

// lendsKeys yields keys in a buffer that it then reuses.
var lendsKeys = breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
	s.each = func(yield func(string, []byte) bool) {
		buffer := make([]byte, spi.MaxKeyBytes)
		good.each(func(key string, value []byte) bool { return yield(unsafe.String(&buffer[0], copy(buffer, key)), value) })
	}
})

// quietRange is an SQL store that does not look at rows.Err.
type quietRange struct{ byteStore }

func (s quietRange) Range(ctx context.Context, yield func(string, []byte) bool) error {
	s.each(func(key string, value []byte) bool { return ctx.Err() == nil && yield(key, value) })
	return nil
}

// lateReply uses a connection again after it has given up waiting for a reply there.
type lateReply struct {
	byteStore
	replies [][]byte
}

func (s *lateReply) Get(ctx context.Context, key string) (value []byte, _ error) {
	s.replies = append(s.replies, s.get(key))
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) < 100*time.Microsecond {
		return nil, context.DeadlineExceeded
	}
	value, s.replies = s.replies[0], s.replies[1:]
	return value, nil
}

// reconfigure makes a store that misreads its configuration.
func reconfigure(p provider, change func(*spi.Config)) spi.Provider {
	return provider{p.traits, func(cfg spi.Config) spi.Store { change(&cfg); return p.open(cfg) }}
}

// byteFaults returns broken byte stores. What they leak or block ends with ctx.
func byteFaults(ctx context.Context) []fault {
	var registry journal[spi.Store]
	return []fault{
		{"a late write", "store/read-your-write", `returned ""`, breakBytes(func(s *faultyBytes, _ byteStore, _ spi.Config) {
			set, pending := s.set, func() {}
			s.set = func(key string, item spi.Item) { pending(); pending = func() { set(key, item) } }
		})},
		{"a second write that loses", "store/last-write-wins", "a long first value", breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
			s.set = func(key string, item spi.Item) {
				if good.get(key) == nil {
					good.set(key, item.Value, item.Weight)
				}
			}
		})},
		{"a delete that is applied twice", "store/delete", `want "again"`, breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
			var last string
			s.delete = func(key string) { good.remove(last); good.remove(key); last = key }
		})},
		{"a Clear that misses some", "store/clear", "should be absent", breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
			s.clear = func() {
				var page []string
				good.each(func(key string, _ []byte) bool { page = append(page, key); return len(page) < 1000 })
				for _, key := range page {
					good.remove(key)
				}
			}
		})},
		{"a Range that does not stop", "store/range-stops", "calls of yield", breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
			s.each = func(yield func(string, []byte) bool) {
				good.each(func(key string, value []byte) bool { yield(key, value); return true })
			}
		})},
		{"a Delete that is reported", "store/only-evictions-are-reported", "want none", breakBytes(func(s *faultyBytes, good byteStore, cfg spi.Config) {
			s.delete = func(key string) { cfg.OnEvict(key, good.remove(key)) }
		})},
		{"a goroutine left after Close", "store/close-stops-goroutines", "outlive", breakBytes(func(*faultyBytes, byteStore, spi.Config) {
			go func() { <-ctx.Done() }()
		})},
		{"memory left after Close", "store/close-frees-entries", "still reachable", breakBytes(func(s *faultyBytes, _ byteStore, _ spi.Config) {
			registry.add(s)
			context.AfterFunc(ctx, func() { registry.take() })
		})},
		{"an aliased buffer", "bytes/get-returns-a-copy", `\x00`, breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
			s.get = good.get
		})},
		{"its own memory for a large value", "bytes/get-returns-a-copy", "Get returned for a value of 5120 bytes is the store's own memory",
			breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
				s.get = func(key string) []byte { return copyIfSmall(good.get(key)) }
			})},
		{"its own memory for a large value in a batch", "bytes/get-returns-a-copy", "GetMany returned for a value of 5120 bytes",
			breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
				s.getMany = func(keys []string) [][]byte { return [][]byte{copyIfSmall(good.get(keys[0]))} }
			})},
		{"a large notice in a reused buffer", "limit/notices-own-their-value", "is another when read later", reconfigure(byteProvider, func(cfg *spi.Config) {
			report, buffer := cfg.OnEvict, make([]byte, 0, 1<<20)
			cfg.OnEvict = func(key string, value []byte) { report(key, copyIfSmall(append(buffer, value...))) }
		})},
		{"a Range that lends its key", "bytes/range-gives-its-keys", "memory that the store has since reused", lendsKeys},
		{"a Range that lends its key, to a manager", "views/iteration", "memory that the store has since reused", lendsKeys},
		{"a Range that reads one page", "bytes/many-large-values", "Range lacks the key", breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
			s.each = func(yield func(string, []byte) bool) {
				size := 0
				good.each(func(key string, value []byte) bool { size += len(value); return yield(key, value) && size < 1<<20 })
			}
		})},
		{"a Range that keeps its connection", "store/range-stops", "no connection is left", breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
			left := 100
			s.each = func(yield func(string, []byte) bool) {
				if left--; left < 0 {
					panic("no connection is left")
				}
				good.each(yield)
			}
		})},
		{"a Range that hides the end of its context", "bytes/ended-context", "and returned no error",
			provider{open: func(cfg spi.Config) spi.Store { return quietRange{newByteStore(cfg)} }}},
		{"a reply that is left on its connection", "bytes/abandoned-calls", "whose context was about to end",
			provider{open: func(cfg spi.Config) spi.Store { return &lateReply{byteStore: newByteStore(cfg)} }}},
		{"a file that is rewritten in place", "bytes/reads-are-whole", "which was never set", breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
			s.set = func(key string, item spi.Item) {
				good.set(key, item.Value[:len(item.Value)/4], item.Weight)
				time.Sleep(time.Millisecond)
				good.set(key, item.Value, item.Weight)
			}
		})},
		{"a temporary file that is another key's", "bytes/any-key", `Get("f.tmp")`, breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
			set := s.set
			s.set = func(key string, item spi.Item) { good.remove(key + ".tmp"); set(key, item) }
		})},
		{"weights of 32 bits", "limit/large-weights", "holds 30 entries", breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
			s.set = func(key string, item spi.Item) { good.set(key, item.Value, int64(int32(item.Weight))) }
		})},
		{"an overwrite in place", "bytes/item-is-not-changed", "now holds", breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
			s.set = func(key string, item spi.Item) {
				if old := good.get(key); old != nil {
					item.Value = append(old[:0], item.Value...)
				}
				good.set(key, item.Value, item.Weight)
			}
		})},
		{"keys compared by a 64-bit hash", "bytes/colliding-keys", "GReLUrM4", rekey(func(key string) string {
			h := fnv.New64a()
			h.Write([]byte(key))
			return string(h.Sum(nil))
		})},
		{"keys cut short", "bytes/long-keys", "two keys of 32769 bytes", rekey(func(key string) string { return key[:min(len(key), 1<<15)] })},
		{"keys taken for text", "bytes/any-key", `\xfe`, rekey(func(key string) string { return strings.ToValidUTF8(key, "?") })},
		{"the backend's own expiry", "bytes/ttl-is-ignored", `want "v"`, breakBytes(func(s *faultyBytes, _ byteStore, _ spi.Config) {
			was, deadlines := *s, map[string]time.Time{}
			s.set = func(key string, item spi.Item) {
				if was.set(key, item); item.TTL > 0 {
					deadlines[key] = time.Now().Add(item.TTL)
				}
			}
			s.get = func(key string) []byte {
				if at, ok := deadlines[key]; ok && time.Now().After(at) {
					return nil
				}
				return was.get(key)
			}
		})},
		{"a limit that is ignored", "limit/entries", "under a limit", reconfigure(byteProvider, func(cfg *spi.Config) { cfg.Limit = 0 })},
		{"a hidden overhead", "limit/room-is-used", `returned ""`, reconfigure(byteProvider, func(cfg *spi.Config) { cfg.Limit -= cfg.Limit / 10 })},
		{"a lost eviction notice", "limit/evictions-are-reported", "not reported", reconfigure(byteProvider, func(cfg *spi.Config) {
			report, n := cfg.OnEvict, new(atomic.Int64)
			cfg.OnEvict = func(key string, value []byte) {
				if n.Add(1)%50 != 0 {
					report(key, value)
				}
			}
		})},
		{"a notice in a reused buffer", "limit/notices-own-their-value", "read later", reconfigure(byteProvider, func(cfg *spi.Config) {
			report, buffer := cfg.OnEvict, make([]byte, 0, 64)
			cfg.OnEvict = func(key string, value []byte) { report(key, append(buffer, value...)) }
		})},
		{"an update that never evicts", "limit/growing-entries", "the entries weigh", breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
			s.set = func(key string, item spi.Item) {
				if good.get(key) != nil {
					item.Weight = 1
				}
				good.set(key, item.Value, item.Weight)
			}
		})},
		{"a pinned entry that is evicted", "limit/pinned", "pinned", breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
			s.set = func(key string, item spi.Item) { good.set(key, item.Value, max(item.Weight, 1)) }
		})},
		{"a Resize that evicts later", "optional/resize-down", "after a resize", breakBytes(func(s *faultyBytes, good byteStore, _ spi.Config) {
			s.resize = func(limit int64) { good.limit = limit }
		})},
		{"a GetMany that leaves out misses", "optional/get-many", "number of values", breakBytes(func(s *faultyBytes, _ byteStore, _ spi.Config) {
			s.getMany = func(keys []string) (values [][]byte) {
				for _, key := range keys {
					if value := s.get(key); value != nil {
						values = append(values, value)
					}
				}
				return values
			}
		})},
		{"a large entry that wipes the store", "optional/max-entry-bytes", `returned ""`, breakBytes(func(s *faultyBytes, _ byteStore, _ spi.Config) {
			was := *s
			s.set = func(key string, item spi.Item) {
				if int64(len(item.Value)) > s.maxSize/2 {
					was.clear()
				}
				was.set(key, item)
			}
		})},
		{"a panic", "bytes/any-key", "index out of range", rekey(func(key string) string { return string(key[0]) + key })},
		{"a hang", "store/clear", "timed out", breakBytes(func(s *faultyBytes, _ byteStore, _ spi.Config) {
			s.clear = func() { <-ctx.Done() }
		})},
	}
}
