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
	given     map[string]spi.Provider // those of providers that are from WithProviders
	names     []string
	environ   func() []string
}

// WithProviders makes provider types known by name, in addition to those of
// [spi.Registered]. They win over registered types of the same name. One that is not
// an [spi.Configurable] also takes the place of the file's instance of that name.
func WithProviders(providers map[string]spi.Provider) Option {
	return func(o *options) {
		for _, name := range slices.Sorted(maps.Keys(providers)) {
			o.given[strings.ToLower(name)] = providers[name]
		}
	}
}

// WithNames says how the names of caches are spelled, whatever their case in the source. It
// is for [FromViper]: a shared store keeps a cache under its name as that is spelled.
func WithNames(names ...string) Option {
	return func(o *options) { o.names = append(o.names, names...) }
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
	o := options{providers: providers, given: map[string]spi.Provider{}, environ: os.Environ}
	for _, opt := range opts {
		if opt != nil {
			opt(&o)
		}
	}
	maps.Copy(o.providers, o.given)
	for _, name := range slices.Sorted(maps.Keys(o.providers)) {
		if o.providers[name] == nil {
			r.add(position{}, "", "the provider type %s is nil", quote(name))
			delete(o.providers, name)
		}
	}
	return o
}
