package journal_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/disk"
	"github.com/larder-cache/larder/writers"
)

func TestACrashLosesNothing(t *testing.T) {
	for name, c := range map[string]struct {
		tweaks []tweak
		want   []string
	}{
		"coalescing":   {nil, []string{"-b", "a=3", "extra=4"}},
		"every change": {[]tweak{everyChange}, []string{"a=1", "b=2", "extra=4", "-b", "a=3"}},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, t.TempDir(), c.tweaks...)
			r.do("done=0")
			r.wantDelivered("done=0")
			r.do("a=1", "b=2", "-b", "a=3", "extra=4")

			r = start(t, start(t, r.crash(), c.tweaks...).crash(), c.tweaks...)
			got, err := r.GetAll(t.Context(), []string{"a", "b", "c"})
			if want := map[string]string{"a": "3", "c": "old"}; err != nil || !maps.Equal(got, want) {
				t.Errorf("GetAll = %v, %v; want %v", got, err, want)
			}
			r.wantValue("extra", "4")
			r.wantDelivered(c.want...)
			start(t, r.crash()).wantDelivered()
		})
	}
}

func TestARestoredQueueCanBeOverItsBound(t *testing.T) {
	r := start(t, t.TempDir())
	r.do("a=1", "b=2", "c=3")
	r = start(t, r.crash(), writing(func(w *config.Writer) { w.QueueSize = 1 }))
	r.do("d=4")
	r.wantDelivered("a=1", "b=2", "c=3", "d=4")
}

func TestWritersShareAnFsync(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, t.TempDir())
		before, release := r.disk.Calls(record.OpSync), r.holdSyncs()
		puts := []chan error{later(func() error { return r.Put(t.Context(), "first", "1") })}
		synctest.Wait()
		many := map[string]string{}
		for i := range 64 {
			many["all"+strconv.Itoa(i)] = "1"
			puts = append(puts, later(func() error { return r.Put(t.Context(), strconv.Itoa(i), "1") }))
		}
		puts = append(puts, later(func() error { return r.PutAll(t.Context(), many) }))
		synctest.Wait()

		// Nothing shows before it is on disk, and the queue is free meanwhile.
		for _, done := range puts {
			if len(done) > 0 || r.Stats().QueuedWrites > 0 {
				t.Fatal("a put has gone on before its fsync")
			}
		}
		if _, ok, _ := r.Peek(t.Context(), "first"); ok {
			t.Error("a value is served before its fsync")
		}
		r.wantValue("other", "old")
		r.wantDelivered()

		release()
		for _, done := range puts {
			check(t, <-done)
		}
		if n := r.disk.Calls(record.OpSync) - before; n != 2 || len(listed(t, r.dir, waiting)) != 129 {
			t.Errorf("%d fsyncs for %d changes, want 2 for 129", n, len(listed(t, r.dir, waiting)))
		}
	})
}

func TestChangesOnTheirWayCountTowardsTheBound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, t.TempDir(), writing(func(w *config.Writer) { w.QueueSize, w.MaxAttempts = 2, config.Unbounded }))
		r.source.refuse(everything)
		release := r.holdSyncs()
		var puts []chan error
		for _, key := range []string{"a", "b", "c"} {
			puts = append(puts, later(func() error { return r.Put(t.Context(), key, "1") }))
			synctest.Wait()
		}
		release()
		synctest.Wait()
		if wantListed(t, r.dir, waiting, "a=1", "b=1"); len(puts[2]) > 0 {
			t.Error("a put has not waited for room")
		}
		r.source.refuse(nil)
		check(t, <-puts[2])
		r.wantDelivered("a=1", "b=1", "c=1")
	})
}

func TestACallerWhoLeavesChangesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, t.TempDir())
		r.do("a=1")
		release := r.holdSyncs()
		for _, key := range []string{"a", "b"} { // the first is being written, and the second waits for that
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			wantError(t, r.Put(ctx, key, "2"), context.DeadlineExceeded)
			wantError(t, r.Put(ctx, key, "3"), context.DeadlineExceeded)
			cancel()
		}
		release()
		synctest.Wait()
		r.wantValue("a", "1")
		r.wantValue("b", "old")
		start(t, r.crash()).wantDelivered("a=1")
		r.wantDelivered("a=1")
	})
}

// A picky codec refuses the value "bad", and ends the goroutine at "exit".
type picky struct{}

func (picky) Decode(data []byte) (string, error) { return string(data), nil }

