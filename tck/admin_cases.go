package tck

import (
	"bytes"
	"context"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/spi"
)

// adminCases check statistics, definitions and named components.
func adminCases(s *suite) []testCase {
	reshaping := always
	if s.objects() { // whose entries move to a new store when they need other fields
		reshaping = listing
	}
	return []testCase{
		{"admin/statistics", always, "Statistics lose no count under concurrency, and can be reset and switched at run time.", func(t *trial) {
			f := t.fixture(setup{})
			t.parallel(4, func(w int) {
				for range 25 {
					f.get(key(w))
					f.put(key(w), "v")
					for range 3 {
						f.get(key(w))
					}
					f.remove(key(w))
				}
			})
			s := f.Stats()
			equal(t, "hits, misses, puts and removals", []uint64{s.Hits, s.Misses, s.Puts, s.Removals}, []uint64{300, 100, 100, 100})
			equal(t, "the hit ratio", s.HitRatio(), 0.75)
			f.forget()
			f.update(func(def *config.Cache) { def.NoStatistics = true })
			f.put("k", "v")
			f.gets("k", "v")
			f.counted("")
			f.update(func(def *config.Cache) { def.NoStatistics = false })
			f.gets("k", "v")
			f.counted("hit")
		}},
		{"admin/timings", always, "Load time is always measured, and get, put and remove times where they are asked for.", timings},
		{"admin/change-lifetimes", always, "A new lifetime applies to later writes. A change that is refused changes nothing.", func(t *trial) {
			f := t.fixture(setup{})
			f.put("eternal", "v")
			for _, d := range []time.Duration{life, 3 * life} {
				f.update(func(def *config.Cache) { def.Expiry.AfterWrite = d })
				t.refused("refresh without a loader", f.Admin().Update(t.ctx, func(def *config.Cache) {
					def.Expiry.AfterWrite, def.RefreshAfter = 9*life, life
				}), "loader")
				equal(t, "the effective lifetime", f.Admin().Definition().Expiry.AfterWrite, d)
				f.put("k", "v")
				f.lives("k", d)
			}
			f.holds(map[string]string{"eternal": "v"})
		}},
		{"admin/deadlines-outlast-new-settings", reshaping, "Reads do not move a deadline that was fixed under earlier settings.", deadlinesOutlastSettings},
		{"admin/hits-do-not-wait", always, "A hit that shortens a lifetime does not wait for a processor of its key.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{Expiry: config.Expiry{AfterAccess: 2 * life}}})
			f.put("k", "v")
			f.update(func(def *config.Cache) { def.Expiry.AfterAccess = life })
			reader, g := f, t.gate()
			if t.shared() {
				reader = f.peer()
				reader.update(func(def *config.Cache) { def.Expiry.AfterAccess = life })
			}
			wait := t.start(1, func(int) { f.mutate("k", func(*mutable) { g.pass() }) })
			g.await()
			t.parallel(1, func(int) { f.gets("k", "v"); reader.gets("k", "v") })
			g.open()
			wait()
		}},
		{"admin/unwrap", always, "Unwrap reaches the backend's own object, or else the store.", func(t *trial) {
			f := t.fixture(setup{})
			got := f.Admin().Unwrap()
			_, isStore := got.(spi.Store)
			t.check(got != nil && (t.unwrapper || isStore), "Unwrap returned %T", got)
		}},
		{"admin/declared-in-yaml", always, "A definition written out as YAML loads back equal, and the cache that it declares runs.", declaredInYAML},
		{"admin/spec", limits, "A Guava or Caffeine spec string defines a cache.", func(t *trial) {
			f := t.fixture(setup{Cache: must(config.ParseSpec("initialCapacity=4, maximumSize=10,expireAfterWrite=1h,recordStats"))})
			f.put("k", "v")
			f.lives("k", life)
			f.fill(50)
			f.cleanUp()
			t.check(f.len() <= 10, "Len is %d under maximumSize=10", f.len())
			t.refused("a repeated setting", errorOf(config.ParseSpec("maximumSize=1,maximumSize=2")), "maximumSize")
		}},
		{"admin/named-components", always, "A loader, writer, listener and expiry policy can be chosen by name.", namedComponents},
		{"admin/named-weigher", limits, "A weigher can be chosen by name.", func(t *trial) {
			f := t.fixture(setup{Cache: config.Cache{MaxWeight: 3, Weigher: "x"}, named: []manager.Option{manager.WithNamedWeigher("x", countX)}})
			f.put("k", "xxx")
			f.tooLarge(f.Put(t.ctx, "k", "xxxx"))
		}},
		{"admin/refusals", always, "A combination that cannot work is refused when the cache is built, with the reason.", func(t *trial) {
			ints := []manager.Option{manager.WithNamedExpiry("ints", expiry.Eternal[int, int]())}
			for _, refusal := range []struct {
				setup
				words []string
			}{
				{setup{Cache: config.Cache{RefreshAfter: life}}, []string{"refreshAfter", "loader"}},
				{setup{Cache: config.Cache{LoadBatch: config.LoadBatch{Size: 10}}, with: loader}, []string{"loadBatch"}},
				{setup{Cache: config.Cache{Writer: config.Writer{Mode: config.WriteBehind}}}, []string{"writer"}},
				{setup{Cache: config.Cache{MaxEntries: 1, MaxWeight: 1}, opts: options{Weigher: countX}}, []string{"maxEntries", "maxWeight"}},
				{setup{Cache: config.Cache{Loader: "unheard-of"}}, []string{"unheard-of"}},
				{setup{Cache: config.Cache{Expiry: config.Expiry{Policy: "ints"}}, named: ints}, []string{"ints", "string"}},
			} {
				f, err := t.tryFixture(refusal.setup)
				t.refused("a wrong "+refusal.words[0], err, refusal.words...)
				equal(t, "the number of stores left open", f.guard.open.Load(), 0)
			}
		}},
	}
}

