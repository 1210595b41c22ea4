package redis_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/redis/rueidis"

	"github.com/larder-cache/larder/internal/redistest"
	"github.com/larder-cache/larder/spi"
)

// BenchmarkStore sets the store beside a rueidis client with default options.
func BenchmarkStore(b *testing.B) {
	server := redistest.Start(b)
	s := open(b, at(server.Addr))
	bare, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{server.Addr}, DisableCache: true})
	check(b, err)
	defer bare.Close()

	value := strings.Repeat("v", 100)
	it := spi.Item{Value: []byte(value), TTL: time.Hour}
	for _, c := range []struct {
		name string
		call func(context.Context) error
	}{
		{"Set/bare", func(ctx context.Context) error {
			return bare.Do(ctx, bare.B().Set().Key("bare").Value(value).Px(time.Hour).Build()).Error()
		}},
		{"Set/store", func(ctx context.Context) error { return s.Set(ctx, "k", it) }},
		{"Get/bare", func(ctx context.Context) error { return bare.Do(ctx, bare.B().Get().Key("bare").Build()).Error() }},
		{"Get/store", func(ctx context.Context) error {
			_, err := s.Get(ctx, "k")
			return err
		}},
	} {
		b.Run(c.name, func(b *testing.B) {
			set(b, s, "k", value)
			server.Do("SET", "bare", value)
			b.ReportAllocs()
			b.SetParallelism(32)
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				ctx, cancel := context.WithCancel(context.Background()) // as a request has
				defer cancel()
				for pb.Next() {
					if err := c.call(ctx); err != nil {
						b.Error(err)
						return
					}
				}
			})
		})
	}
}
