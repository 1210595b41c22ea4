package status

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	_ "github.com/larder-cache/larder/providers/redis"
)

func serve(h http.Handler, method, target, accept string) *httptest.ResponseRecorder {
	w, r := httptest.NewRecorder(), httptest.NewRequest(method, target, nil)
	r.Header.Set("Accept", accept)
	h.ServeHTTP(w, r)
	return w
}

func fetch(t *testing.T, h http.Handler, query string) (r report) {
	t.Helper()
	check(t, json.Unmarshal(serve(h, "GET", "/?format=json&"+query, "").Body.Bytes(), &r))
	return r
}

func TestRequests(t *testing.T) {
	h := stillHandler(t, newManager(t, parse(t, "caches: {users: }")), nil)
	for _, test := range []struct {
		method, target, accept string
		status                 int
		kind                   string
	}{
		{"GET", "/", "", 200, "text/html"},
		{"GET", "/any/prefix", "text/html,application/xml;q=0.9,*/*;q=0.8", 200, "text/html"},
		{"GET", "/any/prefix/?format=json", "text/html", 200, "application/json"},
		{"GET", "/", "application/json, */*", 200, "application/json"},
		{"GET", "/", "text/html;q=0.5, application/json", 200, "application/json"},
		{"GET", "/", "application/json;q=0", 200, "text/html"},
		{"GET", "/", ";;,=", 200, "text/html"},
		{"HEAD", "/", "", 200, "text/html"},
		{"GET", "/?format=xml", "", 400, "text/plain"},
		{"POST", "/", "", 405, "text/plain"},
		{"DELETE", "/?cache=users", "", 405, "text/plain"},
	} {
		w := serve(h, test.method, test.target, test.accept)
		if kind := w.Header().Get("Content-Type"); w.Code != test.status || !strings.HasPrefix(kind, test.kind) {
			t.Errorf("%v: got %d %s", test, w.Code, kind)
		}
		if (w.Body.Len() == 0) != (test.method == "HEAD") {
			t.Errorf("%v: the body has %d bytes", test, w.Body.Len())
		}
		if policy := w.Header().Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
			t.Errorf("%v: the policy is %q", test, policy)
		}
	}
}

func TestBadArguments(t *testing.T) {
	m := newManager(t, config.Config{})
	if _, err := NewHandler(nil, nil); !errors.Is(err, manager.ErrInvalid) {
		t.Errorf("a nil manager: %v", err)
	}
	for _, interval := range []time.Duration{-time.Second, 5} {
		if _, err := NewHandler(m, &Options{Interval: interval}); !errors.Is(err, manager.ErrInvalid) {
			t.Errorf("an interval of %v: %v", interval, err)
		}
	}
}

func TestClosedManager(t *testing.T) {
	m := newManager(t, parse(t, "caches: {users: }"))
	bind(t, m, "users", nil)
	h := stillHandler(t, m, nil)
	check(t, m.Close())
	if body := serve(h, "GET", "/?format=json", "").Body.String(); !strings.Contains(body, `"caches":[]`) {
		t.Errorf("got %s", body)
	}
}

func TestReport(t *testing.T) {
	m := newManager(t, parse(t, "caches: {Users: {maxEntries: 8}, idle: {maxBytes: 1MiB}, quiet: {statistics: off, maxEntries: unbounded}}"))
	users := bind(t, m, "users", nil)
	bind(t, m, "quiet", nil)
	check(t, users.Put(t.Context(), 1, "one"))
	lookUp(t, users, 3, 1)

	want := []cacheReport{
		{Name: "Users", Provider: "native", InUse: true, KeyType: "int", ValueType: "string", Entries: known(1), Fill: fillReport{"entries", known(1), known(8)},
			Stats: &statsReport{Hits: 3, Misses: 1, HitRatio: 0.75, Puts: 1}},
		{Name: "idle", Provider: "native", Fill: fillReport{"bytes", nil, known(1 << 20)}},
		{Name: "quiet", Provider: "native", InUse: true, KeyType: "int", ValueType: "string", Entries: known(0), Fill: fillReport{"entries", known(0), nil}},
	}
	for i, s := range m.Status(t.Context()) {
		for _, item := range s.Definition.Settings() {
			want[i].Settings = append(want[i].Settings, setting(item))
		}
	}
	h := stillHandler(t, m, nil)
	if diff := cmp.Diff(want, fetch(t, h, "").Caches); diff != "" {
		t.Error(diff)
	}
	if diff := cmp.Diff(want[:2], fetch(t, h, "cache=IDLE&cache=users&cache=absent").Caches); diff != "" {
		t.Error(diff)
	}
}

func TestEveryCountIsReported(t *testing.T) {
	for field := range reflect.TypeFor[manager.Stats]().Fields() {
		if field.Type.Kind() != reflect.Uint64 {
			continue
		}
		var s manager.Status
		reflect.ValueOf(&s.Stats).Elem().FieldByName(field.Name).SetUint(7)
		if got := reflect.ValueOf(*reportStats(&s)).FieldByName(field.Name); !got.IsValid() || got.Uint() != 7 {
			t.Errorf("%s is reported as %v", field.Name, got)
		}
	}
}

