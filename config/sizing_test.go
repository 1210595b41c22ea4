package config_test

import (
	"math"
	"strings"
	"testing"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/spi"
)

func TestBudgetsLoadAndLoadBack(t *testing.T) {
	const caches = "caches: {a: {maxBytes: auto}, b: {sizeAdvice: true, tiers: [{maxBytes: AUTO}, {maxEntries: 5}]}}\n"
	for text, want := range map[string]config.Budget{"512MiB": {Bytes: 512 << 20}, "4096": {Bytes: 4096}, "12.5 %": {Percent: 12.5}} {
		c := mustRead(t, "memoryBudget: "+text+"\n"+caches)
		if a, b := c.Caches["a"], c.Caches["b"]; c.MemoryBudget != want || a.MaxBytes != config.Auto || b.Tiers[0].MaxBytes != config.Auto || !b.SizeAdvice {
			t.Errorf("%s: got %+v", text, c)
		}
		written, err := config.Marshal(c)
		if err != nil {
			t.Fatal(err)
		}
		again := mustRead(t, string(written))
		if c.Warnings, again.Warnings = nil, nil; diff(c, again) != "" {
			t.Errorf("%s: %s", text, diff(c, again))
		}
	}

	c := mustRead(t, "caches: {a: {maxEntries: 5}}", "LARDER_MEMORY_BUDGET=1GiB", "LARDER_CACHES_A_MAX_BYTES=auto")
	if a := c.Caches["a"]; c.MemoryBudget.Bytes != 1<<30 || a.MaxBytes != config.Auto || a.MaxEntries != 0 {
		t.Errorf("from variables: got %+v", c)
	}
}

func TestMistakesInSizing(t *testing.T) {
	providers := config.WithProviders(map[string]spi.Provider{
		"server": fake{spi.Traits{Kind: spi.KindShared}}, "files": fake{spi.Traits{Persistent: true}},
		"fixed": fake{spi.Traits{FixedLimit: true}}, "endless": fake{spi.Traits{Unbounded: true}},
	})
	const budget, auto = "memoryBudget: 1MiB\n", "caches:\n  a:\n    maxBytes: auto\n"
	for text, want := range map[string]string{
		auto: "f.yaml:3:15: caches.a.maxBytes: is auto, which needs a memoryBudget",
		"caches:\n  a: {tiers: [{maxBytes: auto}, {}]}": "f.yaml:2:26: caches.a.tiers[0].maxBytes: is auto, which needs",
		budget + auto + "    provider: server":          "f.yaml:4:15: caches.a.maxBytes: cannot be auto on \"server\", which does not keep",
		budget + auto + "    provider: files":           "which does not keep its entries in this process's memory",
		budget + auto + "    provider: fixed":           "which cannot change its limit",
		budget + auto + "    provider: endless":         "which cannot change its limit",
		budget + "caches: {a: {maxEntries: auto}}":      "is only for maxBytes",
		"memoryBudget: lots\n" + auto:                   "f.yaml:1:15: memoryBudget: \"lots\" is not valid: write a size",
		"memoryBudget: 0%\n" + auto:                     "must be more than zero",
		"memoryBudget: 101%\n" + auto:                   "at most 100%",
		"memoryBudget: 40\n" + auto:                     "must be at least 1KiB",
	} {
		_, err := config.Read(strings.NewReader(text), "f.yaml", providers, env())
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%q: got %v, want only %s", text, err, want)
		}
	}
	for _, b := range []config.Budget{{Bytes: -1}, {Percent: math.NaN()}, {Bytes: 1 << 20, Percent: 5}} {
		if _, err := (config.Config{MemoryBudget: b}).Resolve(); err == nil {
			t.Errorf("%#v is accepted", b)
		}
	}
	if c := mustRead(t, "caches: {a: {maxEntries: unbounded, sizeAdvice: true}}"); len(c.Warnings) != 1 {
		t.Errorf("advice without a limit: the warnings are %v", c.Warnings)
	}
}
