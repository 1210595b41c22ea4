package store

import (
	"context"

	"github.com/larder-cache/larder/spi"
)

// nothing is the leaf of a cache that is turned off. It evicts what it is given.
type nothing[K comparable, V any] struct {
	*leafBase[K, V]
}

func (*nothing[K, V]) get(context.Context, Key[K]) (Record[V], error) { return Record[V]{}, nil }

func (*nothing[K, V]) prepare(_ Key[K], r *Record[V]) error {
	r.ID = ID{entry: new(spi.Entry)}
	return nil
}

func (n *nothing[K, V]) set(_ context.Context, key Key[K], r *Record[V], _ int64) error {
	if r != nil {
		n.dropped(key, *r)
	}
	return nil
}

func (*nothing[K, V]) touch(context.Context, Key[K], Record[V], int64, int64) error { return nil }
func (*nothing[K, V]) keys(context.Context, func(K)) error                          { return nil }
func (*nothing[K, V]) count(context.Context, int64) (int, error)                    { return 0, nil }
func (*nothing[K, V]) due(func([]Key[K]) (int, bool))                               {}
func (*nothing[K, V]) clear(context.Context) error                                  { return nil }
