package config_test

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/spi"
)

// numbered repeats format with the numbers below n.
func numbered(n int, format string) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}

// longList returns the longest list that a file can have, in a form that all formats read.
func longList(nameLength int) string {
	random := rand.New(rand.NewPCG(1, 2))
	names := make([]string, 256)
	for i := range names {
		names[i] = fmt.Sprintf(`"l%0*d"`, nameLength-1, random.Uint32())
	}
	return "[" + strings.Join(names, ",") + "]"
}

func allocatedBy(fn func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	fn()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestFilesThatMultiplyAreRefusedCheaply(t *testing.T) {
	const (
		inherited = "caches: with all that they inherit, ...limit of 5000000 values"
		marks     = "limit of 600000 commas"
	)
	list, long := longList(100), strings.Repeat("x", 100_000)
	for name, test := range map[string]struct{ text, want string }{
		"defaults.yaml": {"defaults: {listeners: " + list + "}\ncaches:\n" + numbered(49_000, " c%d:\n"), inherited},
		"defaults.json": {`{"defaults": {"listeners": ` + list + `}, "caches": {` + numbered(9000, `"c%d": {},`) + `"c": {}}}`, inherited},
		"defaults.toml": {"defaults.listeners = " + list + "\n" + numbered(9000, "[caches.c%d]\n"), inherited},
		"template.yaml": {"templates: {t: {loader: " + long + "}}\ncaches:\n" + numbered(9000, " c%d: {template: t}\n"), inherited},
		"variable.yaml": {"defaults: {loader: '${LONG}'}\ncaches:\n" + numbered(9000, " c%d:\n"), inherited},
		"templates.yaml": {"defaults: {listeners: " + list + "}\ntemplates:\n" + numbered(9000, " t%d:\n"),
			"templates: with all that they inherit, ...limit of 300000 values"},
		"one value.yaml":   {"caches: {a: {loader: '" + strings.Repeat("${LONG}", 9000) + "'}}", "limit of 16 MiB"},
		"many values.yaml": {"providers:\n" + numbered(9000, " p%d: {type: disk, path: '${LONG}'}\n"), "limit of 16 MiB"},
		"one provider.yaml": {"x-a: &a " + long + "\nproviders: {remote: {labels: {" + numbered(200, "k%d: *a,") + "}}}",
			"providers.remote: has more than the limit of 200000 values"},
		"flow map.yaml":    {"caches: {" + strings.Repeat("a,", 2_000_000) + "}", marks},
		"block list.yaml":  {"caches:\n" + strings.Repeat("-\n", 2_000_000), marks},
		"comments.yaml":    {"caches:\n" + strings.Repeat("#\n #\n", 800_000), marks},
		"list.toml":        {"caches = [" + strings.Repeat("0,", 2_000_000) + "]", marks},
		"dotted keys.toml": {numbered(40_000, "k%d"+strings.Repeat(".a", 45)+"=1\n"), marks},
	} {
		t.Run(name, func(t *testing.T) {
			var err error
			if n := allocatedBy(func() { _, err = readAs(name, test.text, "LONG="+long) }); n > 300<<20 {
				t.Errorf("%d bytes take %d MiB", len(test.text), n>>20)
			}
			wantProblems(t, err, name+":..."+test.want)
		})
	}
}

func TestLargeFilesOfRealSettingsLoad(t *testing.T) {
	// Nearly 4 MiB, in as many marks as real settings have. Only its parsing is wanted.
	dense := "caches: {}\nx-caches:\n" + numbered(50_000, " c%d: {template: t, maxEntries: 9, expiry: {afterWrite: 1m, jitter: 1s}}\n")
	ruled := "caches: {}\n" + strings.Repeat("# "+strings.Repeat("-", 78)+"\n"+strings.Repeat("#", 80)+"\n", 20_000)
	for _, text := range []string{dense, ruled} {
		if _, err := readAs("f.yaml", text); err != nil {
			t.Error(err)
		}
	}
}

// A heapWatcher notes the live heap while the last of a number of caches is resolved.
type heapWatcher struct {
	fake
	left int
	heap uint64
}

func (w *heapWatcher) Traits() spi.Traits {
	if w.left--; w.left == 0 {
		w.heap = liveHeap()
	}
	return w.traits
}

func liveHeap() uint64 {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return m.HeapAlloc
}

func TestOriginsOfInheritedValuesAreNotKept(t *testing.T) {
	const caches = 500
	text := "defaults: {provider: watched, listeners: " + longList(20) + "}\ncaches:\n" + numbered(caches, " c%d:\n")
	w, before := &heapWatcher{left: caches}, liveHeap()
	_, err := config.Read(strings.NewReader(text), "f.yaml", env(), config.WithProviders(map[string]spi.Provider{"watched": w}))
	if err != nil || w.heap == 0 {
		t.Fatalf("the heap was not measured: %v", err)
	}
	// Each cache owns its list, which takes 4 KiB.
	if w.heap > before+caches*10<<10 {
		t.Errorf("a cache takes %d bytes", (w.heap-before)/caches)
	}
}

func TestHintsDoNotMultiply(t *testing.T) {
	longNames := "providers:\n" + numbered(20, " ? p%d"+strings.Repeat("x", 10_000)+"\n : {type: bytes}\n")
	if _, err := readAs("f.yaml", longNames+"caches: {a: {provider: zz}}"); err == nil || len(err.Error()) > 4000 {
		t.Errorf("the error takes %d bytes", len(fmt.Sprint(err)))
	}

	for name, file := range map[string]func(n int) string{
		"unknown provider": func(n int) string {
			return "defaults: {provider: zz}\nproviders:\n" + numbered(n, " p%d: {type: bytes}\n") + "caches:\n" + numbered(n, " c%d:\n")
		},
		"type without an entry": func(n int) string {
			return "defaults: {provider: remote}\nproviders:\n" + numbered(n, " p%d: {type: remote}\n") + "caches:\n" + numbered(n, " c%d:\n")
		},
		"unknown template": func(n int) string {
			return "x-a: &a {template: zz}\ntemplates:\n" + numbered(n, " t%d:\n") + "caches:\n" + numbered(n, " c%d: *a\n")
		},
	} {
		allocated := func(n int) uint64 { return allocatedBy(func() { _, _ = readAs("f.yaml", file(n)) }) }
		if few, many := allocated(200), allocated(2000); many > 15*few {
			t.Errorf("%s: 200 caches take %d bytes, and 2000 take %d", name, few, many)
		}
	}
}
