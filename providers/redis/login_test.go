package redis_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/providers/redis"
	"github.com/larder-cache/larder/spi"
)

func TestURL(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.WithTLS(), redistest.WithPassword("admin"), redistest.WithUser("app", "hunter2/@%", permissions))
	certs := server.Certs
	for _, options := range []redis.Options{
		{URL: spi.Secret("rediss://app:hunter2%2F%40%25@" + server.Addr + "/2")},
		{URL: spi.Secret("REDISS://app@" + server.Addr + "/"), Password: "hunter2/@%", Database: 2},
		{URL: spi.Secret("rediss://:admin@" + server.Addr + "/2")},
	} {
		options.Timeout, options.TLS = generous, redis.TLS{CAFile: certs.CAFile, CertFile: certs.CertFile, KeyFile: certs.KeyFile}
		instance, err := redis.New(options)
		check(t, err)
		set(t, openIn(t, instance, "c", quiet), "k", "v")
		if keys := server.Text("INFO", "keyspace"); !strings.Contains(keys, "db2:keys=1") {
			t.Errorf("the server has %s", keys)
		}
		server.Do("FLUSHALL")
	}

	for url, want := range map[spi.Secret]string{
		"redis://a.invalid":            "redis a.invalid:6379",
		"rediss://u:p@[::1]/3":         "redis [::1]:6379 database 3",
		"redis://u:p@ss@a.invalid:1/0": "redis a.invalid:1",
	} {
		if instance, err := redis.New(redis.Options{URL: url}); err != nil || instance.String() != want {
			t.Errorf("%s gives %v, %v; want %s", string(url), instance, err, want)
		}
	}
}

func TestBadURL(t *testing.T) {
	t.Parallel()
	const form = "url must be redis[s]://"
	for _, c := range []struct {
		options redis.Options
		want    string
	}{
		{redis.Options{URL: "hunter2"}, form},
		{redis.Options{URL: "redis:hunter2"}, form},
		{redis.Options{URL: "http://u:hunter2@a"}, form},
		{redis.Options{URL: "redis://u:hunter2"}, form},
		{redis.Options{URL: "redis://u:hunter2@"}, form},
		{redis.Options{URL: "redis://u:hunter2%@a"}, form},
		{redis.Options{URL: "redis://u:1/hunter2@a"}, form},
		{redis.Options{URL: "redis://u:1#hunter2@a"}, form},
		{redis.Options{URL: "redis://a?password=hunter2"}, form},
		{redis.Options{URL: "redis://u:hunter2:1"}, form},
		{redis.Options{URL: "redis://u:hunter2@a:0"}, form},
		{redis.Options{URL: "redis://u:hunter2@a/-1"}, form},
		{redis.Options{URL: "redis://hunter2@a"}, "colon"},
		{redis.Options{URL: "redis://:hunter2@a", Addresses: []string{"a:1"}}, "url and addresses"},
		{redis.Options{URL: "redis://u:hunter2@a", Username: "u"}, "url and username"},
		{redis.Options{URL: "redis://:hunter2@a", Password: "hunter3"}, "url and password"},
		{redis.Options{URL: "redis://:hunter2@a/0", Database: 1}, "url and database"},
		{redis.Options{URL: "redis://:hunter2@a", TLS: redis.TLS{Enabled: true}}, "rediss://"},
		{redis.Options{URL: "redis://:hunter2@a", TLS: redis.TLS{ServerName: "a"}}, "need tls.enabled"},
		{redis.Options{URL: "redis://:hunter2@a", Credentials: token(new(atomic.Value))}, "Credentials takes the place"},
	} {
		_, err := redis.New(c.options)
		if text := fmt.Sprint(err); !strings.Contains(text, c.want) || strings.Contains(text, "hunter") {
			t.Errorf("%s: got the error %v, want one with %q", string(c.options.URL), err, c.want)
		}
	}
}

