package tck

import (
	"slices"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/spi"
)

const (
	defaultTimeout = 30 * time.Second

	// maxDelay is the longest delay that an option can give, which keeps a run under a minute.
	maxDelay = 30 * time.Second
)

// An Option changes how [Run] or [RunBus] checks a provider.
type Option func(*suite)

// WithAnother gives the kit further instances of the provider, which stand for other processes.
// Each call of another returns a new one on the same backend: the same server and prefix, or the
// same directory. The kit closes those that are an [io.Closer].
//
// Without it, two stores of one name come from one instance, and whatever that keeps in memory
// looks as if the backend kept it.
func WithAnother(another func() spi.Provider) Option {
	return func(s *suite) { s.another = another }
}

// WithDiscardDelay says how long after its TTL a shared store may still have an item, so that
// the kit can check that items go. It is positive, and at most 30 seconds.
func WithDiscardDelay(d time.Duration) Option {
	return func(s *suite) { s.discardDelay = &d }
}

// WithLeaseTime says how long a shared store's lease lasts once nothing renews it, so that the kit
// can check that a lease is kept for longer, and runs out when its holder is gone. It is positive,
// and at most 30 seconds.
//
// The holder that goes is an instance from [WithAnother]. The kit closes its store and then the
// instance, and one of those must stop the renewals.
func WithLeaseTime(d time.Duration) Option {
	return func(s *suite) { s.leaseTime = &d }
}

// WithPause lets the kit check that a call which waits heeds its context. pause makes the backend
// stop answering until resume is called, which the kit does within a few seconds. No other case
// runs meanwhile.
func WithPause(pause func() (resume func())) Option {
	return func(s *suite) { s.pause = pause }
}

// WithNearTiers puts tiers, nearest first, in front of the provider in every
// cache. Their providers must be registered. The cases that call the provider
// directly are left out, since tiers make no difference to them.
func WithNearTiers(tiers ...config.Tier) Option {
	return func(s *suite) { s.near = slices.Clone(tiers) }
}

// WithTimeout sets how long a case waits for something that has to happen, by
// default 30 seconds. A whole case may take twice that. Only a failing case
// waits so long.
func WithTimeout(d time.Duration) Option {
	return func(s *suite) { s.timeout = d }
}

// WithSeed chooses other random operations than the default seed of 1 does.
func WithSeed(seed uint64) Option {
	return func(s *suite) { s.seed = seed }
}
