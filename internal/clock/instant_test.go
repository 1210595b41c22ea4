package clock_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/clock"
)

func TestInstantsAreApartByTheLongerOfTheTwoClocks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		manual := expiry.NewManualClock()
		user, system := clock.New(manual), clock.New(expiry.SystemClock{})
		system.Tick() // which an instant does not heed
		for _, advance := range []time.Duration{0, time.Hour} {
			byUser, bySystem := user.Instant(), system.Instant()
			time.Sleep(time.Second)
			manual.Advance(advance)
			if got := user.Instant(); got.Sub(byUser) != max(advance, time.Second) || got.Real-byUser.Real != time.Second {
				t.Errorf("a second and an advance of %v took %v, of which %v is real", advance, got.Sub(byUser), got.Real-byUser.Real)
			}
			if got := system.Instant().Sub(bySystem); got != time.Second {
				t.Errorf("a second took %v on the system clock", got)
			}
		}
	})
}

func TestASourceIsForeignOnlyInABubbleThatItIsNotFrom(t *testing.T) {
	outside := clock.New(expiry.NewManualClock())
	if outside.Foreign() {
		t.Error("a source is foreign outside any bubble")
	}
	synctest.Test(t, func(t *testing.T) {
		if inside := clock.New(expiry.NewManualClock()); inside.Foreign() || !outside.Foreign() {
			t.Errorf("foreign are the bubble's own source: %t, and the other: %t", inside.Foreign(), outside.Foreign())
		}
	})
}
