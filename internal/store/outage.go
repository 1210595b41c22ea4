package store

import (
	"context"
	"time"

	"github.com/larder-cache/larder/spi"
)

// probePatience is how long a store that is in use may be silent before a change of its options
// takes it to be away. Its own time limit can be far longer, and be what is being changed.
const probePatience = time.Second

// probe fails if the server does not answer.
func (s *shared) probe(ctx context.Context) error {
	_, err := s.remote.Get(ctx, "")
	return err
}

// sharesOutageWith reports whether s, which does not answer, has the same entries as the leaf in
// use, and that does not answer either. If it does, the fault lies in the options of s, as in a
// wrong password, and to apply them would start an outage.
func (s *shared) sharesOutageWith(ctx context.Context, inUse leaf) bool {
	old, ok := inUse.(*shared)
	if !ok || !s.sameEntries(old) {
		return false
	}
	brief, cancel := context.WithTimeout(ctx, probePatience)
	defer cancel()
	return old.probe(brief) != nil && ctx.Err() == nil
}

func (s *shared) sameEntries(other *shared) bool {
	here := s.location()
	return s.spec.Backend == other.spec.Backend || here != "" && here == other.location()
}

func (s *shared) location() string {
	if locator, ok := s.store.(spi.Locator); ok {
		return locator.Location()
	}
	return ""
}
