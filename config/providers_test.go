package config_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/spi"
)

func TestProviderOptions(t *testing.T) {
	got := mustRead(t, `providers:
  Main:
    type: REMOTE
    addresses: db:1
    password: 0123
    compress: no
    TLS: {server-name: db}
    labels: {Zone.Name: A}
    ratio: 0.5
    bind: 127.0.0.1
  remote:
  other: {type: bytes}
  swapped: {type: bytes}
`, "LARDER_PROVIDERS_MAIN_TIMEOUT=2s", "LARDER_PROVIDERS_DISK_PATH=/d",
		"LARDER_PROVIDERS_SWAPPED_TYPE=remote", "LARDER_PROVIDERS_SWAPPED_ADDRESSES=a:1, b:2",
		"LARDER_PROVIDERS_SWAPPED_TLS_SERVER_NAME=s", "LARDER_PROVIDERS_SWAPPED_LABELS=K=v")
	want := config.Config{ShutdownTimeout: 30 * time.Second, Caches: map[string]config.Cache{}, Providers: map[string]config.Provider{
		"main": {Type: "remote", Options: &remoteOptions{
			Addresses: []string{"db:1"}, Password: "0123", Timeout: 2 * time.Second, TLS: &tlsOptions{ServerName: "db"},
			Labels: map[string]string{"Zone.Name": "A"}, Ratio: 0.5, Bind: netip.MustParseAddr("127.0.0.1"),
		}},
		"remote": {Type: "remote", Options: remoteDefaults()},
		"other":  {Type: "bytes"},
		"disk":   {Type: "disk", Options: &diskOptions{Path: "/d"}},
		"swapped": {Type: "remote", Options: &remoteOptions{
			Addresses: []string{"a:1", "b:2"}, Timeout: time.Second, Compress: true,
			TLS: &tlsOptions{ServerName: "s"}, Labels: map[string]string{"K": "v"},
		}},
	}}
	if d := diff(want, got); d != "" {
		t.Error(d)
	}
}

func TestMistakesInProviders(t *testing.T) {
	for body, want := range map[string]string{
		"type: remote, adresses: []":          `21: providers.p: unknown key "adresses"; did you mean "addresses"?`,
		"type: remote, client: x":             `21: providers.p: unknown key "client"`,
		"type: remote, addresses: []":         `21: providers.p.addresses: must not be empty`,
		"type: remote, addresses: ['a:1', b]": `40: providers.p.addresses[1]: must be a host and a port`,
		"type: remote, database: 16":          `31: providers.p.database: must be 15 or less`,
		"type: remote, database: 300":         `31: ...too large`,
		"type: remote, database: -1":          `31: ...negative`,
		"type: remote, timeout: 5":            `30: ...has no unit`,
		"type: remote, tls: {}":               `21: providers.p.tls.serverName: is required`,
		"type: remote, password: a b c":       `31: providers.p: password "[redacted]" has a space`,
		"type: remote, bind: here":            `27: ...is not valid`,
		"type: disk, pth: x":                  `19: ...did you mean "path"?`,
		"type: bytes, shards: 1":              `20: ...unknown key "shards"; the only key here is type`,
		"type: remot, timeout: 1s":            `13: providers.p.type: unknown provider type "remot" (did you mean "remote"?)`,
		"timeout: 1s":                         `3: providers.p.type: is missing`,
	} {
		t.Run(body, func(t *testing.T) {
			_, err := readAs("f.yaml", "providers:\n  p: {"+body+"}\ncaches: {a: {provider: p}}")
			wantProblems(t, err, "f.yaml:2:"+want)
		})
	}
}

func TestSecretsAreNeverShown(t *testing.T) {
	for _, body := range []string{
		"password: zq9", "password: 'zq9 \"x'", "password: [zq9]", "password: {zq9: x}", "password:zq9", "password: abcd,zq9",
		"password: *zq9", "password: !zq9 x", "password: 'zq9${'", "password: '${SECRET}'", "pasword: zq9",
		"password: zq9zq9, password: zq9zq9",
	} {
		_, err := readAs("f.yaml", "providers: {remote: {"+body+"}}", "SECRET=zq9")
		if err == nil || strings.Contains(err.Error(), "zq9") {
			t.Errorf("%s gave: %v", body, err)
		}
	}

	c := mustRead(t, "providers: {remote: {password: zq9zq9}}")
	text, err := config.Marshal(c)
	if err != nil {
		t.Fatal(err)
	}
	p := c.Providers["remote"]
	if shown := fmt.Sprintf("%s %v %+v %#[3]v", text, p.Settings(), p.Options); strings.Contains(shown, "zq9") {
		t.Error(shown)
	}
	_, err = readAs("f.yaml", string(text))
	wantProblems(t, err, "f.yaml:...providers.remote.password: the value is the placeholder")
}

func TestLimitOnSharedStoreIsAWarning(t *testing.T) {
	c := mustRead(t, "caches:\n  a: {provider: remote, maxBytes: 1MB}\n  b: {provider: remote}")
	wantProblems(t, &config.Error{Problems: c.Warnings}, `f.yaml:2:35: caches.a.maxBytes: has no effect on "remote"`)
	if got, want := brief(c.Caches["a"]), "provider=remote maxBytes=unbounded"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestATypeBesideItsInstanceIsAWarning(t *testing.T) {
	c := mustRead(t, "providers: {main: {type: remote}}\ncaches:\n  a: {provider: remote}")
	wantProblems(t, &config.Error{Problems: c.Warnings}, `f.yaml:3:17: caches.a.provider: "remote" has no entry...not those of "main"`)
}

type panicking struct{ fake }

func (panicking) Traits() spi.Traits { panic("no traits") }

func TestBrokenProviders(t *testing.T) {
	type badTag struct {
		N int `validate:"nosuchrule"`
	}
	for want, p := range map[string]spi.Provider{
		"is nil":                          nil,
		"panicked: no traits":             panicking{},
		"panicked: ...nosuchrule":         configurable[badTag]{},
		"must return a pointer to a stru": configurable[int]{},
	} {
		c := config.Config{Caches: map[string]config.Cache{"a": {}}}
		_, err := c.Resolve(config.WithProviders(map[string]spi.Provider{"native": p}))
		wantProblems(t, err, "..."+want)
	}
}
