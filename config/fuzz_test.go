package config_test

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/larder-cache/larder/config"
)

// FuzzRead checks that any file either loads, and then survives Marshal, or is
// refused with problems that say where they are.
func FuzzRead(f *testing.F) {
	extensions := []string{".yaml", ".json", ".toml"}
	paths, err := filepath.Glob("testdata/golden/*")
	if err != nil || len(paths) == 0 {
		f.Fatal("no seeds: ", err)
	}
	toFakes := strings.NewReplacer("redis", "remote", "bigcache", "bytes", "ristretto", "objects", "Ristretto", "objects")
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err != nil {
			f.Fatal(err)
		}
		for i, extension := range extensions {
			if strings.HasPrefix(filepath.Ext(path), extension[:2]) && filepath.Ext(path) != ".txt" {
				f.Add(toFakes.Replace(string(data)), uint8(i), "LARDER_CACHES_PRODUCTS_TIERS_0_KEEP_FOR=1s")
			}
		}
	}
	f.Add(clean, uint8(0), "LARDER_DEFAULTS_SPEC=weakKeys")
	f.Add("providers: {remote: {labels: {a: '${A:-b}'}, tls: {serverName: x}}}", uint8(0), "LARDER_PROVIDERS_DISK_PATH=/")

	f.Fuzz(func(t *testing.T, text string, format uint8, variable string) {
		c, err := readAs("f"+extensions[int(format)%len(extensions)], text, variable)
		if err != nil {
			e, ok := errors.AsType[*config.Error](err)
			if !ok || len(e.Problems) == 0 {
				t.Fatalf("the error is %#v", err)
			}
			for _, p := range e.Problems {
				if p.File == "" || p.Message == "" || strings.Contains(p.Message, "the provider panicked") {
					t.Fatalf("%#v", p)
				}
			}
			return
		}
		written, err := config.Marshal(c)
		if err != nil {
			t.Fatal(err)
		}
		if strings.Contains(string(written), "[redacted]") {
			return
		}
		if d := diff(c, mustRead(t, string(written))); d != "" {
			t.Fatalf("%s\n%s", written, d)
		}
	})
}

// FuzzParseSpec checks that a spec string means the same in a file as in Go.
func FuzzParseSpec(f *testing.F) {
	f.Add("maximumSize=500,expireAfterAccess=600s")
	f.Add(" maximumWeight = 10_000 , expireAfterWrite=PT1H30M, recordStats,")
	f.Add("initialCapacity=10,concurrencyLevel=4,refreshInterval=1d,weakKeys,softValues,weakValues")
	f.Fuzz(func(t *testing.T, spec string) {
		c, err := config.ParseSpec(spec)
		if err != nil {
			return
		}
		want, err := config.Config{Caches: map[string]config.Cache{"a": c}}.Resolve()
		if err != nil {
			t.Fatalf("%q parses to an invalid cache: %v", spec, err)
		}
		got := mustRead(t, "caches: {a: {spec: "+strconv.Quote(spec)+"}}").Caches["a"]
		if d := cmp.Diff(want.Caches["a"], got); d != "" {
			t.Fatal(d)
		}
	})
}