func timings(t *trial) {
	for _, asked := range []bool{false, true} {
		f := t.fixture(setup{Cache: config.Cache{Timings: asked, LoadTimeout: config.Unbounded}, with: loader})
		slow := func() { t.clock.Advance(time.Second); time.Sleep(time.Microsecond) }
		f.src.on(func(context.Context, string) error { slow(); return nil })
		f.guard.intercept(func(point) error { slow(); return nil })
		// Where the real clock is coarse, one call can take no time.
		t.eventually("times to add up", func() bool {
			f.put("k", "v")
			f.gets("k", "v")
			f.remove("k")
			f.gets("k", "")
			s := f.Stats()
			t.check(asked || s.GetTime+s.PutTime+s.RemoveTime == 0, "operations were timed unasked: %+v", s)
			return s.LoadTime > 0 && (!asked || s.GetTime > 0 && s.PutTime > 0 && s.RemoveTime > 0)
		})
	}
}

func declaredInYAML(t *trial) {
	name := t.cacheName()
	providers := config.WithProviders(map[string]spi.Provider{providerName: t.newGuard()})
	want := must(config.Config{Caches: map[string]config.Cache{name: t.place(afterWrite(life))}}.Resolve(providers))
	got := must(config.Read(bytes.NewReader(must(config.Marshal(want))), "caches.yaml", providers))
	equal(t, "the definition that was loaded back", got.Caches[name], want.Caches[name])

	f := &fixture{node: t.openNode(func(opts ...manager.Option) (*manager.Manager, error) { return manager.New(got, opts...) })}
	f.cache = must(manager.GetCache[string, string](f.m, name, nil))
	equal(t, "the effective definition", f.Admin().Definition(), want.Caches[name])
	f.put("k", "v")
	f.lives("k", life)
}

func namedComponents(t *trial) {
	src := &source{t: t, rows: map[string]string{"k": "row"}}
	var audit journal[string]
	f := t.fixture(setup{
		Cache: config.Cache{Loader: "db", Writer: config.Writer{Name: "db"}, Listeners: []string{"audit"}, Expiry: config.Expiry{Policy: "hourly"}},
		src:   src,
		named: []manager.Option{
			manager.WithNamedLoader[string, string]("db", src),
			manager.WithNamedWriter[string, string]("db", src),
			manager.WithNamedExpiry("hourly", expiry.Created[string, string](life)),
			manager.WithNamedListener("audit", func(_ context.Context, e listeners.Event[any, any]) error {
				audit.add(e.Type.String() + " " + e.Key.(string))
				return nil
			}, nil),
		},
	})
	f.gets("k", "row")
	f.put("k", "v")
	f.called("load k", "write k=v")
	t.same("the named listener's events", audit.take(), "Created k", "Updated k")
	f.lives("k", life)
}

func deadlinesOutlastSettings(t *trial) {
	sliding := manager.WithNamedExpiry("sliding", expiry.Touched[string, string](life))
	for _, edit := range []func(*config.Cache){
		func(def *config.Cache) { def.Expiry = config.Expiry{AfterAccess: life} },
		func(def *config.Cache) { def.Expiry = config.Expiry{Policy: "sliding"} },
	} {
		f := t.fixture(setup{Cache: config.Cache{Expiry: config.Expiry{AfterCreate: life}}, named: []manager.Option{sliding}})
		f.put("created", "v")
		t.ok(f.PutWithTTL(t.ctx, "timed", "v", life))
		f.update(edit)
		f.put("new", "v")

		t.clock.Advance(life / 2)
		for _, key := range []string{"created", "timed", "new"} {
			f.gets(key, "v")
		}
		t.clock.Advance(life / 2)
		f.holds(map[string]string{"new": "v"})
	}

	// Beside afterAccess, an entry keeps the afterWrite that it was written under.
	f := t.fixture(setup{Cache: config.Cache{Expiry: config.Expiry{AfterWrite: life, AfterAccess: 4 * life}}})
	f.put("bounded", "v")
	f.update(func(def *config.Cache) { def.Expiry.AfterWrite = 0 })
	f.put("idle", "v")
	f.gets("bounded", "v")
	t.clock.Advance(2 * life)
	f.update(func(def *config.Cache) { def.Expiry.AfterWrite = life })
	f.gets("idle", "v")
	f.holds(map[string]string{"idle": "v"})
}
