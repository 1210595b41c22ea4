package spi

import (
	"strings"
	"testing"
)

type namedProvider struct {
	Provider
	name string
}

// emptyRegistry gives the test a registry of its own.
func emptyRegistry(t *testing.T) {
	providers, defaults, err := registry.providers, registry.defaults, registry.err
	registry.providers, registry.defaults, registry.err = map[string]Provider{}, map[string]Provider{}, nil
	t.Cleanup(func() { registry.providers, registry.defaults, registry.err = providers, defaults, err })
}

func TestRegisteredIsALowerCaseCopy(t *testing.T) {
	emptyRegistry(t)
	p := namedProvider{name: "disk"}
	Register("Disk", p)
	for range 2 {
		got, err := Registered()
		if err != nil || len(got) != 1 || got["disk"] != p {
			t.Fatalf("Registered = %v, %v", got, err)
		}
		clear(got)
	}
}

func TestWrongRegistrationsAreAllReported(t *testing.T) {
	emptyRegistry(t)
	first := namedProvider{name: "first"}
	Register("disk", first)
	Register("DISK", namedProvider{name: "second"})
	Register("", first)
	Register("none", nil)

	got, err := Registered()
	if len(got) != 1 || got["disk"] != first {
		t.Errorf("Registered = %v", got)
	}
	for _, want := range []string{`("DISK"): the name is taken`, `(""): the name is empty`, `("none"): the provider is nil`} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error %v lacks %s", err, want)
		}
	}
}

func TestADefaultGivesWay(t *testing.T) {
	emptyRegistry(t)
	bundled, own := namedProvider{name: "bundled"}, namedProvider{name: "own"}
	Register("Earlier", own)
	for _, name := range []string{"earlier", "later", "alone"} {
		RegisterDefault(name, bundled)
	}
	Register("Later", own)

	got, err := Registered()
	if err != nil || got["earlier"] != own || got["later"] != own || got["alone"] != bundled {
		t.Errorf("Registered = %v, %v", got, err)
	}
}
