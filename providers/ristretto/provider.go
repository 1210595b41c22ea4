package ristretto

import (
	"context"
	"fmt"

	"github.com/larder-cache/larder/spi"
)

func init() { spi.Register("ristretto", Provider{}) }

// Provider opens stores on ristretto. The zero value is ready to use.
type Provider struct{}

// Traits declares an object store that lacks no ability.
func (Provider) Traits() spi.Traits { return spi.Traits{Kind: spi.KindObjects, FixedLimit: true} }

// Open returns an empty store, which runs two goroutines until it is closed.
func (Provider) Open(_ context.Context, cfg spi.Config) (spi.Store, error) {
	if cfg.Limit < 0 {
		return nil, fmt.Errorf("ristretto: the limit is negative (%d)", cfg.Limit)
	}
	s := &store{cfg: cfg}
	first, err := s.newInstance(max(minEntries, min(int64(cfg.InitialCapacity), maxHint)))
	if err != nil {
		return nil, err
	}
	s.current.Store(first)
	return s, nil
}
