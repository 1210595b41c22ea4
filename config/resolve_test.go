package config_test

import (
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/larder-cache/larder/config"
)

func TestResolve(t *testing.T) {
	options := remoteDefaults()
	options.TLS, options.Client = &tlsOptions{ServerName: "db"}, &strings.Builder{}
	in := config.Config{
		Providers: map[string]config.Provider{"Main": {Type: "Remote", Options: options}},
		Caches: map[string]config.Cache{"A": {
			MaxEntries: 5, Tiers: []config.Tier{{}, {Provider: "MAIN"}}, Expiry: config.Expiry{AfterWrite: config.Unbounded},
		}},
	}
	once, err := in.Resolve(fakes)
	if err != nil {
		t.Fatal(err)
	}
	want := "tiers[0].provider=native tiers[0].maxEntries=10000 tiers[1].provider=main tiers[1].maxEntries=unbounded"
	if got := brief(once.Caches["A"]); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	if in.Caches["A"].Tiers[1].Provider != "MAIN" {
		t.Error("Resolve changed its receiver")
	}
	copied := once.Providers["main"].Options.(*remoteOptions)
	if copied.TLS == options.TLS || &copied.Addresses[0] == &options.Addresses[0] || copied.Client != options.Client {
		t.Error("the options that a file can set must be copied, and the others shared")
	}

	copied.Client = nil
	twice, err := once.Resolve(fakes)
	if d := diff(once, twice); err != nil || d != "" {
		t.Errorf("resolving again: %v\n%s", err, d)
	}
	wantProblems(t, &config.Error{Problems: twice.Warnings}, "caches.A.maxEntries: has no effect")

	more, err := config.Config{Providers: once.Providers, Caches: map[string]config.Cache{"b": {Provider: "Main", MaxWeight: 1}}}.Resolve(fakes)
	if got := brief(more.Caches["b"]); err != nil || got != "provider=main maxWeight=unbounded" {
		t.Errorf("one more cache: %s, %v", got, err)
	}
	wantProblems(t, &config.Error{Problems: more.Warnings}, "caches.b.maxWeight: has no effect")
}

func TestResolveRefuses(t *testing.T) {
	_, err := config.Config{
		ShutdownTimeout: -time.Second,
		Providers: map[string]config.Provider{
			"a": {Type: "remote", Options: remoteOptions{}},
			"b": {Type: "bytes", Options: &diskOptions{}},
		},
		Caches: map[string]config.Cache{
			"A": {MaxEntries: -3, LoadTimeout: config.Off, Writer: config.Writer{Mode: "later"}},
			"a": {Tiers: []config.Tier{{KeepFor: -1, MaxEntries: 1, MaxWeight: 1}, {}}},
		},
	}.Resolve(fakes)
	wantProblems(t, err,
		"shutdownTimeout: must not be negative",
		"providers.a: the options of remote must be a *config_test.remoteOptions, not a config_test.remoteOptions",
		"providers.b: bytes takes no options",
		`caches.a: "a" and "A" differ only in case`,
		"caches.A.maxEntries: must not be negative",
		"caches.A.loadTimeout: must not be negative",
		"caches.A.writer.mode: must be through, behind or off",
		"caches.a.tiers[0].keepFor: must not be negative",
		"caches.a.tiers[0].maxWeight: cannot be combined with tiers[0].maxEntries")
}

func TestParseSpec(t *testing.T) {
	for spec, want := range map[string]config.Cache{
		"":                                       {},
		"maximumSize=500,expireAfterAccess=600s": {MaxEntries: 500, Expiry: config.Expiry{AfterAccess: 10 * time.Minute}},
		"maximumWeight = 10_000 , expireAfterWrite=PT1H30M, recordStats,": {
			MaxWeight: 10000, Expiry: config.Expiry{AfterWrite: 90 * time.Minute},
		},
		"maximumSize=0,expireAfterWrite=0s,initialCapacity=0": {MaxEntries: config.Off, Expiry: config.Expiry{AfterWrite: config.Off}},
		"initialCapacity=10,concurrencyLevel=4,refreshInterval=10M,weakKeys,softValues": {
			InitialCapacity: 10, ConcurrencyLevel: 4, RefreshAfter: 10 * time.Minute, WeakKeys: true, SoftValues: true,
		},
		"refreshAfterWrite=2d,weakValues": {RefreshAfter: 48 * time.Hour, WeakValues: true},
	} {
		got, err := config.ParseSpec(spec)
		if d := cmp.Diff(want, got); err != nil || d != "" {
			t.Errorf("%q: %v\n%s", spec, err, d)
		}
	}
	for spec, want := range map[string]string{
		"maximumSize=1,maximumSize=2":             `"maximumSize=2" cannot be combined with "maximumSize=1"`,
		"maximumSize=1,maximumWeight=2":           `"maximumWeight=2" cannot be combined with "maximumSize=1"`,
		"weakValues,softValues":                   `"softValues" cannot be combined with "weakValues"`,
		"recordStats,recordStats":                 `"recordStats" cannot be combined with "recordStats"`,
		"refreshInterval=1m,refreshAfterWrite=1m": `"refreshAfterWrite=1m" cannot be combined with "refreshInterval=1m"`,
		"maximumSise=1":                           `unknown setting "maximumSise"; did you mean "maximumSize"?`,
		"maximumSize":                             "maximumSize needs a value",
		"maximumSize=-1":                          `maximumSize: "-1" must not be negative`,
		"initialCapacity=-1":                      `initialCapacity: "-1" must not be negative`,
		"concurrencyLevel=0":                      `concurrencyLevel: "0" must be more than zero`,
		"refreshAfterWrite=0s":                    `refreshAfterWrite: "0s" must be more than zero`,
		"expireAfterWrite=10":                     `expireAfterWrite: "10" has no unit`,
		"weakKeys=false":                          "weakKeys takes no value",
	} {
		_, err := config.ParseSpec(spec)
		wantProblems(t, err, "spec: "+want)
	}
}
