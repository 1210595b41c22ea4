package record

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/gofrs/flock"
)

// ErrLocked means that someone else holds the lock.
var ErrLocked = errors.New("in use by another process, or by another manager of this one: give each a directory of its own")

// Lock takes the exclusive lock that the file at path stands for, and creates the file if
// need be. It does not wait, but fails with [ErrLocked], within one process too. The lock lasts
// until it is closed or the process ends, however that ends. Never remove the file: two
// processes could then each lock a file of that name.
func Lock(path string) (io.Closer, error) {
	lock := flock.New(path, flock.SetPermissions(fileMode))
	switch held, err := lock.TryLock(); {
	case err != nil:
		return nil, fmt.Errorf("lock %s: %w", path, err)
	case !held:
		return nil, fmt.Errorf("%s is %w", path, ErrLocked)
	}
	return lock, nil
}

type ownerKey struct{}

// WithOwner says for whom files are opened under ctx, by a value that can be compared. It is for
// a lock that several stores of one cache share, and that has to keep other caches out.
func WithOwner(ctx context.Context, owner any) context.Context {
	return context.WithValue(ctx, ownerKey{}, owner)
}

// Owner returns what [WithOwner] was given, or nil.
func Owner(ctx context.Context) any { return ctx.Value(ownerKey{}) }
