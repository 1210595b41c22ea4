package snapshot_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/bigcache"
	"github.com/larder-cache/larder/spi"
	"github.com/larder-cache/larder/writers"
)

var layouts = map[string]config.Cache{
	"native":    {},
	"by value":  {StoreByValue: true, MaxBytes: 1 << 20},
	"soft":      {SoftValues: true},
	"ristretto": {Provider: "ristretto"},
	"bigcache":  {Provider: "bigcache"},
	"tiers":     {Tiers: []config.Tier{{MaxEntries: 1}, {Provider: "bigcache"}}},
}

func TestEntriesComeBackWithTheirTimesAndTags(t *testing.T) {
	for from, saved := range layouts {
		for _, to := range []string{from, "native", "bigcache"} {
			t.Run(from+" to "+to, func(t *testing.T) {
				saved.Expiry.AfterWrite = 5 * time.Minute
				m := newMachine(t, saved)
				c := m.start(tagged())
				check(t, c.PutAll(t.Context(), entries{1: "a", 2: "b", 3: "removed", 4: "invalidated"}))
				check(t, errors.Join(c.PutWithTTL(t.Context(), 5, "brief", time.Minute), c.PutWithTTL(t.Context(), 6, "long", time.Hour)))
				check(t, errors.Join(errOf(c.Remove(t.Context(), 3)), c.InvalidateTags(t.Context(), "invalidated")))
				before, _, err := c.PeekEntry(t.Context(), 1)
				check(t, err)
				m.stop(c)
				m.clock.Advance(2 * time.Minute)

				def := layouts[to]
				def.Snapshot, def.Expiry.AfterWrite = m.def.Snapshot, time.Hour
				m.def = def
				unused := func(what string) error { t.Errorf("the %s was called", what); return errors.ErrUnsupported }
				var bound atomic.Bool
				hear := func(context.Context, listeners.Event[int, string]) error {
					if bound.Load() {
						return nil
					}
					return unused("listener")
				}
				c = m.start(&options{
					Tags:      func(int, string) []string { _ = unused("Tags function"); return nil },
					Writer:    writers.Funcs[int, string]{WriteFunc: func(context.Context, int, string) error { return unused("writer") }},
					Listeners: []manager.Listener[int, string]{{Func: hear}},
				})
				bound.Store(true)
				wantEntries(t, c, entries{1: "a", 2: "b", 6: "long"})
				if after, _, _ := c.PeekEntry(t.Context(), 1); !after.Written.Equal(before.Written) || !after.Expires.Equal(before.Expires) || c.Stats().Puts != 0 {
					t.Errorf("%+v has become %+v", before, after)
				}
				check(t, c.InvalidateTags(t.Context(), "b"))
				m.clock.Advance(3*time.Minute - 1)
				wantEntries(t, c, entries{1: "a", 6: "long"})
				m.clock.Advance(1)
				wantEntries(t, c, entries{6: "long"})
			})
		}
	}
}

func TestReadsRenewARestoredEntryUpToItsFirstBound(t *testing.T) {
	for _, provider := range []string{"native", "bigcache"} {
		m := newMachine(t, config.Cache{Provider: provider, Expiry: config.Expiry{AfterAccess: 3 * time.Minute, AfterWrite: 7 * time.Minute}})
		c := m.start(nil)
		check(t, c.PutAll(t.Context(), entries{1: "read", 2: "idle"}))
		for i, want := range []bool{true, true, true, false} {
			m.clock.Advance(2 * time.Minute)
			if _, ok, _ := c.Get(t.Context(), 1); ok != want {
				t.Errorf("on %s, read %d has found %t", provider, i, ok)
			}
			m.stop(c)
			if c = m.start(nil); i == 1 {
				wantEntries(t, c, entries{1: "read"})
			}
		}
	}
}

