package config_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
	"testing/iotest"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/larder-cache/larder/config"
)

const clean = `# Größen
caches:
  Café.Users:
    provider: bytes
    maxEntries: 10000
    statistics: false
    timings: true
    expiry:
      afterWrite: 90m
  "007":
`

func cleanConfig() config.Config {
	return config.Config{
		ShutdownTimeout: 30 * time.Second,
		Providers:       map[string]config.Provider{},
		Caches: map[string]config.Cache{
			"Café.Users": {
				Provider: "bytes", MaxEntries: 10000, NoStatistics: true, Timings: true,
				Expiry: config.Expiry{AfterWrite: 90 * time.Minute}, LoadTimeout: time.Minute, LoadConcurrency: 16,
			},
			"007": {Provider: "native", MaxEntries: 10000, LoadTimeout: time.Minute, LoadConcurrency: 16},
		},
	}
}

func TestFormsOfOneFile(t *testing.T) {
	with := func(oldNew ...string) string {
		changed := strings.NewReplacer(oldNew...).Replace(clean)
		if changed == clean {
			t.Fatalf("%q changes nothing", oldNew)
		}
		return changed
	}
	in := func(e encoding.Encoding) string {
		text, err := e.NewEncoder().String(with("\n", "\r\n"))
		if err != nil {
			t.Fatal(err)
		}
		return text
	}
	for name, text := range map[string]string{
		"clean":            clean,
		"byte-order mark":  "\ufeff" + clean,
		"CRLF":             with("\n", "\r\n"),
		"CR":               with("\n", "\r"),
		"UTF-16LE":         in(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":         in(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"bare UTF-16LE":    in(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"bare UTF-16BE":    in(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-32LE":         in(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"UTF-32BE":         in(utf32.UTF32(utf32.BigEndian, utf32.UseBOM)),
		"Windows-1252":     in(charmap.Windows1252),
		"document markers": "---\n" + clean + "---\n",
		"idle tabs":        with("    timings", "\t\n\t# note\n    timings"),
		"kebab case":       with("maxEntries", "max-entries", "afterWrite", "after-write"),
		"snake case":       with("maxEntries", "max_entries", "afterWrite", "after_write"),
		"upper case":       with("maxEntries", "MAX_ENTRIES", "caches", "Caches", "bytes", "BYTES"),
		"quoted number":    with("10000", `" 10000"`),
		"underscores":      with("10000", "10_000"),
		"exponent":         with("10000", "1e+04"),
		"yes and off":      with("false", "off", "true", "Yes"),
		"hours":            with("90m", "1.5h"),
		"words":            with("90m", "90 minutes"),
		"ISO 8601":         with("90m", "PT1H30M"),
		"numeric name":     with(`"007":`, "007: {}"),
		"null section":     with(`"007":`, "007: {writer: }"),
		"variables":        with("10000", "${SIZE}", "90m", "${TTL:-${OTHER:-90}}m", "bytes", "${EMPTY:-bytes}"),
		"spec":             with("maxEntries: 10000", "spec: maximumSize=10000, expireAfterWrite=90m", "afterWrite: 90m", ""),
		"alias":            "x-size: &size 10000\n$schema: larder.json\n" + with("10000", "*size"),
		"merge key":        "base: &base {max_entries: 5, timings: on}\n" + with("timings: true", "<<: *base"),
		"merged limit":     "base: &base {maxBytes: 5MB, timings: on}\n" + with("timings: true", "<<: *base"),
		"merge list":       "anchors:\n  a: &a {timings: on}\n  b: &b {Timings: off}\n" + with("timings: true", "<<: [*a, *b]"),
		"f.JSON": "{\n\t\"caches\": {\"Caf\\u00e9.Users\": {\"provider\": \"bytes\", \"maxEntries\": 10000.0, \"statistics\": false," +
			"\"timings\": true, \"expiry\": {\"afterWrite\": \"90m\"}}, \"007\": null}}",
		"f.toml": "[caches.\"Café.Users\".expiry]\nafterWrite = '90m'\n[caches.\"Café.Users\"]\nprovider = \"bytes\"\n" +
			"max_entries = 10_000\nstatistics = false\ntimings = true\n[caches.007]",
	} {
		t.Run(name, func(t *testing.T) {
			got, err := readAs(name, text, "SIZE=10000", "EMPTY=")
			if err != nil {
				t.Fatal(err)
			}
			if d := diff(cleanConfig(), got); d != "" {
				t.Error(d)
			}
		})
	}
}

func TestSources(t *testing.T) {
	path := filepath.Join(t.TempDir(), "caches.yaml")
	if err := os.WriteFile(path, []byte(clean), 0o600); err != nil {
		t.Fatal(err)
	}
	fromFile, err := config.Load(path, fakes, env())
	if d := diff(cleanConfig(), fromFile); err != nil || d != "" {
		t.Errorf("Load: %v\n%s", err, d)
	}
	fsys := fstest.MapFS{"conf/caches.yaml": {Data: []byte(clean)}}
	fromFS, err := config.LoadFS(fsys, "conf/caches.yaml", fakes, env())
	if d := diff(cleanConfig(), fromFS); err != nil || d != "" {
		t.Errorf("LoadFS: %v\n%s", err, d)
	}

	if _, err := config.Load(path + "x"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("Load of a missing file: %v", err)
	}
	if _, err := config.LoadFS(fsys, "x"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("LoadFS of a missing file: %v", err)
	}
	if _, err := config.Read(iotest.ErrReader(fs.ErrClosed), "f"); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("Read of a broken reader: %v", err)
	}
	_, nilFS := config.LoadFS(nil, "f")
	_, nilReader := config.Read(nil, "f")
	_, nilViper := config.FromViper(nil, "f")
	if nilFS == nil || nilReader == nil || nilViper == nil {
		t.Errorf("a nil source gave %v, %v and %v", nilFS, nilReader, nilViper)
	}
}

func TestNamesKeepTheirSpelling(t *testing.T) {
	names := []string{"UserCache", "com.acme.users", "007", "0x10", "1.10", "null", "yes", "a-b", "a_b", "a b", "${X}"}
	c := mustRead(t, "caches:\n  "+strings.Join(names, ":\n  ")+":\n")
	for _, name := range names {
		if _, ok := c.Caches[name]; !ok {
			t.Errorf("no cache %q", name)
		}
	}
}

func TestVariablesStayValues(t *testing.T) {
	const hostile = "x\nmaxEntries: 1\n}, [*a] # ${OTHER}"
	for written, want := range map[string]string{
		"${A}":              hostile,
		"a${B}c${B}":        "abcb",
		"$${A} $A $$":       "${A} $A $$",
		"${UNSET:-}":        "",
		"${UNSET:-{a:b}}:c": "{a:b}:c",
		"${B:-${UNSET}}":    "b",
	} {
		got := mustRead(t, "caches:\n  a:\n    loader: "+written, "A="+hostile, "B=b").Caches["a"]
		if got.Loader != want || got.MaxEntries != config.DefaultMaxEntries {
			t.Errorf("%s gave %s, want the loader %q", written, brief(got), want)
		}
	}
}
