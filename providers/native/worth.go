package native

import (
	"math"

	"github.com/larder-cache/larder/spi"
)

// Worth says how much the store would like to keep e, so that a snapshot can have the best entries first.
func (s *store) Worth(e *spi.Entry) uint8 {
	if isPinned(e) {
		return math.MaxUint8
	}
	return stateOf(e).Worth(s.tuning.now())
}
