package config_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/spi"
)

// A fake is a provider that only declares traits: config opens no store.
type fake struct{ traits spi.Traits }

func (f fake) Traits() spi.Traits { return f.traits }

func (fake) Open(context.Context, spi.Config) (spi.Store, error) { panic("config opened a store") }

type configurable[T any] struct {
	fake
	defaults T
}

func (c configurable[T]) Options() any { return &c.defaults }

func (configurable[T]) Configure(any) (spi.Provider, error) { panic("config configured a provider") }

type remoteOptions struct {
	Addresses []string      `yaml:"addresses" validate:"min=1,dive,hostname_port" doc:"The servers."`
	Password  spi.Secret    `yaml:"password" validate:"omitempty,min=4"`
	Database  uint8         `yaml:"database" validate:"max=15"`
	Timeout   time.Duration `yaml:"timeout" validate:"min=1ms"`
	Compress  bool          `yaml:"compress"`
	TLS       *tlsOptions   `yaml:"tls"`
	Labels    map[string]string
	Ratio     float64
	Bind      netip.Addr
	Client    *strings.Builder `yaml:"-"`
}

type tlsOptions struct {
	ServerName string `yaml:"serverName" validate:"required"`
}

func (o *remoteOptions) Validate() error {
	if strings.Contains(string(o.Password), " ") {
		return fmt.Errorf("password %q has a space", string(o.Password))
	}
	return nil
}

func remoteDefaults() *remoteOptions {
	return &remoteOptions{Addresses: []string{"localhost:1", "localhost:2"}, Timeout: time.Second, Compress: true}
}

type diskOptions struct {
	Path string `yaml:"path" validate:"required"`
}

var fakes = config.WithProviders(map[string]spi.Provider{
	"bytes":     fake{},
	"Objects":   fake{spi.Traits{Kind: spi.KindObjects}},
	"limitless": fake{spi.Traits{Unbounded: true}},
	"remote":    configurable[remoteOptions]{fake{spi.Traits{Kind: spi.KindShared, Unbounded: true}}, *remoteDefaults()},
	"disk":      configurable[diskOptions]{},
})

func env(variables ...string) config.Option {
	return config.WithEnv(func() []string { return variables })
}

func readAs(name, text string, variables ...string) (config.Config, error) {
	return config.Read(strings.NewReader(text), name, fakes, env(variables...))
}

func mustRead(t *testing.T, text string, variables ...string) config.Config {
	t.Helper()
	c, err := readAs("f.yaml", text, variables...)
	if err != nil {
		t.Fatalf("reading\n%s\nfailed:\n%v", text, err)
	}
	return c
}

func diff(want, got config.Config) string {
	return cmp.Diff(want, got, cmpopts.IgnoreFields(config.Config{}, "Warnings"), cmpopts.EquateComparable(netip.Addr{}))
}

// brief returns the settings of a cache, without those that every cache has.
func brief(c config.Cache) string {
	var parts []string
	for _, s := range c.Settings() {
		switch part := s.Key + "=" + s.Value; part {
		case "readThrough=true", "statistics=true", "loadTimeout=1m", "loadConcurrency=16":
		default:
			parts = append(parts, part)
		}
	}
	return strings.Join(parts, " ")
}

// wantProblems checks that err holds exactly one problem for each of want. In
// those, "..." stands for any text.
func wantProblems(t *testing.T, err error, want ...string) {
	t.Helper()
	var e *config.Error
	if !errors.As(err, &e) || len(e.Problems) != len(want) {
		t.Fatalf("got:\n%v\nwant:\n%s", err, strings.Join(want, "\n"))
	}
	for i, p := range e.Problems {
		rest := p.String()
		for j, part := range strings.Split(want[i], "...") {
			at := strings.Index(rest, part)
			if at < 0 || j == 0 && at > 0 {
				t.Errorf("got  %s\nwant %s", p, want[i])
				break
			}
			rest = rest[at+len(part):]
		}
	}
}
