package measure

import (
	"context"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

// statsOf returns statistics in which every count is n.
func statsOf(n int) (s manager.Stats) {
	for _, v := range reflect.ValueOf(&s).Elem().Fields() {
		switch v.Kind() {
		case reflect.Uint64:
			v.SetUint(uint64(n))
		case reflect.Int64:
			v.SetInt(int64(n))
		default:
		}
	}
	s.TierHits, s.LoadLatency.Counts = []uint64{uint64(n), uint64(n)}, []uint64{uint64(n), uint64(n)}
	return s
}

func feed() (read func(provider string, stats manager.Stats) manager.Stats, r *Reader) {
	var next manager.Status
	r = NewReader(func(context.Context) []manager.Status { return []manager.Status{next} })
	return func(provider string, stats manager.Stats) manager.Stats {
		next = manager.Status{Name: "users", Provider: provider, Bound: provider != "", Stats: stats}
		return r.Read(context.Background())[0].Stats
	}, r
}

func TestReader(t *testing.T) {
	read, r := feed()
	for _, step := range []struct {
		what, provider string
		raw, want      int
	}{
		{"the first reading", "native", 5, 5},
		{"growth", "native", 9, 9},
		{"a reset", "native", 2, 11},
		{"growth after it", "native", 3, 12},
		{"another provider", "bigcache", 7, 4},
		{"no change", "bigcache", 7, 4},
		{"the first provider again", "native", 8, 1},
		{"closed", "", 0, 0},
		{"bound anew", "native", 20, 20},
		{"closed again", "", 0, 0},
	} {
		if diff := cmp.Diff(statsOf(step.want), read(step.provider, statsOf(step.raw))); diff != "" {
			t.Errorf("%s: %s", step.what, diff)
		}
	}
	if len(r.series) != 0 {
		t.Error("a closed cache is remembered")
	}
}

func TestADipOfTheNearestTierIsNoReset(t *testing.T) {
	read, _ := feed()
	read("a+b", manager.Stats{Hits: 1000, TierHits: []uint64{902, 98}})
	if got := read("a+b", manager.Stats{Hits: 1000, TierHits: []uint64{900, 100}}).TierHits; !slices.Equal(got, []uint64{902, 100}) {
		t.Errorf("after the dip: %v", got)
	}
	if got := read("a+b", manager.Stats{Hits: 1005, TierHits: []uint64{905, 100}}).TierHits; !slices.Equal(got, []uint64{905, 100}) {
		t.Errorf("after more hits: %v", got)
	}
}

func TestNewTiersDoNotTakeEarlierHits(t *testing.T) {
	read, _ := feed()
	read("b", manager.Stats{Hits: 1000})
	read("a+b", manager.Stats{Hits: 1000, TierHits: []uint64{1000, 0}})
	if got := read("a+b", manager.Stats{Hits: 1005, TierHits: []uint64{1004, 1}}); got.Hits != 5 || !slices.Equal(got.TierHits, []uint64{4, 1}) {
		t.Errorf("%d hits, by tier %v", got.Hits, got.TierHits)
	}
}

func TestAChangeOfTiersLosesNoHits(t *testing.T) {
	read, _ := feed()
	read("b", manager.Stats{Hits: 1000})
	for _, step := range []struct {
		what, provider string
		raw, want      []uint64
	}{
		{"a near tier", "a+b", []uint64{1007, 3}, []uint64{7, 3}},
		{"a third", "a+b+c", []uint64{1008, 5, 4}, []uint64{1, 2, 4}},
		{"two again, and the first takes the third's", "a+b", []uint64{1014, 6}, []uint64{2, 1}},
		{"three again", "a+b+c", []uint64{1011, 6, 9}, []uint64{1, 0, 5}},
		{"bound anew", "a+b+c", []uint64{1, 8, 0}, []uint64{2, 8, 5}},
	} {
		got := read(step.provider, manager.Stats{Hits: Sum(step.raw), TierHits: step.raw})
		if !slices.Equal(got.TierHits, step.want) || got.Hits != Sum(step.want) {
			t.Errorf("%s: %d hits, by tier %v; want %v", step.what, got.Hits, got.TierHits, step.want)
		}
	}
}

func TestEveryStatisticIsExported(t *testing.T) {
	values := func(stats manager.Stats) (all []float64) {
		for _, m := range Metrics {
			v, _ := m.Value(&manager.Status{Bound: true, Definition: config.Cache{MaxEntries: 1}, Bus: new(manager.BusStatus), Journal: new(manager.JournalStatus), Stats: stats})
			all = append(all, v)
		}
		return all
	}
	for field := range reflect.TypeFor[manager.Stats]().Fields() {
		if field.Name == "TierHits" || field.Name == "LoadLatency" {
			continue
		}
		var stats manager.Stats
		reflect.ValueOf(&stats).Elem().FieldByName(field.Name).Set(reflect.ValueOf(1).Convert(field.Type))
		if slices.Equal(values(stats), values(manager.Stats{})) {
			t.Errorf("no metric has %s", field.Name)
		}
	}
}

func TestTheClockOffsetAndWhatIsRememberedAreExportedWhereTheyApply(t *testing.T) {
	resilient := config.Resilience{NotFoundFor: time.Hour}
	for _, test := range []struct {
		def    config.Cache
		offset *time.Duration
		want   map[string]float64
	}{
		{config.Cache{MaxBytes: 100}, nil, map[string]float64{}},
		{config.Cache{MaxBytes: 100}, new(-1500 * time.Millisecond), map[string]float64{"clock_offset_seconds": -1.5}},
		{config.Cache{MaxEntries: 100, Resilience: resilient}, nil, map[string]float64{"remembered_keys": 2}},
		{config.Cache{MaxBytes: 100, Resilience: resilient}, nil, map[string]float64{"remembered_keys": 2, "remembered_size_bytes": 60}},
	} {
		status, got := manager.Status{Bound: true, Definition: test.def, ClockOffset: test.offset, Remembered: 2, RememberedWeight: 60}, map[string]float64{}
		for _, m := range Metrics {
			name := strings.TrimPrefix(m.Prometheus, "larder_cache_")
			if v, ok := m.Value(&status); ok && (strings.HasPrefix(name, "clock_") || strings.HasPrefix(name, "remembered_")) {
				got[name] = v
			}
		}
		if diff := cmp.Diff(test.want, got); diff != "" {
			t.Errorf("%v: %s", test.def.Settings(), diff)
		}
	}
}

func TestEveryMetricIsDocumented(t *testing.T) {
	doc, err := os.ReadFile("../../../docs/operating.md")
	if err != nil {
		t.Fatal(err)
	}
	all := slices.Concat(Metrics, []Metric{LoadDuration})
	for _, m := range TierMetrics {
		all = append(all, m.Metric)
	}
	for _, m := range all {
		for _, name := range []string{strings.TrimPrefix(m.Prometheus, "larder_cache_"), strings.TrimPrefix(m.OTel, "larder.cache.")} {
			if name != "" && !strings.Contains(string(doc), "| `"+name+"` |") {
				t.Errorf("the table of metrics lacks %s", name)
			}
		}
	}
}

func TestFill(t *testing.T) {
	for _, test := range []struct {
		def  config.Cache
		want Fill
	}{
		{config.Cache{MaxEntries: 10}, Fill{Entries, 3, 10}},
		{config.Cache{MaxEntries: config.Off}, Fill{Entries, 3, 0}},
		{config.Cache{MaxEntries: config.Unbounded}, Fill{Entries, 3, -1}},
		{config.Cache{MaxBytes: 100}, Fill{Bytes, 40, 100}},
		{config.Cache{MaxBytes: config.Unbounded}, Fill{Entries, 3, -1}}, // nothing is weighed
		{config.Cache{MaxWeight: 50}, Fill{Weight, 40, 50}},
		{config.Cache{Tiers: []config.Tier{{MaxEntries: 2}, {MaxBytes: 100}}}, Fill{Bytes, 40, 100}},
	} {
		if got := FillOf(&manager.Status{Definition: test.def, Bound: true, Len: 3, Weight: 40}); got != test.want {
			t.Errorf("%v: got %v, want %v", test.def.Settings(), got, test.want)
		}
	}
}
