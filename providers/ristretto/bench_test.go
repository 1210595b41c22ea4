package ristretto

import (
	"strconv"
	"testing"

	"github.com/dgraph-io/ristretto/v2"

	"github.com/larder-cache/larder/spi"
)

const benchKeys = 1 << 16

func filled(b *testing.B) spi.ObjectStore {
	opened, err := Provider{}.Open(b.Context(), spi.Config{Limit: benchKeys})
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = opened.Close() })
	s := opened.(spi.ObjectStore)
	for key := range benchKeys {
		s.Set(&spi.Entry{Hash: hashOf(key)})
	}
	return s
}

func BenchmarkGet(b *testing.B) {
	b.Run("bare", func(b *testing.B) {
		bare, err := ristretto.NewCache(&ristretto.Config[string, []byte]{
			NumCounters: 10 * benchKeys, MaxCost: benchKeys, BufferItems: readBatch, IgnoreInternalCost: true,
		})
		if err != nil {
			b.Fatal(err)
		}
		defer bare.Close()
		keys := make([]string, benchKeys)
		for i := range keys {
			keys[i] = "user:profile:" + strconv.Itoa(i)
			bare.Set(keys[i], make([]byte, 64), 1)
			bare.Wait()
		}
		for i := 0; b.Loop(); i++ {
			if _, ok := bare.Get(keys[i%benchKeys]); !ok {
				b.Fatal("miss")
			}
		}
	})
	b.Run("store", func(b *testing.B) {
		s := filled(b)
		for i := 0; b.Loop(); i++ {
			if s.Get(hashOf(i%benchKeys)) == nil {
				b.Fatal("miss")
			}
		}
	})
}

func BenchmarkSet(b *testing.B) {
	for name, keys := range map[string]int{"overwrite": benchKeys, "evict": 1 << 30} {
		b.Run(name, func(b *testing.B) {
			s := filled(b)
			for i := benchKeys; b.Loop(); i++ {
				s.Set(&spi.Entry{Hash: hashOf(i % keys)})
			}
		})
	}
}
