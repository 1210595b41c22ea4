package store

import (
	"context"
	"errors"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/spi"
)

// Ping makes one call of the authority, if that is a shared store.
func (s *Stack) Ping(ctx context.Context) error {
	return s.within(ctx, func(st *state) error {
		if remote, ok := st.destination().(*shared); ok {
			return ping(ctx, remote.remote)
		}
		return nil
	})
}

// Ping is [Stack.Ping] for a cache that has no stack. The backend is a shared one.
func (b *Backend) Ping(ctx context.Context, env Env) (err error) {
	defer panics.Catch(&err)
	store, err := b.Provider.Open(ctx, (&leafBase{shell: &shell{env: env}}).config())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	remote, ok := store.(spi.SharedStore)
	if !ok {
		return wrongKind(store, "spi.SharedStore")
	}
	return ping(ctx, remote)
}

// ping reads a key, which takes no more than the cache's own permissions, and which every provider can do.
func ping(ctx context.Context, store spi.SharedStore) error {
	_, err := store.Get(ctx, "\x1fping")
	return err
}