func TestASnapshotIsUsedOnce(t *testing.T) {
	m := newMachine(t, config.Cache{})
	m.save(nil, entries{1: "a"})
	var calls []record.Op
	m.disk.Inject(func(op record.Op, path string, _ int) (int, error) {
		if op == record.OpRename || path == m.dir {
			calls = append(calls, op)
		}
		return 0, nil
	})
	c := m.start(nil)
	wantEntries(t, c, entries{1: "a"})
	if m.wantNoFile(); fmt.Sprint(calls) != "[rename sync]" {
		t.Errorf("it has gone by %v, which a power cut can undo", calls)
	}

	// A cache that is closed and bound again in one process has one too.
	check(t, errors.Join(c.Put(t.Context(), 2, "b"), c.Close()))
	wantEntries(t, bind[int, string](t, c.Manager(), nil), entries{1: "a", 2: "b"})
}

func numbered(from, to int) entries {
	all := entries{}
	for key := from; key < to; key++ {
		all[key] = fmt.Sprintf("%04d", key)
	}
	return all
}

// fill puts 200 entries in turn, of which the first ten are also read often.
func (m *machine) fill(c *cache) {
	for key := range 200 {
		m.clock.Advance(time.Second)
		check(m, c.PutAll(m.Context(), numbered(key, key+1)))
		check(m, errOf(c.GetAll(m.Context(), []int{0, 1, 2, 3, 4, 5, 6, 7, 8, 9})))
	}
}

func TestAShrunkLimitKeepsTheMostValuable(t *testing.T) {
	often, latest := numbered(0, 10), numbered(190, 200)
	weighed := &options{Weigher: func(int, string) int64 { return 3 }}
	for name, c := range map[string]struct {
		def    config.Cache
		opts   *options
		shrink func(*config.Cache)
		want   entries
	}{
		"native":      {config.Cache{MaxEntries: 200}, nil, func(def *config.Cache) { def.MaxEntries = 10 }, often},
		"by weight":   {config.Cache{MaxWeight: 600}, weighed, func(def *config.Cache) { def.MaxWeight = 32 }, often},
		"ristretto":   {config.Cache{Provider: "ristretto"}, nil, func(def *config.Cache) { def.MaxEntries = 10 }, latest},
		"bigcache":    {config.Cache{Provider: "bigcache"}, nil, func(def *config.Cache) { def.MaxEntries = 10 }, latest},
		"turned off":  {config.Cache{}, nil, func(def *config.Cache) { def.MaxEntries = config.Off }, nil},
		"afterAccess": {config.Cache{Provider: "bigcache", Expiry: config.Expiry{AfterAccess: time.Hour}}, nil, func(def *config.Cache) { def.MaxEntries = 11 }, nil},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMachine(t, c.def)
			full := m.start(c.opts)
			m.fill(full)
			m.stop(full)
			if c.shrink(&m.def); name == "afterAccess" {
				c.want = numbered(199, 200)
				maps.Copy(c.want, often)
			}
			small := m.start(c.opts)
			if wantEntries(t, small, c.want); small.Stats().Evictions != 0 {
				t.Errorf("restoring has evicted %d", small.Stats().Evictions)
			}
		})
	}
}

func TestASnapshotOfManyBlocks(t *testing.T) {
	for _, provider := range []string{"native", "bigcache"} {
		m, all := newMachine(t, config.Cache{Provider: provider, MaxEntries: 30_000}), numbered(0, 30_000)
		all[7] = strings.Repeat("larger than a block", 20_000)
		m.save(nil, all)
		c := m.start(nil)
		wantEntries(t, c, all)
		m.stop(c)
		if m.def.MaxEntries = 10_000; len(entriesOf(t, m.start(nil))) != 10_000 {
			t.Errorf("on %s, a third of the limit is not filled", provider)
		}
	}
}

func TestTheMostValuableStaySoOverTwoRestarts(t *testing.T) {
	m := newMachine(t, config.Cache{MaxEntries: 200})
	c := m.start(nil)
	m.fill(c)
	m.stop(c)
	m.stop(m.start(nil))
	m.def.MaxEntries = 100
	restored := entriesOf(t, m.start(nil))
	for key := range 10 {
		if restored[key] == "" {
			t.Errorf("%d is lost", key)
		}
	}
}

func TestSavingKeepsToItsTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMachine(t, config.Cache{MaxEntries: 200})
		c := m.start(&options{Codec: hooked{encoding: func(string) error { time.Sleep(2300 * time.Millisecond); return nil }}})
		m.fill(c)
		began := time.Now()
		if m.stop(c); time.Since(began) > config.DefaultShutdownTimeout {
			t.Errorf("closing took %v", time.Since(began))
		}
		m.wantLog("only the most valuable entries")
		m.wantRestored(&options{Codec: hooked{}}, numbered(0, 10))
	})
}

func TestCloseLeavesASavingThatHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, gate := newMachine(t, config.Cache{}), make(chan struct{})
		c := m.start(&options{Codec: hooked{encoding: func(string) error { <-gate; return nil }}})
		check(t, c.Put(t.Context(), 1, "a"))
		wantError(t, c.Manager().Close(), context.DeadlineExceeded)
		close(gate)
		synctest.Wait()
		m.wantNoFile()
		m.wantRestored(nil, nil)
	})
}

func TestAValueThatTheCodecRefusesCostsOnlyItself(t *testing.T) {
	refuse := func(bad string) func(string) error {
		return func(v string) error {
			if v == bad {
				panic("bad value")
			}
			return nil
		}
	}
	m, opts := newMachine(t, config.Cache{}), &options{Codec: hooked{refuse("a"), refuse("b")}}
	m.save(opts, entries{1: "a", 2: "b", 3: "c"})
	m.wantLog("some values cannot be encoded")
	m.wantRestored(opts, entries{3: "c"})
	m.wantLog("some entries of the snapshot are passed over")

	exit := func(string) error { runtime.Goexit(); return nil }
	m.save(opts, entries{3: "c"})
	c := m.start(&options{Codec: hooked{exit, exit}})
	check(t, c.Put(t.Context(), 1, "a"))
	wantError(t, c.Close(), manager.ErrStore)
}

func TestASnapshotOfNoUseIsPassedOver(t *testing.T) {
	for why, restart := range map[string]func(*machine) int{
		"snapshot.maxAge is 10m": func(m *machine) int { m.clock.Advance(10*time.Minute + 1); return len(entriesOf(m, m.start(nil))) },
		"in the future":          func(m *machine) int { m.clock = newMachine(m.T, m.def).clock; return len(entriesOf(m, m.start(nil))) },
		"[string, string]":       func(m *machine) int { return len(entriesOf(m, bind[string, string](m, m.process(), nil))) },
		"[int, []uint8]":         func(m *machine) int { return len(entriesOf(m, bind[int, []byte](m, m.process(), nil))) },
		"as custom":              func(m *machine) int { return len(entriesOf(m, m.start(&options{Codec: hooked{}}))) },
		"Options.Tags":           func(m *machine) int { return len(entriesOf(m, m.start(tagged()))) },
	} {
		t.Run(why, func(t *testing.T) {
			m := newMachine(t, config.Cache{})
			m.clock.Advance(time.Hour)
			m.save(nil, entries{1: "=a"})
			if n := restart(m); n != 0 {
				t.Errorf("%d entries are restored", n)
			}
			m.wantLog(why)
			m.wantNoFile()
		})
	}
}

func TestTypesWithoutAnEncodingAreRefused(t *testing.T) {
	m := newMachine(t, config.Cache{})
	for mention, err := range map[string]error{
		"a snapshot stores encoded keys":   errOf(manager.GetCache[*int, int](m.process(), "c", nil)),
		"a snapshot stores encoded values": errOf(manager.GetCache[int, func()](m.process(), "c", nil)),
	} {
		if wantError(t, err, manager.ErrCodec); !strings.Contains(err.Error(), mention) {
			t.Errorf("%v does not say %q", err, mention)
		}
	}
}

