package spi

import (
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
)

var registry = struct {
	mu        sync.Mutex
	providers map[string]Provider
	defaults  map[string]Provider
	err       error
}{providers: map[string]Provider{}, defaults: map[string]Provider{}}

// Register makes a provider available to every manager under a name, which is
// matched without regard to case. Call it from the provider's init function.
//
// An empty name, a nil provider or a name that is taken does not panic, as it
// does in database/sql: [Registered] reports it, and so no manager opens.
func Register(name string, p Provider) { register(registry.providers, name, p) }

// RegisterDefault is [Register] for a name that programs may be using already. It gives
// way to a provider that Register is called with under that name, earlier or later.
func RegisterDefault(name string, p Provider) { register(registry.defaults, name, p) }

func register(among map[string]Provider, name string, p Provider) {
	registry.mu.Lock()
	defer registry.mu.Unlock()

	key := strings.ToLower(name)
	var problem string
	switch {
	case name == "":
		problem = "the name is empty"
	case p == nil:
		problem = "the provider is nil"
	case among[key] != nil:
		problem = "the name is taken"
	default:
		among[key] = p
		return
	}
	registry.err = errors.Join(registry.err, fmt.Errorf("spi.Register(%q): %s", name, problem))
}

// Registered returns a new map of the registered providers by lower-case name,
// and an error if any call of [Register] was wrong.
func Registered() (map[string]Provider, error) {
	registry.mu.Lock()
	defer registry.mu.Unlock()
	providers := maps.Clone(registry.defaults)
	maps.Copy(providers, registry.providers)
	return providers, registry.err
}
