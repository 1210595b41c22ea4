package store

import (
	"io"
	"sync/atomic"

	"github.com/larder-cache/larder/spi"
)

// A Backend is a provider that is in use. It is closed when the last holder
// lets go, since a cache can outlive the file that configured its provider.
type Backend struct {
	Name     string
	Provider spi.Provider
	Traits   spi.Traits

	closer  io.Closer // nil if the provider is not ours to close
	holders atomic.Int64
}

// NewBackend returns a backend that its caller holds. If owned, the provider
// is closed after its last use.
func NewBackend(name string, p spi.Provider, owned bool) *Backend {
	b := &Backend{Name: name, Provider: p, Traits: p.Traits()}
	if owned {
		b.closer, _ = p.(io.Closer)
	}
	b.Hold()
	return b
}

// Hold adds a holder. The caller must know of another one.
func (b *Backend) Hold() { b.holders.Add(1) }

// Release lets go of the backend.
func (b *Backend) Release() error {
	if b.holders.Add(-1) == 0 && b.closer != nil {
		return b.closer.Close()
	}
	return nil
}