func TestAnUnboundCacheIsReached(t *testing.T) {
	m := newMachine(t, config.Cache{})
	m.save(tagged(), entries{1: "a", 2: "b", 3: "c", 4: ""})
	earlier := m.process()
	check(t, errors.Join(earlier.InvalidateTags(t.Context(), "a", ""), earlier.Close()))
	p := m.process()
	check(t, p.InvalidateTags(t.Context(), "b"))
	c := bind(t, p, tagged())
	wantEntries(t, c, entries{3: "c"})

	check(t, errors.Join(c.Put(t.Context(), 1, "a"), c.Close(), p.InvalidateTags(t.Context(), "c")))
	m.wantRestored(tagged(), entries{1: "a"})
	m.wantNoFile()

	m.save(nil, entries{1: "a"})
	check(t, m.process().InvalidateTags(t.Context(), "a")) // which has no tags
	m.stop(m.start(nil))
	m.wantLog("saved\" cache=c entries=1")
	check(t, m.process().Destroy(t.Context(), "c"))
	m.wantNoFile()
}

func TestTooManyInvalidationsRemoveTheSnapshot(t *testing.T) {
	m := newMachine(t, config.Cache{})
	m.save(tagged(), entries{1: "a"})
	p, before := m.process(), len(m.file())
	for round := range 2 {
		var tags []string
		for i := range 150 {
			tags = append(tags, fmt.Sprintf("%4000d", i))
		}
		if check(t, p.InvalidateTags(t.Context(), tags...)); round == 0 && len(m.file()) <= before {
			t.Error("the first tags were not kept")
		}
	}
	m.wantNoFile()
}

func TestAChangeInAnotherProcessBeatsTheRestoring(t *testing.T) {
	for name, c := range map[string]struct {
		change func(context.Context, *cache) error
		want   entries
	}{
		"Put":            {func(ctx context.Context, c *cache) error { return c.PutAll(ctx, entries{1: "x", 2: "x"}) }, entries{3: "c"}},
		"InvalidateTags": {func(ctx context.Context, c *cache) error { return c.InvalidateTags(ctx, "a", "b") }, entries{3: "c"}},
		"Clear":          {func(ctx context.Context, c *cache) error { return c.Clear(ctx) }, nil},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				def := config.Cache{Invalidation: config.Invalidation{Via: "bus"}, Snapshot: config.Snapshot{MaxAge: time.Minute}}
				m, elsewhere := newMachine(t, def), newMachine(t, def)
				elsewhere.bus = m.bus
				other, opts := elsewhere.start(tagged()), tagged()
				var once sync.Once
				opts.Codec = hooked{decoding: func(string) error {
					once.Do(func() {
						check(t, c.change(t.Context(), other))
						time.Sleep(time.Second)
					})
					return nil
				}}
				m.save(opts, entries{1: "a", 2: "b", 3: "c"})
				m.wantRestored(opts, c.want)
			})
		})
	}
}

// An undeletable store refuses removals.
type undeletable struct {
	spi.Provider
	spi.ByteStore
}

func (u undeletable) Open(ctx context.Context, cfg spi.Config) (spi.Store, error) {
	s, err := u.Provider.Open(ctx, cfg)
	u.ByteStore, _ = s.(spi.ByteStore)
	return u, err
}

func (undeletable) Delete(context.Context, string) error { return errors.New("refused") }

func TestWhatIsWaitingToBeRemovedIsNotSaved(t *testing.T) {
	m := newMachine(t, config.Cache{Provider: "undeletable"})
	m.with = []manager.Option{manager.WithProvider("undeletable", undeletable{Provider: bigcache.Provider{}})}
	c := m.start(tagged())
	check(t, c.PutAll(t.Context(), entries{1: "a", 2: "b", 3: "c"}))
	wantError(t, errOf(c.Invalidate(t.Context(), 1)), manager.ErrStore)
	wantError(t, c.InvalidateTags(t.Context(), "b"), manager.ErrStore)
	wantError(t, c.Manager().Close(), manager.ErrStore)
	m.wantRestored(tagged(), entries{3: "c"})
}