func (picky) Append(dst []byte, value string) ([]byte, error) {
	switch value {
	case "bad":
		panic("bad value")
	case "exit":
		runtime.Goexit()
	}
	return append(dst, value...), nil
}

func TestAValueThatDoesNotEncodeChangesNothing(t *testing.T) {
	r := start(t, t.TempDir(), func(def *config.Cache, opts *options, _ *[]manager.Option) {
		def.Writer.QueueSize, opts.Codec = 1, picky{}
	})
	if err := r.Put(t.Context(), "a", "bad"); !errors.Is(err, manager.ErrCodec) || errors.Is(err, manager.ErrWriter) {
		t.Errorf("got %v", err)
	}
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		_ = r.Put(t.Context(), "a", "exit") // it does not return
	}()
	<-exited
	r.wantValue("a", "old")
	r.do("b=1") // so the room has been given back
	r.wantDelivered("b=1")
}

func TestTypesWithoutAnEncodingAreRefused(t *testing.T) {
	def := definition(t.TempDir())
	for mention, err := range map[string]error{
		"a journal stores encoded keys":   errOf(manager.NewCache(def, &manager.Options[*int, int]{Writer: writers.Funcs[*int, int]{}})),
		"a journal stores encoded values": errOf(manager.NewCache(def, &manager.Options[int, func()]{Writer: writers.Funcs[int, func()]{}})),
	} {
		if wantError(t, err, manager.ErrCodec); !strings.Contains(err.Error(), mention) {
			t.Errorf("%v does not say %q", err, mention)
		}
	}
}

func TestCloseLeavesWhatItCouldNotWrite(t *testing.T) {
	for name, attempts := range map[string]int{"out of attempts": 2, "out of time": config.Unbounded} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := start(t, t.TempDir(), everyChange, func(def *config.Cache, opts *options, _ *[]manager.Option) {
					def.Writer.MaxAttempts = attempts
					opts.OnWriteFailure = func(op writers.Op[string, string], _ error) { t.Errorf("%v was given up", op) }
				})
				r.do("a=1", "b=1", "a=2")
				r.source.refuse(func(change string) bool { return change == "a=1" })
				err := r.Close()
				unwritten, _ := errors.AsType[*writers.UnwrittenError[string, string]](err)
				if unwritten == nil || fmt.Sprint(unwritten.Ops) != "[{a 1 false} {a 2 false}]" || !strings.Contains(err.Error(), "next run") {
					t.Fatalf("Close returned %v", err)
				}
				r.wantDelivered("b=1")

				r = start(t, r.dir, everyChange)
				check(t, r.Close())
				r.wantDelivered("a=1", "a=2")
				if _, err := os.Stat(fileIn(r.dir)); err == nil {
					t.Error("an empty journal is left")
				}
			})
		})
	}
}

// While one queue drains, the writer of another can still use its cache.
func TestAKeyThatIsLeftStaysInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, t.TempDir(), everyChange)
		r.do("a=1")
		r.source.refuse(func(change string) bool { return change == "a=1" })
		feed := func(ctx context.Context, key, value string) error {
			time.Sleep(time.Second) // until the other queue has used up its attempts
			check(t, errOf(r.Invalidate(ctx, key)))
			r.wantValue(key, "1")
			return r.Put(ctx, key, value)
		}
		feeder, err := manager.CreateCache(r.Manager(), "feeder", definition(r.dir), &options{Writer: writers.Funcs[string, string]{WriteFunc: feed}})
		check(t, err)
		check(t, feeder.Put(t.Context(), "a", "2"))
		wantError(t, r.Close(), errDown)
		r.wantDelivered()
		start(t, r.dir, everyChange).wantDelivered("a=1", "a=2")
	})
}

func TestAPutThatCloseOvertakesIsNotDelivered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, t.TempDir())
		release := r.holdSyncs()
		put := later(func() error { return r.Put(t.Context(), "a", "1") })
		synctest.Wait()
		closed := later(r.Close)
		synctest.Wait()
		release()
		wantError(t, <-put, manager.ErrClosed)
		check(t, <-closed)
		r.wantDelivered()
		start(t, r.dir).wantDelivered()
	})
}

func TestCloseLeavesADiskThatHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, t.TempDir())
		r.do("a=1")
		release := r.holdSyncs()
		wantError(t, r.Close(), context.Canceled, manager.ErrWriter)
		release()
		synctest.Wait()
		start(t, r.dir).wantDelivered()
	})
}

