package redis_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/providers/redis"
	"github.com/larder-cache/larder/spi"
)

// permissions is what docs/redis.md tells users to grant.
const permissions = "~larder:* +get +set +getdel +scan +eval +evalsha +time +type +unlink +hset +hmget " +
	"+pexpireat +pexpiretime +ping +select +client|tracking +cluster|slots +cluster|shards +asking +role"

func TestTLSAndLeastPermissions(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, redistest.WithTLS(), redistest.WithPassword("admin"), redistest.WithUser("app", "hunter2", permissions))
	options, ctx := at(server.Addr), t.Context()
	options.Username, options.Password, options.Database = "app", "hunter2", 1
	files := redis.TLS{Enabled: true, CAFile: server.Certs.CAFile, CertFile: server.Certs.CertFile, KeyFile: server.Certs.KeyFile}

	for _, options.TLS = range []redis.TLS{files, {Enabled: true, Config: server.Certs.Client}} {
		s := open(t, options)
		feed := watch(t, s)
		set(t, s, "k", "v")
		feed.awaitChange(t, "k")
		check(t, lease(t, s, "k", spi.LeaseWrite).Commit(ctx, item("w")))
		lease(t, s, "absent", spi.LeaseFill)
		wantLen(t, s, 1)
		check(t, s.Delete(ctx, "k"))
		check(t, s.Clear(ctx))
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