func TestNoKeysValuesOrSecrets(t *testing.T) {
	// The Redis cache is never bound, so nothing connects.
	m := newManager(t, parse(t, `
providers: {shared: {type: redis, addresses: ["private-host.invalid:6379"], username: private-user, password: private-password}}
caches: {sessions: {provider: shared}, users: {resilience: {retryAfter: 1m}}}`))
	users, err := manager.GetCache(m, "users", &manager.Options[string, string]{
		Loader: manager.LoaderFunc[string, string](func(_ context.Context, key string) (string, error) {
			return "", fmt.Errorf("private-error for %s", key)
		}),
	})
	check(t, err)
	check(t, users.Put(t.Context(), "private-key", "private-value"))
	if _, _, err := users.Get(t.Context(), "private-other"); err == nil {
		t.Fatal("the load did not fail")
	}
	for _, format := range []string{"html", "json"} {
		body := serve(stillHandler(t, m, nil), "GET", "/?format="+format, "").Body.String()
		if strings.Contains(body, "private-") || !strings.Contains(body, `"loadFailures":1`) {
			t.Errorf("the %s is %s", format, body)
		}
	}
}

func TestNamesAreEscaped(t *testing.T) {
	for _, name := range oddNames {
		h := stillHandler(t, newManager(t, config.Config{Caches: map[string]config.Cache{name: {}}}), &Options{Title: name})
		body := serve(h, "GET", "/", "").Body.String()
		if got, want := strings.Count(body, "<"), strings.Count(string(page().with(nil)), "<"); got != want {
			t.Errorf("%q adds %d tags to the page", name, got-want)
		}
		if got := fetch(t, h, "cache="+url.QueryEscape(name)).Caches; len(got) != 1 || got[0].Name != name {
			t.Errorf("%q is reported as %v", name, got)
		}
	}
}

// lookUp reads the key 1, which must be present, and the key 2, which must not.
func lookUp(t testing.TB, c *manager.Cache[int, string], hits, misses int) {
	t.Helper()
	for key, n := range map[int]int{1: hits, 2: misses} {
		for range n {
			_, _, err := c.Get(t.Context(), key)
			check(t, err)
		}
	}
}

func TestHistory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newManager(t, parse(t, "caches: {users: }"))
		users := bind(t, m, "users", nil)
		check(t, users.Put(t.Context(), 1, "one"))
		lookUp(t, users, 50, 50) // before the handler, so in no interval

		h, err := NewHandler(m, &Options{Interval: time.Second})
		check(t, err)
		pass := func(intervals int) {
			time.Sleep(time.Duration(intervals) * time.Second)
			synctest.Wait()
		}
		expect := func(times int, want *historyReport) {
			t.Helper()
			r := fetch(t, h, "")
			if diff := cmp.Diff(want, r.Caches[0].History); diff != "" || len(r.SampleTimes) != times {
				t.Errorf("%d times, want %d\n%s", len(r.SampleTimes), times, diff)
			}
		}

		pass(2)
		expect(3, nil)
		lookUp(t, users, 3, 1)
		pass(2)
		users.Admin().ResetStats()
		lookUp(t, users, 2, 2)
		pass(1)
		expect(6, &historyReport{[]uint64{3, 0, 2}, []uint64{1, 0, 2}, []uint64{0, 0, 0}})

		pass(maxSamples - 1)
		first := func(n uint64) []uint64 { return append([]uint64{n}, make([]uint64, maxSamples-1)...) }
		expect(maxSamples+1, &historyReport{first(2), first(2), first(0)})
		pass(1)
		expect(maxSamples+1, nil)

		check(t, m.Destroy(t.Context(), "users"))
		pass(1)
		check(t, h.Close())
		check(t, h.Close())
		if len(h.history.tracks) != 0 {
			t.Error("the history of a destroyed cache is kept")
		}
	})
}

// BenchmarkThousandCaches has a full history for every cache.
func BenchmarkThousandCaches(b *testing.B) {
	cfg := config.Config{Caches: map[string]config.Cache{}}
	for i := range 1000 {
		cfg.Caches[fmt.Sprint("tenant-", i)] = config.Cache{}
	}
	m := newManager(b, cfg)
	h := stillHandler(b, m, nil)
	for range maxSamples {
		for _, name := range m.Names() {
			lookUp(b, bind(b, m, name, nil), 0, 1)
		}
		h.history.record(time.Now(), m.Status(b.Context()))
	}

	b.Run("json", func(b *testing.B) {
		var size int
		for b.Loop() {
			size = serve(h, "GET", "/?format=json", "").Body.Len()
		}
		b.ReportMetric(float64(size), "bytes/response")
	})
	b.Run("sample", func(b *testing.B) {
		for b.Loop() {
			h.history.record(time.Now(), m.Status(b.Context()))
		}
	})
}
