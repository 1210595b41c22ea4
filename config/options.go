package config

import (
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/larder-cache/larder/spi"
)

// An Option changes how a configuration is loaded or resolved.
type Option func(*options)

type options struct {
	providers map[string]spi.Provider
	environ   func() []string
}

// WithProviders makes provider types known by name, in addition to those of
// [spi.Registered]. They win over registered types of the same name.
func WithProviders(providers map[string]spi.Provider) Option {
	return func(o *options) {
		for _, name := range slices.Sorted(maps.Keys(providers)) {
			o.providers[strings.ToLower(name)] = providers[name]
		}
	}
}

// WithEnv replaces [os.Environ] as the source of ${VAR} and of LARDER_
// overrides. Nil means an empty environment.
func WithEnv(environ func() []string) Option {
	if environ == nil {
		environ = func() []string { return nil }
	}
	return func(o *options) { o.environ = environ }
}

func newOptions(r *report, opts []Option) options {
	providers, err := spi.Registered()
	if err != nil {
		r.add(position{}, "", "%v", err)
	}
	o := options{providers: providers, environ: os.Environ}
	for _, opt := range opts {
		if opt != nil {
			opt(&o)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(o.providers)) {
		if o.providers[name] == nil {
			r.add(position{}, "", "the provider type %s is nil", quote(name))
			delete(o.providers, name)
		}
	}
	return o
}
