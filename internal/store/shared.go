package store

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/larder-cache/larder/internal/clock"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/tags"
	"github.com/larder-cache/larder/spi"
)

// shared is the leaf over an [spi.SharedStore]. It keeps no timers: the entries
// belong to no process in particular, and the server discards them.
type shared struct {
	encoded
	remote      spi.SharedStore
	keepsBlanks bool
	ledger      *tags.Ledger // nil without tags

	watchOnce sync.Once
	feed      *feed // nil until near tiers need it
}

func (s *shared) attach(ctx context.Context) error {
	var ok bool
	if s.remote, ok = s.store.(spi.SharedStore); !ok {
		return wrongKind(s.store, "spi.SharedStore")
	}
	if keeper, ok := s.store.(spi.EmptyKeeper); ok {
		s.keepsBlanks = keeper.KeepsEmpty()
	}
	if err := s.encoded.attach(); err != nil || !s.Tagged() {
		return err
	}
	return s.openLedger(ctx)
}

func (s *shared) close() (err error) {
	if s.ledger != nil {
		err = panics.Call(s.ledger.Close)
	}
	return errors.Join(err, s.leafBase.close())
}

func (s *shared) get(ctx context.Context, key Key) (r Record, _ error) {
	envelope, err := s.remote.Get(ctx, s.keyCodec.Encode(key.Key))
	if err != nil {
		return r, err
	}
	s.parse(&r, envelope)
	err = s.vet(ctx, &r, false)
	return r, err
}

func (s *shared) getMany(ctx context.Context, keys []Key) ([]Record, bool, error) {
	records, able, err := s.fetchMany(ctx, keys)
	if err == nil {
		err = s.vetAll(ctx, records, false)
	}
	return records, able, err
}

func (s *shared) prepare(key Key, r *Record) error {
	r.ID.stamp = cmp.Or(r.ID.stamp, newStamp(r.Age))
	return s.encoded.prepare(key, r)
}

// item returns what stores r, or deletes if r is nil.
func (s *shared) item(r *Record, now int64) spi.Item {
	if r == nil {
		return spi.Item{}
	}
	item := spi.Item{Value: r.envelope, Weight: r.Weight}
	if end := s.end(r); end != clock.Never {
		item.TTL = max(time.Duration(end-now), time.Millisecond)
	}
	return item
}

func (s *shared) set(ctx context.Context, key Key, r *Record, now int64) error {
	_, err := s.swap(ctx, key, r, now)
	return err
}

func (s *shared) swap(ctx context.Context, key Key, r *Record, now int64) (old Record, _ error) {
	envelope, err := s.remote.Swap(ctx, s.keyCodec.Encode(key.Key), s.item(r, now))
	if err == nil {
		s.parse(&old, envelope)
		_ = s.vet(ctx, &old, false) // the swap stands, and a value that cannot be checked was absent
	}
	return old, err
}

func (s *shared) lease(ctx context.Context, key Key, mode spi.LeaseMode) (_ spi.Lease, r Record, _ error) {
	lease, envelope, err := s.remote.Lease(ctx, s.keyCodec.Encode(key.Key), mode)
	if err != nil {
		return nil, r, err
	}
	s.parse(&r, envelope)
	if err := s.vet(ctx, &r, true); err != nil {
		_ = lease.Release(context.WithoutCancel(ctx)) // it runs out by itself
		return nil, Record{}, err
	}
	return lease, r, nil
}

func (s *shared) touch(ctx context.Context, key Key, old Record, deadline, now int64) error {
	if old.envelope == nil {
		return nil
	}
	r := old
	r.Deadline = deadline
	if err := s.vet(ctx, &r, false); err != nil || r.Invalidated { // which makes its tokens last as long
		return err
	}
	_, err := s.replace(ctx, key, &old, &r, now)
	return err
}

func (s *shared) list(ctx context.Context, yield func(Listed)) error {
	return s.scan(ctx, func(key Key, r *Record, size int) {
		entry := Listed{Key: key, Size: size}
		if !s.pending.hides(s, key.Hash, r, removal{}) {
			entry.deadline = r.Deadline
		}
		yield(entry)
	})
}

func (s *shared) count(ctx context.Context, now int64) (_, overdue int, _ error) {
	live := map[uint64]struct{}{}
	err := s.scan(ctx, func(key Key, r *Record, _ int) {
		if r.Live(now) {
			live[key.Hash] = struct{}{}
		}
	})
	return len(live), 0, err
}

func (*shared) due(func([]Key) (int, bool)) {}

func (s *shared) clear(ctx context.Context) error {
	if err := s.remote.Clear(ctx); err != nil || s.ledger == nil {
		return err
	}
	return s.ledger.Clear(ctx)
}
