package eviction

import "testing"

func later(t Time, ticks int) Time {
	for range ticks {
		t = t.Next()
	}
	return t
}

// usedAt returns the state of a key that was used at those times.
func usedAt(first Time, rest ...Time) State {
	s := Fresh(first)
	for _, now := range rest {
		s = s.Used(now)
	}
	return s
}

func TestUsesCountOncePerTick(t *testing.T) {
	if s := usedAt(5, 5, 5); s != Fresh(5) {
		t.Errorf("uses within a tick changed %#x to %#x", Fresh(5), s)
	}
	s := usedAt(5, 8, 8)
	if s.last() != 8 || s.gap() != 3 || s.frequency(8) != 2 || s.credit() != 1 {
		t.Errorf("last %d, gap %d, frequency %d, credit %d; want 8, 3, 2, 1", s.last(), s.gap(), s.frequency(8), s.credit())
	}
	if !s.Settled(8) || s.Settled(9) {
		t.Error("a state is settled in the tick of its use, and no other")
	}
}

func TestFieldsSaturateAndLeaveTheLabel(t *testing.T) {
	for _, label := range []uint32{0, 1, MaxLabel} {
		now := Time(0)
		s := Fresh(now).WithLabel(label)
		for range 3*timeMask + 20 { // time wraps
			now = now.Next()
			s = s.Used(now).Watched()
		}
		if s.credit() != maxCredit || s.frequency(now) != maxFrequency || s.gap() != 1 {
			t.Errorf("credit %d, frequency %d, gap %d", s.credit(), s.frequency(now), s.gap())
		}
		if s = s.Spent(2).Spent(2).Used(later(now, 500)); s.credit() != 1 || s.gap() != unknownGap || s.Label() != label {
			t.Errorf("credit %d, gap %d, label %d; want 1, %d, %d", s.credit(), s.gap(), s.Label(), unknownGap, label)
		}
	}
}

func TestFrequencyHalves(t *testing.T) {
	s := usedAt(1016, 1017, 1018, 1019, 1020, 1021, 1022, 1023)
	for ticks, want := range map[int]uint32{0: 8, 1: 4, halfLife: 4, halfLife + 1: 2, 4 * halfLife: 0} {
		if got := s.frequency(later(1023, ticks)); got != want {
			t.Errorf("after %d ticks: %d, want %d", ticks, got, want)
		}
	}
}

func TestWatchedStateSettles(t *testing.T) {
	s, uses := Fresh(7).Watched(), 0
	for ; !s.Settled(7) && uses < 10; uses++ {
		s = s.Used(7)
	}
	if uses != maxReports || s != Fresh(7) {
		t.Errorf("%#x after %d uses; want %#x after %d", s, uses, Fresh(7), maxReports)
	}
}

func TestGhostsCarryAStateOverAnAbsence(t *testing.T) {
	var g Ghosts
	g.Fit(100)
	for _, start := range []Time{0, 250, 1015} {
		s := usedAt(start, later(start, 1), later(start, 2))
		g.Leave(42, s, later(start, 3))
		now := later(start, 22)
		if got, want := g.Enter(42, now), s.Used(now).Spent(maxCredit); got != want {
			t.Errorf("from %d: came back as %#x, want %#x", start, got, want)
		}
		if g.Enter(42, now) != Fresh(now) {
			t.Error("a key that has come back is still a ghost")
		}
	}

	g.Leave(42, Fresh(0), 256) // as old as the range of a note's time
	if gap := g.Enter(42, 257).gap(); gap != unknownGap {
		t.Errorf("a very old key came back with a gap of %d", gap)
	}
}
