package native

import (
	"context"
	"fmt"

	"github.com/larder-cache/larder/spi"
)

func init() { spi.Register("native", Provider{}) }

// Provider opens native stores. It has no options: use the zero value.
type Provider struct{}

// Traits declares an object store that keeps to its limit, reports what it
// evicts and spares entries of weight zero.
func (Provider) Traits() spi.Traits { return spi.Traits{Kind: spi.KindObjects} }

// Open returns an empty [spi.ObjectStore] that is also a [spi.Resizer].
func (Provider) Open(_ context.Context, cfg spi.Config) (spi.Store, error) {
	if err := checkLimit(cfg.Limit); err != nil {
		return nil, err
	}
	return newStore(cfg), nil
}

func checkLimit(limit int64) error {
	if limit < 0 {
		return fmt.Errorf("native: the limit is %d, and must not be negative", limit)
	}
	return nil
}
