package tags

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/pool"
	"github.com/larder-cache/larder/spi"
)

// A ledger is a store of its own, beside that of the entries, so any shared provider can keep
// one. This is a stored format, with big-endian numbers of 8 bytes:
//
//	tag:NAME   the token, and the Unix nanosecond until which the store was asked to keep it
//	log        the page that is being filled; see history.go
//	log:N      a full page
const (
	// LedgerSuffix makes the name of a cache's ledger from that of the cache.
	LedgerSuffix = "\x1ftags"

	// TokenSize is the bytes that an entry records for each tag.
	TokenSize = 8

	tokenPrefix = "tag:"
)

const (
	// horizon is how far ahead a token is secured for an entry that lives longer. A read of the
	// entry secures it again. Without that, the token of a removed entry would stay for ever.
	horizon = 30 * 24 * time.Hour

	// width is how many calls are in flight for one operation, for the client to pipeline.
	width = 128
)

// A Ledger has the tokens of a shared cache's tags, and the log of their invalidations. It is
// safe for concurrent use. Its methods can fail with [spi.ErrLeased], and are then to be repeated.
type Ledger struct {
	store spi.SharedStore
	known knownTokens
	log   history
}

// NewLedger returns the ledger in store.
func NewLedger(store spi.SharedStore) *Ledger {
	return &Ledger{store: store, log: history{store: store, turn: make(chan struct{}, 1)}}
}

// Clear invalidates every tag.
func (l *Ledger) Clear(ctx context.Context) error {
	defer l.known.reset()
	return l.store.Clear(ctx)
}

// Close closes the store.
func (l *Ledger) Close() error { return l.store.Close() }

// A token is zero if the tag has none.
type token struct {
	id    uint64
	until int64
}

func parseToken(value []byte) token {
	if len(value) != 2*TokenSize {
		return token{}
	}
	return token{binary.BigEndian.Uint64(value), int64(binary.BigEndian.Uint64(value[TokenSize:]))}
}

func (t token) value() []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, t.id), uint64(t.until))
}

// An Entry is what a ledger needs to know of a stored value.
type Entry struct {
	Tags   Set
	Tokens []byte // one for each tag
	End    int64  // until when the store keeps it
}

func (e *Entry) id(i int) uint64 { return binary.BigEndian.Uint64(e.Tokens[i*TokenSize:]) }

// Contradicts reports whether e and other have different tokens for a tag, which has then been
// invalidated between them.
func (e *Entry) Contradicts(other *Entry) bool {
	ids := map[string]uint64{}
	for i, name := range other.Tags.All() {
		ids[name] = other.id(i)
	}
	for i, name := range e.Tags.All() {
		if id, both := ids[name]; both && id != e.id(i) {
			return true
		}
	}
	return false
}

// A term is a present time, and the one until which an entry needs its tokens.
type term struct{ now, need int64 }

func (e *Entry) term(now int64) term { return term{now, min(e.End, now+int64(horizon))} }

// item returns what keeps a token for twice the term, so that it is seldom renewed.
func (t term) item(id uint64) spi.Item {
	ttl := time.Duration(max(t.need-t.now, 0))
	ttl += max(ttl, time.Second)
	return spi.Item{Value: token{id, t.now + int64(ttl)}.value(), Weight: 1, TTL: ttl}
}

// Check reports which entries are valid, and sees to it that their tokens last. Unless fresh,
// a token that is known from before will do to say that an entry is valid.
func (l *Ledger) Check(ctx context.Context, entries []Entry, fresh bool, now int64) (valid []bool, _ error) {
	tokens, unsure := map[string]token{}, map[string]bool{}
	for _, e := range entries {
		for i, name := range e.Tags.All() {
			if tokens[name] = l.known.get(name); fresh || tokens[name].id != e.id(i) {
				unsure[name] = true
			}
		}
	}
	if len(unsure) > 0 {
		names := slices.Collect(maps.Keys(unsure))
		fetched, err := l.fetch(ctx, names)
		if err != nil {
			return nil, err
		}
		for i, name := range names {
			tokens[name] = fetched[i]
		}
	}

	valid = make([]bool, len(entries))
	for n, e := range entries {
		valid[n] = true
		for i, name := range e.Tags.All() {
			valid[n] = valid[n] && tokens[name].id != 0 && tokens[name].id == e.id(i)
		}
		for _, name := range e.Tags.All() {
			if t := e.term(now); valid[n] && tokens[name].until < t.need {
				tokens[name], _, _ = l.renew(ctx, name, tokens[name], t) // or else the entry is a miss early
			}
		}
	}
	return valid, nil
}

