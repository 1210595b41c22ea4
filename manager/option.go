package manager

import (
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"strings"
	"time"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/spi"
)

// An Option sets up a [Manager].
type Option func(*settings)

type settings struct {
	clock     expiry.Clock
	log       *slog.Logger
	tracer    Tracer
	watch     time.Duration
	providers map[string]spi.Provider
	named     components
	mistakes  []error
}

func newSettings(opts []Option) (settings, error) {
	s := settings{clock: expiry.SystemClock{}, log: slog.Default(), providers: map[string]spi.Provider{}, named: components{}}
	for _, opt := range opts {
		if opt != nil {
			opt(&s)
		}
	}
	if err := errors.Join(s.mistakes...); err != nil {
		return s, fmt.Errorf("cache manager: %w option: %w", ErrInvalid, err)
	}
	return s, nil
}

// require notes a mistake unless ok, and returns ok.
func (s *settings) require(ok bool, format string, args ...any) bool {
	if !ok {
		s.mistakes = append(s.mistakes, fmt.Errorf(format, args...))
	}
	return ok
}

// isNil also sees a nil pointer or function inside an interface.
func isNil(x any) bool {
	v := reflect.ValueOf(x)
	return x == nil || (v.Kind() == reflect.Pointer || v.Kind() == reflect.Func) && v.IsNil()
}

// WithClock sets the clock that every deadline is read from. The limits on
// waiting (loadTimeout, loadBatch.wait, serveStaleAfter, shutdownTimeout) stay in real time.
func WithClock(clock expiry.Clock) Option {
	return func(s *settings) {
		if s.require(!isNil(clock), "the clock is nil") {
			year := clock.Now().Year()
			s.require(year >= 1970 && year < 2262, "the clock is in the year %d, and must be between 1970 and 2262", year)
			s.clock = clock
		}
	}
}

// WithLogger sets where warnings go, and failures that have no caller to be
// returned to. The default is [slog.Default].
func WithLogger(log *slog.Logger) Option {
	return func(s *settings) {
		s.require(log != nil, "the logger is nil")
		s.log = log
	}
}

// WithTracer has t told of each call of a loader or a writer.
func WithTracer(t Tracer) Option {
	return func(s *settings) {
		s.require(!isNil(t), "the tracer is nil")
		s.tracer = t
	}
}

// WithWatch makes a manager from [Open] look at its file at the given interval,
// and reload it once a new content has stood for two looks in a row. A file
// that is missing or refused is logged, and changes nothing.
func WithWatch(interval time.Duration) Option {
	return func(s *settings) {
		s.require(interval > 0, "the interval of WithWatch is %v", interval)
		s.watch = interval
	}
}

// WithProvider makes a provider known to this manager alone, in place of any
// that is registered or that the file declares under that name. The manager does not close it.
//
// A p that is an [spi.Configurable] is a type of provider: caches store through
// what its Configure returns for the file's options, or for the defaults.
func WithProvider(name string, p spi.Provider) Option {
	return func(s *settings) {
		key := strings.ToLower(name)
		if s.require(name != "", "a provider has no name") && s.require(!isNil(p), "the provider %q is nil", name) &&
			s.require(s.providers[key] == nil, "the provider %q is given twice", name) {
			s.providers[key] = p
		}
	}
}
