package redis_test

import (
	"bytes"
	"fmt"
	"io"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/providers/redis"
	"github.com/larder-cache/larder/spi"
)

func TestBadOptions(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		options redis.Options
		want    string
	}{
		{redis.Options{Addresses: []string{"a:1", "b"}}, "addresses[1] must be host:port"},
		{redis.Options{Addresses: []string{":1"}}, "addresses[0]"},
		{redis.Options{Addresses: []string{"a:65536"}}, "addresses[0]"},
		{redis.Options{Addresses: []string{"redis://app:hunter2@a:1"}}, "addresses[0]"},
		{redis.Options{Addresses: []string{"hunter2@a:1"}}, "addresses[0]"},
		{redis.Options{Addresses: []string{}}, "addresses is empty"},
		{redis.Options{Database: -1}, "database"},
		{redis.Options{Sentinel: redis.Sentinel{Password: "hunter2"}}, "need sentinel.master"},
		{redis.Options{TLS: redis.TLS{ServerName: "a"}}, "need tls.enabled"},
		{redis.Options{TLS: redis.TLS{Enabled: true, KeyFile: "a"}}, "need each other"},
		{redis.Options{TLS: redis.TLS{Enabled: true, CAFile: "missing.pem"}}, "tls.caFile: open missing.pem"},
		{redis.Options{TLS: redis.TLS{Enabled: true, CAFile: "doc.go"}}, "no PEM certificate"},
		{redis.Options{TLS: redis.TLS{Enabled: true, CertFile: "doc.go", KeyFile: "doc.go"}}, "tls.certFile"},
		{redis.Options{KeyPrefix: "{a}"}, "keyPrefix"},
		{redis.Options{KeyPrefix: "a*"}, "keyPrefix"},
		{redis.Options{KeyPrefix: "a#"}, "keyPrefix"},
		{redis.Options{Timeout: 5}, "timeout must be from 10ms"},
		{redis.Options{LeaseTime: -time.Second}, "leaseTime"},
		{redis.Options{MaxEntryBytes: 1 << 30}, "maxEntryBytes"},
	} {
		p, err := redis.Provider{}.Configure(&c.options)
		if text := fmt.Sprint(err); p != nil || !strings.Contains(text, c.want) || strings.Contains(text, "hunter2") {
			t.Errorf("%+v: got the error %v, want one with %q", c.options, err, c.want)
		}
	}
	for _, options := range []any{nil, redis.Options{}, (*redis.Options)(nil)} {
		if _, err := (redis.Provider{}).Configure(options); err == nil {
			t.Errorf("Configure took a %T", options)
		}
	}
	if _, err := new(redis.Instance).Open(t.Context(), spi.Config{}); err == nil {
		t.Error("a zero Instance opened a store")
	}
}

func TestOptionsInAFile(t *testing.T) {
	t.Parallel()
	cfg, err := config.Read(strings.NewReader(`
providers:
  shared:
    type: redis
    addresses: ["a.invalid:1", "[::1]:2"]
    username: app
    password: hunter2
    database: 2
    sentinel: {master: main, username: watcher, password: hunter3}
    tls: {enabled: true, caFile: ca.pem, certFile: cert.pem, keyFile: key.pem, serverName: a}
    keyPrefix: shop
    timeout: 250ms
    maxEntryBytes: 1MiB
caches:
  users: {provider: shared}
`), "caches.yaml")
	check(t, err)
	want := &redis.Options{
		Addresses: []string{"a.invalid:1", "[::1]:2"}, Username: "app", Password: "hunter2", Database: 2,
		Sentinel:  redis.Sentinel{Master: "main", Username: "watcher", Password: "hunter3"},
		TLS:       redis.TLS{Enabled: true, CAFile: "ca.pem", CertFile: "cert.pem", KeyFile: "key.pem", ServerName: "a"},
		KeyPrefix: "shop", Timeout: 250 * time.Millisecond, LeaseTime: 10 * time.Second, MaxEntryBytes: 1 << 20,
	}
	if got := cfg.Providers["shared"].Options; !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v\nwant %+v", got, want)
	}

	printed, err := config.Marshal(cfg)
	check(t, err)
	if shown := fmt.Sprintf("%s %+v", printed, cfg); strings.Contains(shown, "hunter") {
		t.Errorf("a password shows in: %s", shown)
	}
}

func TestConfigureConnectsToNothing(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	options := at(server.Addr)
	p, err := redis.Provider{}.Configure(&options)
	check(t, err)
	check(t, p.(io.Closer).Close())
	if stats := server.Text("INFO", "stats"); !strings.Contains(stats, "total_connections_received:1\r") {
		t.Errorf("the server had other connections than the test's: %s", stats)
	}
}

func TestZeroOptionsAreWrittenOutAndLoadBack(t *testing.T) {
	t.Parallel()
	made, err := config.Config{Providers: map[string]config.Provider{"redis": {Options: &redis.Options{}}}}.Resolve()
	if err != nil {
		t.Fatal(err)
	}
	text, err := config.Marshal(made)
	if err != nil {
		t.Fatal(err)
	}
	loaded, err := config.Read(bytes.NewReader(text), "caches.yaml", config.WithEnv(nil))
	if err != nil || !reflect.DeepEqual(loaded.Providers, made.Providers) {
		t.Errorf("this does not load back equal: %v\n%s", err, text)
	}
}
