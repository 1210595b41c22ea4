package main

import (
	"encoding/json"
	"encoding/xml"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/larder-cache/larder/internal/replay"
)

// tenKeys goes ten times round ten keys.
var tenKeys = strings.Repeat("0\n1\n2\n3\n4\n5\n6\n7\n8\n9\n", 10)

func replayFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "caches.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func replayReport(t *testing.T, file string, flags ...string) (r replay.Report) {
	t.Helper()
	got := runWithInput(t, tenKeys, append([]string{"replay", replayFile(t, file), "-", "--json"}, flags...)...)
	if err := json.Unmarshal([]byte(got.Stdout), &r); err != nil || got.Status != 0 {
		t.Fatalf("%v: %+v", err, got)
	}
	return r
}

func TestReplayTable(t *testing.T) {
	file := replayFile(t, "caches: {users: {provider: bigcache, maxEntries: 5, loader: db, writer: {name: db}, listeners: [audit]}, other: }")
	want := outcome{Stdout: `<stdin>: 100 accesses, 10 keys, at most 90.00% hits

cache users, hit ratio in percent
  entries  bigcache    LRU  optimum
        5      0.00   0.00    45.00  <- the file: bigcache
       10     90.00  90.00    90.00
`}
	if got := runWithInput(t, tenKeys, "replay", file, "-", "--cache=USERS", "--providers=bigcache", "--sizes=2x,50%,10Ki,5"); got != want {
		t.Errorf("got %+v", got)
	}
}

func TestReplayDefaultSizes(t *testing.T) {
	for def, want := range map[string][]int64{
		"maxEntries: 8":                 {2, 4, 8, 16, 32},
		"maxBytes: 4KiB":                {1, 2, 4, 8, 16},
		"maxWeight: 4, weigher: custom": {1, 2, 4, 8, 16},
		"maxEntries: 500":               {1, 3, 500},
		"maxEntries: unbounded":         {1, 3, 10},
		"maxEntries: 0":                 {1, 3, 10},
		"tiers: [{maxEntries: 3}, {provider: bigcache, maxEntries: 8}]": {2, 4, 8, 16, 32},
	} {
		c := replayReport(t, "caches: {c: {"+def+"}}").Caches[0]
		var sizes []int64
		for _, row := range c.Rows {
			sizes = append(sizes, row.Size)
			for provider, ratio := range row.Providers {
				if ratio > row.Optimum || row.Size >= 10 && ratio != 90 {
					t.Errorf("%s: %s at %d has %v", def, provider, row.Size, ratio)
				}
			}
		}
		if !slices.Equal(sizes, want) || len(c.Rows[0].Providers) < 3 || c.Providers[0] != c.Provider {
			t.Errorf("%s: sizes %v, providers %v", def, sizes, c.Providers)
		}
	}
}

func TestReplayExpiry(t *testing.T) {
	const file = "caches: {c: {expiry: {afterWrite: 15s, policy: custom}}}"
	// At one access a second an entry is found once, a lap after its put.
	for flag, want := range map[string]float64{"--entry-size=1": 90, "--rate=1": 50, "--rate=0.1": 0} {
		c := replayReport(t, file, "--sizes=10", flag).Caches[0]
		for provider, ratio := range c.Rows[0].Providers {
			if ratio != want || len(c.Notes) != 2 {
				t.Errorf("%s: %s has %v, want %v; notes %q", flag, provider, ratio, want, c.Notes)
			}
		}
	}
}

func TestReplayLeavesSharedStoresAlone(t *testing.T) {
	server, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	called := make(chan bool)
	go func() {
		conn, err := server.Accept()
		if err == nil {
			_ = conn.Close()
		}
		called <- err == nil
	}()
	file := fmt.Sprintf(`
providers: {shared: {type: redis, addresses: [%q]}}
caches:
  far: {provider: shared}
  near: {tiers: [{maxEntries: 10, keepFor: 15s}, {provider: shared}]}`, server.Addr())
	r := replayReport(t, file, "--rate=1", "--sizes=1x")
	if len(r.Skipped) != 1 || r.Skipped[0].Name != "far" || r.Caches[0].Rows[0].Providers["native"] != 50 {
		t.Errorf("got %+v", r)
	}
	for _, flag := range []string{"--cache=far", "--providers=shared", "--providers=REDIS"} {
		if got := runWithInput(t, tenKeys, "replay", replayFile(t, file), "-", flag); got.Status != 1 || !strings.Contains(got.Stderr, "shared store") {
			t.Errorf("%s: %+v", flag, got)
		}
	}
	if _ = server.Close(); <-called {
		t.Error("replay connected to the server")
	}
}

func TestReplayChart(t *testing.T) {
	got := runWithInput(t, `caches: {"<script>&": }`, "replay", "-", "--svg", "--synthetic=zipf", "--accesses=200")
	var image struct {
		Texts []string   `xml:"g>text"`
		Lines []struct{} `xml:"g>polyline"`
	}
	if err := xml.Unmarshal([]byte(got.Stdout), &image); err != nil || len(image.Lines) != 5 || image.Texts[0] != "Hit ratio of <script>&" {
		t.Errorf("%v: %+v", err, got)
	}
}

func TestReplayMistakes(t *testing.T) {
	file := replayFile(t, "caches: {c: {maxEntries: unbounded}}")
	for args, want := range map[string]string{
		"-": "<stdin>: the trace has no keys", "missing.txt": "missing.txt", "a b": "takes a file",
		"--cache=d": `no cache is named "d"`, "--providers=disk": `"disk" is not known`,
		"--sizes=0": "--sizes", "--sizes=2x": "no limit", "--entry-size=0": "--entry-size",
		"--rate=NaN": "--rate", "--rate=1e-12 --accesses=9": "100 years", "--accesses=0": "--accesses",
		"--json --svg": "not both", "- --seed=2": "without a trace", "--synthetic=wave": `"wave"`, "--keys=0": "keys",
	} {
		got := runWithInput(t, "", append([]string{"replay", file}, strings.Fields(args)...)...)
		if got.Status != 1 || got.Stdout != "" || !strings.Contains(got.Stderr, want) {
			t.Errorf("%s: %+v, want %s", args, got, want)
		}
	}
}

// A fileOfMode is an output that has a file mode.
type fileOfMode struct {
	strings.Builder
	mode fs.FileMode
}

func (f *fileOfMode) Stat() (fs.FileInfo, error) { return fstest.MapFS{"f": {Mode: f.mode}}.Stat("f") }

func TestReplayShowsProgressOnlyOnATerminal(t *testing.T) {
	args := []string{"replay", replayFile(t, "caches: {c: }"), "-"}
	terminal, pipe := &fileOfMode{mode: fs.ModeCharDevice}, &fileOfMode{mode: fs.ModeNamedPipe}
	for _, stderr := range []*fileOfMode{terminal, pipe} {
		if run(t.Context(), args, strings.NewReader(tenKeys), new(strings.Builder), stderr) != 0 {
			t.Fatal(stderr)
		}
	}
	if shown := terminal.String(); !strings.Contains(shown, "100%") || !strings.HasSuffix(shown, "  \r") || pipe.Len() > 0 {
		t.Errorf("terminal %q, pipe %q", shown, pipe)
	}
}
