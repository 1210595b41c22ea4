package native

import (
	"math/rand/v2"
	"testing"

	"github.com/larder-cache/larder/spi"
)

func BenchmarkStore(b *testing.B) {
	const entries = 1 << 16
	for _, c := range []struct {
		name      string
		keys      int
		overwrite bool
	}{{"read", entries, false}, {"overwrite", entries, true}, {"evict", 32 * entries, false}} {
		key := zipf(rand.New(rand.NewPCG(1, 2)), 1.01, c.keys)
		hashes := make([]uint64, 1<<21)
		for i := range hashes {
			hashes[i] = hashOf(key(i))
		}
		s := newStore(spi.Config{Limit: entries})
		for key := range entries {
			s.Set(&spi.Entry{Hash: hashOf(key)})
		}
		b.Run(c.name, func(b *testing.B) {
			b.RunParallel(func(pb *testing.PB) {
				for i := rand.IntN(len(hashes)); pb.Next(); i++ {
					if hash := hashes[i%len(hashes)]; c.overwrite || s.Get(hash) == nil {
						s.Set(&spi.Entry{Hash: hash})
					}
				}
			})
		})
	}
}