// Issue fills in the tokens of an entry that is about to be stored, and makes those that
// are missing.
func (l *Ledger) Issue(ctx context.Context, e *Entry, now int64) error {
	names, t := e.Tags.Names(), e.term(now)
	tokens, err := l.fetch(ctx, names)
	if err != nil {
		return err
	}
	var lacking []int
	for i, has := range tokens {
		if has.id == 0 || has.until < t.need {
			lacking = append(lacking, i)
		}
	}
	err = each(lacking, func(i int) (err error) {
		tokens[i], err = l.secure(ctx, names[i], tokens[i], t)
		return err
	})
	e.Tokens = make([]byte, 0, len(tokens)*TokenSize)
	for _, has := range tokens {
		e.Tokens = binary.BigEndian.AppendUint64(e.Tokens, has.id)
	}
	return err
}

// secure returns a token of the tag that lasts for the term. has is the one that was last seen.
func (l *Ledger) secure(ctx context.Context, name string, has token, t term) (token, error) {
	for key := tokenPrefix + name; has.id == 0 || has.until < t.need; {
		if has.id != 0 {
			if renewed, done, err := l.renew(ctx, name, has, t); done || err != nil {
				return renewed, err
			}
		}
		// This also finds the token that another process has just made or renewed.
		value, err := create(ctx, l.store, key, t.item(rand.Uint64()|1), func(v []byte) bool { return parseToken(v).id != 0 })
		if has = parseToken(value); err != nil {
			return has, err
		}
	}
	return has, nil
}

// renew makes a token last for the term, unless it has changed.
func (l *Ledger) renew(ctx context.Context, name string, was token, t term) (_ token, done bool, err error) {
	defer l.known.forget(name)
	item := t.item(was.id)
	done, err = l.store.CompareAndSwap(ctx, tokenPrefix+name, was.value(), item)
	return parseToken(item.Value), done, err
}

// create stores item unless key has a sound value, and returns the value that key is left with.
func create(ctx context.Context, store spi.SharedStore, key string, item spi.Item, sound func([]byte) bool) ([]byte, error) {
	lease, value, err := store.Lease(ctx, key, spi.LeaseWrite)
	switch {
	case err != nil:
		return nil, err
	case sound(value):
		return value, lease.Release(context.WithoutCancel(ctx))
	}
	if err = lease.Commit(ctx, item); errors.Is(err, spi.ErrLeaseLost) {
		err = spi.ErrLeased
	}
	return bytes.Clone(item.Value), err
}

// fetch reads the tokens of some tags from the store.
func (l *Ledger) fetch(ctx context.Context, names []string) ([]token, error) {
	keys, versions := make([]string, len(names)), make([]uint32, len(names))
	for i, name := range names {
		keys[i], versions[i] = tokenPrefix+name, l.known.version(name)
	}
	values, err := getMany(ctx, l.store, keys)
	if err != nil {
		return nil, err
	}
	tokens := make([]token, len(names))
	for i, name := range names {
		tokens[i] = parseToken(values[i])
		l.known.put(name, tokens[i], versions[i])
	}
	return tokens, nil
}

func getMany(ctx context.Context, store spi.SharedStore, keys []string) ([][]byte, error) {
	if batches, ok := store.(spi.BatchGetter); ok && len(keys) > 1 {
		values, err := batches.GetMany(ctx, keys)
		if err == nil && len(values) != len(keys) {
			err = fmt.Errorf("GetMany gave %d values for %d keys", len(values), len(keys))
		}
		return values, err
	}
	values, positions := make([][]byte, len(keys)), make([]int, len(keys))
	for i := range positions {
		positions[i] = i
	}
	return values, each(positions, func(i int) (err error) {
		values[i], err = store.Get(ctx, keys[i])
		return err
	})
}

// Invalidate makes the entries that have any of the tags invalid.
func (l *Ledger) Invalidate(ctx context.Context, names []string) error {
	if err := l.log.append(ctx, names); err != nil {
		return err
	}
	return each(names, func(name string) error {
		defer l.known.forget(name)
		return l.store.Delete(ctx, tokenPrefix+name)
	})
}

// each calls f for many items at once, as far as the first round in which one fails.
func each[T any](items []T, f func(T) error) error {
	for round := range slices.Chunk(items, width) {
		errs := make([]error, len(round))
		pool.Each(len(round), width, func(i int) {
			errs[i] = panics.ErrGoexit // unless the store returns
			errs[i] = panics.Call(func() error { return f(round[i]) })
		})
		if err := cmp.Or(errs...); err != nil {
			return err
		}
	}
	return nil
}
