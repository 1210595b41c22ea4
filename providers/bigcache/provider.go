package bigcache

import (
	"context"
	"fmt"
	"hash/maphash"
	"math/bits"

	"github.com/larder-cache/larder/spi"
)

// More segments make the copying of one shorter, and a sparse store larger.
const (
	minSegments = 16
	maxSegments = 256

	segmentEntries = 1 << 10
	segmentBytes   = 256 << 10
)

func init() { spi.Register("bigcache", Provider{}) }

// Provider opens stores on bigcache. The zero value is ready to use.
type Provider struct{}

// Traits declares a byte store that lacks no ability.
func (Provider) Traits() spi.Traits { return spi.Traits{Kind: spi.KindBytes, FixedLimit: true} }

// Open returns an empty store. It starts no goroutine.
func (Provider) Open(_ context.Context, cfg spi.Config) (spi.Store, error) {
	if cfg.Limit < 0 {
		return nil, fmt.Errorf("bigcache: the limit is negative (%d)", cfg.Limit)
	}
	return newStore(cfg, hasher{seed: maphash.MakeSeed(), checkSeed: maphash.MakeSeed(), mask: ^uint64(0)}), nil
}

// segmentBits returns the base-2 logarithm of the number of segments.
func segmentBits(cfg spi.Config) int {
	n := int64(maxSegments)
	switch {
	case cfg.Limit == 0:
	case cfg.Unit == spi.UnitBytes:
		n = cfg.Limit / segmentBytes
	default:
		n = cfg.Limit / segmentEntries
	}
	return bits.Len64(uint64(min(max(n, minSegments), maxSegments))) - 1
}

// A hasher replaces bigcache's FNV-1a, whose collisions anyone can compute.
type hasher struct {
	seed, checkSeed maphash.Seed
	mask            uint64 // all ones, except to test collisions
}

// sum is never zero, which bigcache takes for the mark of a dead entry.
func (h *hasher) sum(key string) uint64 {
	return max(maphash.String(h.seed, key)&h.mask, 1)
}

// check tells apart keys of one sum without reading them back.
func (h *hasher) check(key string) uint32 {
	return uint32(maphash.String(h.checkSeed, key))
}
