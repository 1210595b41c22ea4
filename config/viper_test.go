package config_test

import (
	"strings"
	"testing"
	"time"

	"github.com/spf13/viper"

	"github.com/larder-cache/larder/config"
)

func newViper(t *testing.T, text string, opts ...viper.Option) *viper.Viper {
	t.Helper()
	v := viper.NewWithOptions(opts...)
	v.SetConfigType("yaml")
	if err := v.ReadConfig(strings.NewReader(text)); err != nil {
		t.Fatal(err)
	}
	return v
}

func TestFromViper(t *testing.T) {
	const section = `
  shutdownTimeout: 5s
  providers: {main: {type: remote, addresses: ["${HOST}:1"], tls: {serverName: db}}}
  defaults: {statistics: off}
  caches:
    empty: {}
    none:
    com: {maxEntries: 1000000.0}
    com.acme.users: {expiry: {afterWrite: 1d}}
    tiered: {tiers: [{maxEntries: 5}, {provider: main}]}
`
	want := mustRead(t, section, "HOST=db")
	for name, v := range map[string]*viper.Viper{
		"":          newViper(t, section),
		"Larder":    newViper(t, "port: 80\nlarder.bak: {a: 1}\nlarders: {a: 1}\nlarder:"+section, viper.KeyDelimiter("::")),
		"app.cache": newViper(t, "app:\n port: 80\n cache:"+section),
	} {
		got, err := config.FromViper(v, name, fakes, env("HOST=db"))
		if d := diff(want, got); err != nil || d != "" {
			t.Errorf("section %q: %v\n%s", name, err, d)
		}
	}
}

func TestFromViperJoinsItsSources(t *testing.T) {
	v := newViper(t, "larder: {caches: {a: {maxEntries: 1, timings: true}, com.acme.b: {expiry: {afterWrite: 1s}}, c.d: }}")
	v.SetDefault("larder.defaults.codec", "json")
	v.Set("larder.caches.a.expiry.afterAccess", time.Minute)
	t.Setenv("SERVICE_SIZE", "2")
	v.MustBindEnv("larder.caches.a.maxEntries", "SERVICE_SIZE")
	v.MustBindEnv("larder.caches.a.maxBytes", "SERVICE_UNSET")

	want := mustRead(t, "defaults: {codec: json}\n"+
		"caches: {a: {maxEntries: 2, timings: true, expiry: {afterAccess: 1m}}, com.acme.b: {expiry: {afterWrite: 1s}}, c.d: }")
	got, err := config.FromViper(v, "larder", env())
	if d := diff(want, got); err != nil || d != "" {
		t.Errorf("%v\n%s", err, d)
	}
}

func TestFromViperRefuses(t *testing.T) {
	v := newViper(t, "larder: {caches: {a: {expiry: {afterWrite: 60}, siez: , maxEntries: }}}")
	_, err := config.FromViper(v, "larder", env())
	wantProblems(t, err, `caches.a.expiry.afterWrite: "60" has no unit`, "caches.a.maxEntries: has no value", `caches.a: unknown key "siez"`)
	_, err = config.FromViper(v, "lardr", env())
	wantProblems(t, err, "lardr: the Viper has no such section")
}

func TestWithNamesSpellsWhatViperHasFolded(t *testing.T) {
	const file = "caches: {userProfiles: {maxEntries: 5}, other: {}}"
	got, err := config.FromViper(newViper(t, file), "", config.WithNames("userProfiles"))
	if d := diff(mustRead(t, file), got); err != nil || d != "" {
		t.Errorf("%v\n%s", err, d)
	}
	if _, err := config.FromViper(newViper(t, file), "", config.WithNames("userProfile")); err == nil || !strings.Contains(err.Error(), "no such cache") {
		t.Errorf("an unknown name gave the error %v", err)
	}
}