func TestWriteBehindThatClosesWithItsSourceDown(t *testing.T) {
	for _, journaled := range []bool{false, true} {
		m := newMachine(t, config.Cache{Writer: config.Writer{Mode: config.WriteBehind, Delay: time.Hour, MaxAttempts: 1}})
		want := entries{1: "row"} // since the source has refused the other
		if journaled {
			m.def.Writer.Journal, want[2] = m.dir, "queued"
		}
		var down atomic.Bool
		var written atomic.Int64
		opts := &options{
			Loader: manager.LoaderFunc[int, string](func(context.Context, int) (string, error) { return "row", nil }),
			Writer: writers.Funcs[int, string]{WriteFunc: func(context.Context, int, string) error {
				if down.Load() {
					return errors.New("down")
				}
				written.Add(1)
				return nil
			}},
		}
		c := m.start(opts)
		down.Store(true)
		check(t, errors.Join(errOf(c.GetAll(t.Context(), []int{1})), c.Put(t.Context(), 2, "queued")))
		wantError(t, c.Manager().Close(), manager.ErrWriter)
		down.Store(false)
		if m.wantRestored(opts, want); int(written.Load()) != len(want)-1 {
			t.Errorf("with a journal %t, %d changes were written", journaled, written.Load())
		}
	}
}

func TestAJournalBeatsAnOlderSnapshot(t *testing.T) {
	m := newMachine(t, config.Cache{Writer: config.Writer{Mode: config.WriteBehind, Journal: t.TempDir(), MaxAttempts: 1}})
	m.save(&options{Writer: writers.Funcs[int, string]{}}, entries{1: "old", 2: "old"})
	m.def.Snapshot.Directory = ""
	c := m.start(&options{Writer: writers.Funcs[int, string]{WriteFunc: func(context.Context, int, string) error { return errors.New("down") }}})
	check(t, c.Put(t.Context(), 1, "new"))
	wantError(t, c.Manager().Close(), manager.ErrWriter)
	m.def.Snapshot.Directory = m.dir
	m.wantRestored(&options{Writer: writers.Funcs[int, string]{}}, entries{2: "old"})
}

// Whatever has succeeded while the cache was closing is in the snapshot.
func TestChangesThatRaceWithClosing(t *testing.T) {
	for round := range 10 {
		m := newMachine(t, config.Cache{})
		opts := []*options{nil, tagged()}[round%2] // without tags, a put takes the fast path
		c := m.start(opts)
		check(t, c.PutAll(t.Context(), numbered(0, 2000)))
		changes := []func(key int) (string, error){
			func(key int) (string, error) { return "new", c.Put(t.Context(), key, "new") },
			func(key int) (string, error) { return "", errOf(c.Invalidate(t.Context(), key)) },
			func(key int) (string, error) { return "", c.InvalidateTags(t.Context(), fmt.Sprintf("%04d", key)) },
		}
		var want sync.Map
		var running, started sync.WaitGroup
		for i, change := range changes {
			started.Add(1)
			running.Go(func() {
				started.Done()
				for key := i; key < 2000; key += len(changes) {
					if value, err := change(key); err == nil {
						want.Store(key, value)
					}
				}
			})
		}
		started.Wait()
		check(t, c.Close())
		running.Wait()
		restored := entriesOf(t, m.start(opts))
		for key, value := range want.Range {
			if got := restored[key.(int)]; got != value {
				t.Fatalf("%d is %q, want %q", key, got, value)
			}
		}
	}
}

func TestAReloadChangesTheSnapshot(t *testing.T) {
	m := newMachine(t, config.Cache{})
	m.save(nil, entries{1: "old"})
	m.def.Snapshot = config.Snapshot{}
	c := m.start(nil)
	check(t, c.Put(t.Context(), 2, "b"))
	set := func(dir string) error {
		return c.Admin().Update(t.Context(), func(def *config.Cache) { def.Snapshot = config.Snapshot{Directory: dir} })
	}
	check(t, errors.Join(set(m.dir), set(m.dir+"/.")))
	m.wantNoFile()

	busy := newMachine(t, config.Cache{})
	holder := busy.start(nil)
	wantError(t, set(busy.dir), record.ErrLocked)
	check(t, holder.Close())
	check(t, set(busy.dir))
	m.stop(c)
	m.wantNoFile()

	c = busy.start(nil)
	wantEntries(t, c, entries{2: "b"})
	check(t, set(""))
	busy.wantRestored(nil, nil)
	m.stop(c)
	busy.wantNoFile()
}
