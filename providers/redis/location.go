package redis

import (
	"fmt"
	"slices"

	"github.com/larder-cache/larder/spi"
)

var _ spi.Locator = (*store)(nil)

// Location has every option that chooses a server or a key on it.
func (s *store) Location() string {
	o := s.client.options
	addresses := slices.Compact(slices.Sorted(slices.Values(o.Addresses)))
	return fmt.Sprintf("redis %q master %q database %d keys %q", addresses, o.Sentinel.Master, o.Database, s.space)
}
