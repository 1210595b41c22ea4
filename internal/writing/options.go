package writing

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/writers"
)

// What the zero fields of [QueueOptions] stand for.
const (
	DefaultDelay         = time.Second
	DefaultBatchSize     = 100
	DefaultConcurrency   = 1
	DefaultSize          = 10000
	DefaultRetryAfter    = 100 * time.Millisecond
	DefaultMaxRetryAfter = 30 * time.Second

	// DefaultMaxAttempts outlasts an outage of nearly six minutes. If 30% of
	// calls fail at random, it gives up one op in 28 billion.
	DefaultMaxAttempts = 20
)

// QueueOptions configures a [Queue]. A zero field means its default.
type QueueOptions[K comparable, V any] struct {
	// Delay is how long the oldest op waits for others to join its batch. A
	// full batch or a full queue does not wait.
	Delay time.Duration

	// BatchSize is the most ops in a batch.
	BatchSize int

	// NoCoalescing writes every op. Otherwise an op replaces an earlier one of
	// its key that is waiting, or that fails.
	NoCoalescing bool

	// Concurrency is the most batches that are being written at once.
	Concurrency int

	// Size is the most ops that are waiting or being written.
	Size int

	// MaxAttempts is how often an op is tried before it is given up. Negative
	// means no limit.
	MaxAttempts int

	// RetryAfter is the pause after a key's first failure. It doubles with each
	// further one, up to MaxRetryAfter. Where only one of the two is set, the
	// default of the other gives way to it.
	RetryAfter, MaxRetryAfter time.Duration

	// OnFailure is told of each op that is given up, with its last error. If
	// it is nil, the op's key and the error are logged.
	//
	// Calls come one at a time, after the op has left the queue, and do not
	// hold up writing. OnFailure may call Add. It must not call Flush or Close,
	// which wait for it.
	OnFailure func(writers.Op[K, V], error)

	// Retract, unless it is nil, is told of a key whose newest op is given up, or
	// lost by Close, with the time that Add was given. It is called under the queue's
	// lock, so that no later op comes first. What it returns is called before OnFailure.
	Retract func(key K, at int64) (then func())

	// Written, unless it is nil, is told of each key whose op the source has taken. It is called
	// under the queue's lock.
	Written func(key K)

	// Journal, unless it is nil, keeps the ops for the next run. The queue does not close it.
	Journal Journal[K, V]

	// Clock times the delay and the pauses. Nil means [expiry.SystemClock].
	Clock expiry.Clock

	// Logger gets warnings and errors. Nil means [slog.Default].
	Logger *slog.Logger
}

// resolve checks the options, and fills in the defaults.
func (o *QueueOptions[K, V]) resolve() error {
	err := errors.Join(
		notNegative("Delay", o.Delay),
		notNegative("BatchSize", o.BatchSize),
		notNegative("Concurrency", o.Concurrency),
		notNegative("Size", o.Size),
		notNegative("RetryAfter", o.RetryAfter),
		notNegative("MaxRetryAfter", o.MaxRetryAfter),
	)
	if err != nil {
		return err
	}
	o.MaxRetryAfter = cmp.Or(o.MaxRetryAfter, max(DefaultMaxRetryAfter, o.RetryAfter))
	o.RetryAfter = cmp.Or(o.RetryAfter, min(DefaultRetryAfter, o.MaxRetryAfter))
	if o.RetryAfter > o.MaxRetryAfter {
		return fmt.Errorf("RetryAfter (%v) is longer than MaxRetryAfter (%v)", o.RetryAfter, o.MaxRetryAfter)
	}
	o.Delay = cmp.Or(o.Delay, DefaultDelay)
	o.BatchSize = cmp.Or(o.BatchSize, DefaultBatchSize)
	o.Concurrency = cmp.Or(o.Concurrency, DefaultConcurrency)
	o.Size = cmp.Or(o.Size, DefaultSize)
	o.MaxAttempts = cmp.Or(o.MaxAttempts, DefaultMaxAttempts)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	if o.Clock == nil {
		o.Clock = expiry.SystemClock{}
	}
	return nil
}

func notNegative[T int | time.Duration](name string, v T) error {
	if v < 0 {
		return fmt.Errorf("%s is negative (%v)", name, v)
	}
	return nil
}
