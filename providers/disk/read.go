package disk

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
)

func (s *store) Get(ctx context.Context, key string) (value []byte, _ error) {
	err := s.visit(ctx, s.hash(key), true, func(at location) (bool, error) {
		k, v, err := at.read()
		if err == nil && string(k) == key {
			value = v
		}
		return value != nil, err
	})
	return value, err
}

// visit calls read, under no lock, for the entries of a hash until it is done. An entry that dies
// meanwhile is still read, since it was the key's value when the call began. earns says that
// the entries have been asked for by a user.
func (s *store) visit(ctx context.Context, h hash, earns bool, read func(location) (done bool, _ error)) error {
	var few [2]location
	for found := s.lookUp(few[:0], h, earns); len(found) > 0; {
		switch done, err := read(found[0]); {
		case done:
			return nil
		case err == nil:
			found = found[1:]
		default:
			if err := s.afterFailedRead(ctx, found[0].seg, err); err != nil {
				return err
			}
			found = s.lookUp(few[:0], h, false)
		}
	}
	return nil
}

func (s *store) lookUp(found []location, h hash, earns bool) []location {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for sl := range s.index.matches(h) {
		if earns {
			sl.earn()
		}
		found = append(found, s.locate(sl))
	}
	return found
}

// afterFailedRead returns nil if the reader is to look again, by when seg has left the index.
func (s *store) afterFailedRead(ctx context.Context, seg *segment, cause error) error {
	if errors.Is(cause, os.ErrClosed) { // It has left already, and the entry may have moved.
		return nil
	}
	return s.write(ctx, func() error {
		if s.discard(seg, cause); isIOError(cause) {
			return cause
		}
		return nil
	})
}

func (s *store) Range(ctx context.Context, yield func(key string, value []byte) bool) error {
	return s.walk(ctx, func(at location) (bool, error) {
		key, value, err := at.read()
		return err == nil && !yield(string(key), value), err
	})
}

func (s *store) RangeHeaders(ctx context.Context, n int, yield func(key string, header []byte, size int) bool) error {
	if n > frontSize {
		return s.Range(ctx, func(key string, value []byte) bool { return yield(key, value[:min(n, len(value))], len(value)) })
	}
	var w window
	return s.walk(ctx, func(at location) (bool, error) {
		e, err := w.head(at.seg, at.offset)
		return err == nil && !yield(string(e.key), e.front[:min(n, len(e.front))], e.valueSize()), err
	})
}

// walk calls read for each entry until it is done, and holds up no writer. It lists the hashes
// first and looks each up again, since compaction moves entries meanwhile.
func (s *store) walk(ctx context.Context, read func(location) (done bool, _ error)) error {
	var done bool
	for _, l := range s.list() {
		if err := ctx.Err(); err != nil {
			return failure(err)
		}
		err := s.visit(ctx, l.hash, false, func(at location) (_ bool, err error) {
			done, err = read(at)
			return done, err
		})
		if done || err != nil {
			return err
		}
	}
	return nil
}

type listed struct {
	hash     hash
	position uint64
}

// list returns each hash in the index once, in the order of the entries on the disk.
func (s *store) list() []listed {
	n, _ := s.Len(context.Background())
	all := make([]listed, 0, n)
	for table := range s.index.tables {
		s.mu.RLock()
		for h, sl := range s.index.inTable(table) {
			if s.index.first(h) == sl {
				all = append(all, listed{h, uint64(sl.segment())<<32 | uint64(sl.offset)})
			}
		}
		s.mu.RUnlock()
	}
	slices.SortFunc(all, func(a, b listed) int { return cmp.Compare(a.position, b.position) })
	return all
}
