package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/larder-cache/larder/config"
)

const goldenDir = "../../config/testdata/golden"

type outcome struct {
	Status         int
	Stdout, Stderr string
}

func runWithInput(t *testing.T, stdin string, args ...string) outcome {
	t.Helper()
	var stdout, stderr strings.Builder
	status := run(t.Context(), args, strings.NewReader(stdin), &stdout, &stderr)
	return outcome{status, stdout.String(), stderr.String()}
}

func readText(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(data), "\r\n", "\n")
}

// Each golden file has its settings beside it, in a .txt file of the same stem.
// A later version may print more settings, but none of these otherwise.
func TestGoldenFiles(t *testing.T) {
	for _, name := range []string{"every-key.yaml", "relaxed.yml", "small.json", "small.toml"} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(goldenDir, name)
			want := outcome{Stdout: readText(t, strings.TrimSuffix(path, filepath.Ext(path))+".txt")}
			if d := cmp.Diff(want, runWithInput(t, "", "check", path)); d != "" {
				t.Error(d)
			}

			c, err := config.Load(path)
			if err != nil {
				t.Fatal(err)
			}
			text, err := config.Marshal(c)
			if err != nil {
				t.Fatal(err)
			}
			if back, err := config.Read(strings.NewReader(string(text)), "marshalled"); err != nil || !reflect.DeepEqual(c, back) {
				t.Errorf("this does not load back equal: %v\n%s", err, text)
			}
		})
	}
}

func TestCheckReportsMistakes(t *testing.T) {
	const file = "caches:\n  a: {maxEntires: 1, refreshAfter: 60}\n"
	want := outcome{Status: 1, Stderr: `<stdin>:2:7: caches.a: unknown key "maxEntires"; did you mean "maxEntries"?
<stdin>:2:36: caches.a.refreshAfter: "60" has no unit; add one, as in 60s, 10m or 1h
`}
	if d := cmp.Diff(want, runWithInput(t, file, "check", "-")); d != "" {
		t.Error(d)
	}

	got := runWithInput(t, file, "check", "--json", "-")
	var result struct {
		Valid    bool
		Problems []config.Problem
	}
	err := json.Unmarshal([]byte(got.Stdout), &result)
	if err != nil || got.Status != 1 || got.Stderr != "" || result.Valid || len(result.Problems) != 2 || result.Problems[1].Column != 36 {
		t.Errorf("got %+v, %v", got, err)
	}

	for _, args := range [][]string{{"check"}, {"check", "missing.yaml"}, {"check", "--jsno", "-"}, {"chekc"}} {
		if got := runWithInput(t, "", args...); got.Status != 1 || got.Stderr == "" || got.Stdout != "" {
			t.Errorf("%q gave %+v", args, got)
		}
	}
}

func TestCheckPlacesAProvidersOwnFindings(t *testing.T) {
	const file = "providers:\n  redis:\n    password: '1'\n    timeout: 1ms\n    tls: {enabled: perhaps, serverName: a}\n"
	lines := strings.Split(strings.TrimSpace(runWithInput(t, file, "check", "-").Stderr), "\n")
	if len(lines) != 2 || !strings.HasPrefix(lines[0], "<stdin>:4:14: providers.redis: timeout must") ||
		!strings.HasSuffix(lines[0], "not 1ms") || !strings.HasPrefix(lines[1], "<stdin>:5:20: providers.redis.tls.enabled: ") {
		t.Errorf("got %q", lines)
	}
}

func TestCheckWarnsAndHidesSecrets(t *testing.T) {
	t.Setenv("LARDER_PROVIDERS_REDIS_PASSWORD", "hunter2")
	const file = `caches: {"a\nb": {provider: redis, maxEntries: 1, loadConcurrency: 3, listeners: ["7", x]}}`
	text := runWithInput(t, file, "check", "-")
	if text.Status != 0 || !strings.HasSuffix(text.Stderr, "(warning)\n") || strings.Contains(text.Stdout, "hunter2") ||
		!strings.Contains(text.Stdout, `cache "a\nb"`) {
		t.Errorf("got %+v", text)
	}

	var result struct {
		Warnings          []config.Problem
		Providers, Caches map[string]map[string]any
	}
	if err := json.Unmarshal([]byte(runWithInput(t, file, "check", "--json", "-").Stdout), &result); err != nil {
		t.Fatal(err)
	}
	cache := result.Caches["a\nb"]
	got := []any{len(result.Warnings), result.Providers["redis"]["password"], cache["loadConcurrency"], cache["statistics"], cache["listeners"]}
	if d := cmp.Diff([]any{1, "[redacted]", 3.0, true, []any{"7", "x"}}, got); d != "" {
		t.Error(d)
	}
}

// A heapWriter discards text, and notes the live heap at the first write.
type heapWriter struct{ written, heap int }

func (w *heapWriter) Write(p []byte) (int, error) {
	if w.written == 0 {
		w.heap = liveHeap()
	}
	w.written += len(p)
	return len(p), nil
}

func liveHeap() int {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc)
}

func TestCheckDoesNotHoldItsOutput(t *testing.T) {
	var file strings.Builder
	fmt.Fprintf(&file, "defaults: {loader: %s}\ncaches:\n", strings.Repeat("x", 20_000))
	for i := range 400 {
		fmt.Fprintf(&file, "  c%d:\n", i)
	}
	for _, args := range [][]string{{"check", "-"}, {"check", "--json", "-"}} {
		var out heapWriter
		before := liveHeap()
		status := run(t.Context(), args, strings.NewReader(file.String()), &out, io.Discard)
		if held := out.heap - before; status != 0 || held > out.written/4 {
			t.Errorf("%q: status %d, and %d bytes are held to write %d", args, status, held, out.written)
		}
	}
}
