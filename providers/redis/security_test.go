package redis_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/providers/redis"
	"github.com/larder-cache/larder/spi"
)

// permissions is what docs/redis.md tells users to grant.
const permissions = "~larder:* +get +set +getdel +scan +eval +evalsha +time +type +unlink +hset +hmget +hdel " +
	"+persist +pexpireat +pexpiretime +ping +select +client|tracking +cluster|slots +cluster|shards +asking +role"

// busPermissions is what it adds for the bus.
const busPermissions = "&larder:* +publish +subscribe"

// lockedDown makes servers demand TLS, and grant only those permissions.
func lockedDown() []redistest.Option {
	return []redistest.Option{redistest.WithTLS(), redistest.WithPassword("admin"), redistest.WithUser("app", "hunter2", permissions)}
}

// admitted adds to options what a server that is locked down asks for.
func admitted(options redis.Options, certs *redistest.Certs) redis.Options {
	options.Username, options.Password = "app", "hunter2"
	options.TLS = redis.TLS{Enabled: true, CAFile: certs.CAFile, CertFile: certs.CertFile, KeyFile: certs.KeyFile}
	return options
}

// useEverything makes each kind of call, with keys enough for every node of a
// cluster, and leaves the store empty.
func useEverything(t *testing.T, s store, feed *recorder) {
	t.Helper()
	ctx, keys := t.Context(), numbered(10)
	for _, key := range keys {
		set(t, s, key, "v")
		feed.awaitChange(t, key)
		l := lease(t, s, key, spi.LeaseWrite)
		wantValue(t, s, key, "v")
		check(t, l.Commit(ctx, spi.Item{Value: []byte("w"), TTL: time.Hour}))
	}
	lease(t, s, "absent", spi.LeaseFill)
	held := lease(t, s, keys[0], spi.LeaseWrite)
	wantLen(t, s, len(keys))
	check(t, s.Delete(ctx, keys[1]))
	check(t, s.Clear(ctx))
	check(t, held.Release(ctx))
	wantLen(t, s, 0)
}

func TestTLSOnCluster(t *testing.T) {
	t.Parallel()
	seed := redistest.StartCluster(t, lockedDown()...).Nodes[0]
	s := open(t, admitted(at(seed.Addr), seed.Certs))
	useEverything(t, s, watch(t, s))
}

func TestTLSOnSentinel(t *testing.T) {
	t.Parallel()
	servers := redistest.StartSentinelSet(t, lockedDown()...)
	options := admitted(at(servers.Addrs()...), servers.Master.Certs)
	options.Sentinel = redis.Sentinel{Master: redistest.MasterName, Password: "admin"}
	s := open(t, options)
	feed := watch(t, s)
	useEverything(t, s, feed)

	servers.Master.Kill()
	feed.awaitLive(t, 2)
	setSoon(t, s, "k", "v")
	feed.awaitChange(t, "k")
	if got := servers.Replica.Text("GET", "larder:c#k"); got != "v" {
		t.Errorf("the new master has %q", got)
	}
}

func TestTLSAndLeastPermissions(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, lockedDown()...)
	options, ctx := admitted(at(server.Addr), server.Certs), t.Context()
	options.Database = 1
	files := options.TLS

	for _, options.TLS = range []redis.TLS{files, {Enabled: true, Config: server.Certs.Client}} {
		s := open(t, options)
		useEverything(t, s, watch(t, s))
	}

	untrusting, misnamed := files, files
	untrusting.CAFile, misnamed.ServerName = "", "other.invalid"
	for want, config := range map[string]redis.TLS{"x509": untrusting, "other.invalid": misnamed, "is the tls setting right": {}} {
		options.TLS = config
		if _, err := open(t, options).Get(ctx, "k"); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got the error %v, want one with %q", err, want)
		}
	}
}

func TestPasswordsAreNeverShown(t *testing.T) {
	t.Parallel()
	// A server cuts the arguments that it repeats at 128 bytes.
	secret := strings.Repeat("hunter2", 30)
	protected := redistest.Start(t, redistest.WithPassword("right"))
	echoing := redistest.Start(t, redistest.WithConfig(`rename-command AUTH ""`, `rename-command HELLO ""`))

	for _, c := range []struct {
		addr, want string
		sentinel   redis.Sentinel
	}{
		{addr: protected.Addr, want: "WRONGPASS"},
		{addr: echoing.Addr, want: "unknown command 'AUTH'"},
		{addr: echoing.Addr, want: "unknown command 'AUTH'", sentinel: redis.Sentinel{Master: "m", Password: spi.Secret(secret)}},
	} {
		options := at(c.addr)
		options.Password, options.Sentinel = spi.Secret(secret), c.sentinel
		var log logBuffer
		instance := newInstance(t, options)
		s := openIn(t, instance, "c", log.logger())
		s.Watch(&recorder{})
		_, err := s.Get(t.Context(), "k")
		wantError(t, err, redis.ErrUnavailable)
		redistest.Eventually(t, "both failures to be logged", func() bool { return strings.Count(log.String(), c.want) >= 2 })

		log.logger().Info("", "options", options, "instance", instance)
		shown := fmt.Sprintf("%v %#[1]v %v %+[2]v %#[2]v %v %+[3]v %#[3]v %s", err, options, instance, &log)
		asJSON, _ := json.Marshal([]any{options.Password, options.Sentinel, instance})
		if shown += string(asJSON); strings.Contains(shown, "hunter2") || !strings.Contains(err.Error(), c.want) {
			t.Errorf("want %q and no password in: %s", c.want, shown)
		}
	}
}