func TestDestroyAndReloadKeepTheJournal(t *testing.T) {
	r := start(t, t.TempDir())
	r.do("a=1")
	for _, dir := range []string{"", t.TempDir()} {
		wantError(t, r.Admin().Update(t.Context(), func(def *config.Cache) { def.Writer.Journal = dir }), manager.ErrInvalid)
	}
	check(t, r.Admin().Update(t.Context(), func(def *config.Cache) { def.MaxEntries = 5 }))
	r.do("b=2")
	r.source.refuse(everything)
	wantError(t, r.Manager().Destroy(t.Context(), r.Name()), errDown)
	start(t, r.dir).wantDelivered("a=1", "b=2")
}

func TestAChangeThatIsGivenUpLeavesTheJournal(t *testing.T) {
	for _, reported := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			var r *run
			r = start(t, t.TempDir(), func(_ *config.Cache, opts *options, _ *[]manager.Option) {
				if reported { // until which a crash must not lose it
					opts.OnWriteFailure = func(writers.Op[string, string], error) { wantListed(t, r.dir, waiting, "a=1") }
				}
			})
			r.do("a=1")
			r.source.refuse(everything)
			wantError(t, r.Admin().Flush(t.Context()), errDown)
			synctest.Wait()
			r.wantValue("a", "old")
			wantListed(t, r.dir, waiting)
			if reported {
				wantListed(t, r.dir, setAside)
			} else if wantListed(t, r.dir, setAside, "a=1"); r.Stats().JournalSetAside != 1 {
				t.Errorf("the statistics are %+v", r.Stats())
			}
		})
	}
}

func TestWhatIsSetAsideIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, t.TempDir())
		earlier := strings.TrimSuffix(fileIn(r.dir), "journal") + "7.aside"
		check(t, errors.Join(os.WriteFile(earlier, nil, 0o600), os.Truncate(earlier, 64<<20)))
		r.source.refuse(everything)
		giveUp := func(change string) {
			r.do(change)
			wantError(t, r.Admin().Flush(t.Context()), errDown)
			synctest.Wait()
		}
		giveUp("a=1")
		r.wantLog("64 MiB set aside already")
		check(t, os.Remove(earlier))
		giveUp("b=2")
		giveUp("c=3")
		wantListed(t, r.dir, setAside, "b=2", "c=3")
	})
}

// A crash can come between the journal and a store that outlives the process.
func TestAStoreThatHasMissedAChangeDropsItsValue(t *testing.T) {
	for _, away := range []bool{false, true} {
		server, clock := new(memshared.Server), expiry.NewManualClock()
		on := func(server *memshared.Server) tweak {
			return func(def *config.Cache, opts *options, with *[]manager.Option) {
				def.Provider, opts.Loader = "shared", nil
				*with = append(*with, manager.WithProvider("shared", server), manager.WithClock(clock))
			}
		}
		other := start(t, t.TempDir(), on(server))
		other.do("missed=0", "removed=0")
		clock.Advance(time.Second)
		crashed := start(t, t.TempDir(), on(new(memshared.Server)))
		crashed.do("missed=1", "-removed", "stored=1", "overwritten=1")
		other.do("stored=1")
		clock.Advance(time.Second)
		other.do("overwritten=2")

		server.SetDown(away)
		r := start(t, crashed.crash(), on(server))
		server.SetDown(false)
		for key, want := range map[string]string{"missed": "", "removed": "", "stored": "1", "overwritten": "2"} {
			r.wantValue(key, want)
		}
	}
}

func TestADiskStoreKeepsOnlyTheValuesThatTheJournalHas(t *testing.T) {
	provider, err := disk.Provider{}.Configure(&disk.Options{Directory: t.TempDir()})
	check(t, err)
	onDisk := func(def *config.Cache, opts *options, with *[]manager.Option) {
		def.Provider, opts.Loader, *with = "ssd", nil, append(*with, manager.WithProvider("ssd", provider))
	}
	before := start(t, t.TempDir(), onDisk)
	before.do("missed=0", "removed=0", "stored=1", "other=0")
	check(t, before.Close())
	crashed := start(t, t.TempDir())
	crashed.do("missed=1", "-removed", "stored=0", "stored=1")

	r := start(t, crashed.crash(), onDisk)
	for key, want := range map[string]string{"missed": "", "removed": "", "stored": "1", "other": "0"} {
		r.wantValue(key, want)
	}
}
