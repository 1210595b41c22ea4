package clock

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/expiry"
)

func TestWallTimesAllowForAStepOfTheWallClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := New(expiry.SystemClock{})
		s.origin.Add(-int64(time.Hour)) // as after an hour's sleep

		soon := time.Now().Add(time.Minute)
		deadline := s.Deadline(soon)
		if left := Until(deadline, s.Now()); left != time.Minute {
			t.Errorf("a minute from now is %v away", left)
		}
		if got := s.Time(deadline); !got.Equal(soon) {
			t.Errorf("%v comes back as %v", soon, got)
		}
		if s.Align(); s.Now() != time.Now().UnixNano() {
			t.Errorf("the time is %v after Align", time.Unix(0, s.Now()))
		}
	})
}
