package store

import (
	"context"

	"github.com/larder-cache/larder/spi"
)

// nothing is the leaf of a cache that is turned off. It evicts what it is given.
type nothing struct {
	*leafBase
}

func (*nothing) get(context.Context, Key) (Record, error) { return Record{}, nil }

func (*nothing) prepare(_ Key, r *Record) error {
	r.ID = ID{entry: new(spi.Entry)}
	return nil
}

func (n *nothing) set(_ context.Context, key Key, r *Record, _ int64) error {
	if r != nil {
		n.dropped(key, *r)
	}
	return nil
}

func (*nothing) touch(context.Context, Key, Record, int64, int64) error { return nil }
func (*nothing) list(context.Context, func(Listed)) error               { return nil }
func (*nothing) count(context.Context, int64) (_, _ int, _ error)       { return 0, 0, nil }
func (*nothing) due(func([]Key) (int, bool))                            {}
func (*nothing) clear(context.Context) error                            { return nil }
