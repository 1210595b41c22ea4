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
	err       error
}{providers: map[string]Provider{}}

// Register makes a provider available to every manager under a name, which is
// matched without regard to case. Call it from the provider's init function.
//
// An empty name, a nil provider or a name that is taken does not panic, as it
// does in database/sql: [Registered] reports it, and so no manager opens.
func Register(name string, p Provider) {
	registry.mu.Lock()
	defer registry.mu.Unlock()

	key := strings.ToLower(name)
	var problem string
	switch {
	case name == "":
		problem = "the name is empty"
	case p == nil:
		problem = "the provider is nil"
	case registry.providers[key] != nil:
		problem = "the name is taken"
	default:
		registry.providers[key] = p
		return
	}
	registry.err = errors.Join(registry.err, fmt.Errorf("spi.Register(%q): %s", name, problem))
}

// Registered returns a new map of the registered providers by lower-case name,
// and an error if any call of [Register] was wrong.
func Registered() (map[string]Provider, error) {
	registry.mu.Lock()
	defer registry.mu.Unlock()
	return maps.Clone(registry.providers), registry.err
}
