package config_test

import (
	"strings"
	"testing"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/spi"
)

type fakeBus struct {
	fake
	spi.Bus
}

func readRestarting(text string) (config.Config, error) {
	return config.Read(strings.NewReader(text), "f.yaml", env(), config.WithProviders(map[string]spi.Provider{
		"bytes":    fake{},
		"lasting":  fake{spi.Traits{Persistent: true}},
		"unlisted": fake{spi.Traits{Unlisted: true}},
		"remote":   fakeBus{fake: fake{spi.Traits{Kind: spi.KindShared, Unbounded: true}}},
	}))
}

func TestSnapshotAndJournalMistakes(t *testing.T) {
	for body, want := range map[string]string{
		"snapshot: {maxAge: 1m}":                                     `26: caches.a.snapshot.maxAge: needs snapshot.directory`,
		"snapshot: {directory: d, maxAge: 0}":                        `40: ...must be more than zero`,
		"snapshot: {directory: d}, provider: remote":                 `29: caches.a.snapshot.directory: is for a cache in memory`,
		"snapshot: {directory: d}, tiers: [{}, {provider: lasting}]": `29: ...the entries of "lasting" outlive the process`,
		"snapshot: {directory: d}, provider: unlisted":               `29: ...can list its entries`,
		"snapshot: {directory: d}, weakKeys: true":                   `29: ...cannot be combined with weakKeys (line 2)`,
		"snapshot: {directory: d}, weakValues: true":                 `29: ...cannot be combined with weakValues (line 2)`,
		"snapshot: {directory: d}, invalidation: {via: remote}":      `29: ...needs snapshot.maxAge beside invalidation.via (line 2)`,
		"writer: {journal: d}":                                       `25: caches.a.writer.journal: is only for write-behind`,
	} {
		t.Run(body, func(t *testing.T) {
			_, err := readRestarting("caches:\n  a: {" + body + "}\n")
			wantProblems(t, err, "f.yaml:2:"+want)
		})
	}
}

func TestSnapshotAndJournalSettings(t *testing.T) {
	c, err := readRestarting(`
templates:
  lasting: {snapshot: {directory: s, maxAge: 1m}, writer: {mode: behind, journal: j}}
caches:
  plain: {snapshot: {directory: s}, tiers: [{}, {provider: bytes}]}
  onBus: {template: lasting, invalidation: {via: remote}}
  off: {template: lasting, snapshot: {directory: ""}, writer: {mode: through}}
`)
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]string{
		"plain": "snapshot.directory=s snapshot.maxAge=10m",
		"onBus": "snapshot.directory=s snapshot.maxAge=1m ",
		"off":   "maxEntries=10000 writer.mode=through",
	} {
		if got := brief(c.Caches[name]); !strings.Contains(got, want) {
			t.Errorf("%s has %s, want %s", name, got, want)
		}
	}
	if on, off := c.Caches["onBus"].Writer.Journal, c.Caches["off"].Writer.Journal; on != "j" || off != "" {
		t.Errorf("the journals are %q and %q", on, off)
	}
}
