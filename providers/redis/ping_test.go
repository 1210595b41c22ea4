package redis_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/manager"
)

func TestPingFollowsTheServer(t *testing.T) {
	for _, bound := range []string{"", "stored", "stored in-step"} {
		t.Run("with ["+bound+"] bound", func(t *testing.T) {
			t.Parallel()
			server := redistest.Start(t, redistest.WithPassword("admin"), redistest.WithUser("app", "hunter2", permissions+" "+busPermissions))
			proxy := redistest.NewProxy(t, server)
			options := at(proxy.Addr)
			options.Username, options.Password = "app", "hunter2"
			m, err := manager.New(config.Config{Caches: map[string]config.Cache{
				"stored": {Provider: "shared"}, "in-step": {Invalidation: config.Invalidation{Via: "shared"}},
			}}, manager.WithProvider("shared", newInstance(t, options)), manager.WithLogger(quiet))
			check(t, err)
			defer func() { check(t, m.Close()) }()
			for name := range strings.FieldsSeq(bound) {
				_, err := manager.GetCache[int, int](m, name, nil)
				check(t, err)
			}
			ready := func() bool { return m.Ping(t.Context()) == nil }
			redistest.Eventually(t, "the first ping", ready)

			server.Kill()
			err = m.Ping(t.Context())
			if wantError(t, err, manager.ErrStore); strings.Count(err.Error(), `provider "shared"`) != 2 {
				t.Errorf("the error does not name the store and the bus: %v", err)
			}
			server.Restart()
			redistest.Eventually(t, "a ping after the restart", ready)

			proxy.BlackHole()
			brief, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
			defer cancel()
			wantError(t, m.Ping(brief), context.DeadlineExceeded)
			proxy.Heal()
			proxy.Cut()
		})
	}
}