func TestPasswordInAURLIsNeverShown(t *testing.T) {
	t.Parallel()
	proxy, log := redistest.NewProxy(t, redistest.Start(t)), new(logBuffer)
	proxy.Rewrite(func(command []string) []string {
		if command[0] != "HELLO" {
			return nil
		}
		return redistest.Refusal("WRONGPASS " + strings.Join(command, " "))
	})
	cfg, err := config.Read(strings.NewReader(`
providers: {shared: {type: redis, url: "redis://app:hunter%32@`+proxy.Addr+`", timeout: 20s}}
caches: {c: {provider: shared}}`), "caches.yaml")
	check(t, err)
	m, err := manager.New(cfg, manager.WithLogger(log.logger()))
	check(t, err)
	defer func() { check(t, m.Close()) }()
	c, err := manager.GetCache[string, int](m, "c", nil)
	check(t, err)
	putErr := c.Put(t.Context(), "k", 1)
	printed, err := config.Marshal(cfg)
	check(t, err)

	shown := fmt.Sprintf("%v %s %+v %#v %+v %s", putErr, printed, cfg, cfg.Providers["shared"].Options, m.Status(t.Context()), log)
	if strings.Contains(shown, "hunter") || !strings.Contains(fmt.Sprint(putErr), "WRONGPASS") {
		t.Errorf("want WRONGPASS and no password in: %s", shown)
	}
}

func token(current *atomic.Value) func(context.Context) (string, string, error) {
	return func(context.Context) (string, string, error) { return "app", current.Load().(string), nil }
}

func TestCredentialsRotate(t *testing.T) {
	t.Parallel()
	servers := redistest.StartSentinelSet(t, redistest.WithPassword("admin"), redistest.WithUser("app", "hunter2", permissions))
	var current atomic.Value
	current.Store("hunter2")
	options := at(servers.Addrs()...)
	options.Sentinel = redis.Sentinel{Master: redistest.MasterName, Password: "admin"}
	options.Credentials = token(&current)
	s := open(t, options)
	feed := watch(t, s)
	useEverything(t, s, feed)

	servers.Master.Do("ACL", "SETUSER", "app", "resetpass", ">hunter3")
	servers.Master.Do("CLIENT", "KILL", "USER", "app")
	feed.awaitBroken(t)
	current.Store("hunter3")
	feed.awaitLive(t, 2)
	setSoon(t, s, "k", "v")
}

func TestCredentialsThatFail(t *testing.T) {
	t.Parallel()
	for want, fault := range map[string]func(*testing.T) error{
		"no token today":   func(*testing.T) error { return errors.New("no token today") },
		"panic: oops":      func(*testing.T) error { panic("oops") },
		"no answer within": func(t *testing.T) error { <-t.Context().Done(); return nil },
		"WRONGPASS":        func(*testing.T) error { return nil },
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			proxy := redistest.NewProxy(t, redistest.Start(t))
			proxy.Rewrite(func(command []string) []string {
				if !strings.Contains(strings.Join(command, " "), "hunter") {
					return nil
				}
				return redistest.Refusal("WRONGPASS " + strings.Join(command, " "))
			})
			var mended atomic.Bool
			options, log := hasty(proxy.Addr), new(logBuffer)
			options.Credentials = func(context.Context) (string, string, error) {
				if mended.Load() {
					return "", "", nil
				}
				return "app", "hunter2", fault(t)
			}
			s := openIn(t, newInstance(t, options), "c", log.logger())
			awaitOpenCircuit(t, s, "k")
			_, err := s.Get(t.Context(), "k")
			if shown := fmt.Sprint(err, log); strings.Count(shown, want) < 2 || strings.Contains(shown, "hunter") {
				t.Errorf("want %q and no password in the error and the log: %s", want, shown)
			}
			mended.Store(true)
			setSoon(t, s, "k", "v")

			mended.Store(false) // The same, when a connection is to be replaced.
			proxy.Cut()
			redistest.Eventually(t, "the fault to show again", func() bool {
				_, err := s.Get(t.Context(), "k")
				return strings.Contains(fmt.Sprint(err), want)
			})
			check(t, s.Close())
		})
	}
}
