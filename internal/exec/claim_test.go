package exec_test

import (
	"context"
	"errors"
	"strconv"
	"testing"
	"testing/synctest"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/store"
)

func TestWhatOutdatesALoad(t *testing.T) {
	do := func(k string, decide func(*exec.Op)) func(*rig) {
		return func(r *rig) { r.check(r.do(r.t.Context(), k, decide)) }
	}
	for name, c := range map[string]struct {
		meanwhile func(*rig)
		want      any
	}{
		"a put":                      {do("k", put("put")), "put"},
		"a removal of an absent key": {do("k", (*exec.Op).Remove), nil},
		"a drop of an absent key":    {do("k", (*exec.Op).Drop), nil},
		"a bulk put":                 {func(r *rig) { r.putAll("put", "j", "k") }, "put"},
		"a Clear":                    {func(r *rig) { r.check(r.Clear(r.t.Context())) }, nil},
		"not a read":                 {do("k", (*exec.Op).Access), "loaded"},
		"not a put of another key":   {do("j", put("put")), "loaded"},
		"not a put that fails": {func(r *rig) {
			r.on["writer"] = fails
			_ = r.put("k", "put") // the value tells
		}, "loaded"},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				// A claim and the write log have to agree.
				claim, watch := r.stake(exec.ToReplace), r.Watch()
				defer r.Unwatch()
				c.meanwhile(r)
				stands, logged := r.Stands(claim), r.WrittenSince(watch, key("k"))
				if stands != (c.want == "loaded") || logged == stands {
					t.Errorf("the claim stands: %t, and the log has a write: %t", stands, logged)
				}
				r.store(claim, exec.Loaded{Value: "loaded"})
				r.holds("k", c.want)
			})
		})
	}
}

func TestStoreServesThePurposeOfItsClaim(t *testing.T) {
	for name, c := range map[string]struct {
		purpose exec.Purpose
		loaded  exec.Loaded
		want    any
		written []string
	}{
		"fill":    {exec.ToFill, exec.Loaded{Value: "new"}, "old", nil},
		"replace": {exec.ToReplace, exec.Loaded{Value: "new"}, "new", nil},
		"put":     {exec.ToPut, exec.Loaded{Value: "new"}, "new", []string{"new"}},
		"gone":    {exec.ToReplace, exec.Loaded{Err: fault.ErrNotFound, Replaces: true}, nil, nil},
		"failed":  {exec.ToReplace, exec.Loaded{Err: errors.Join(errBoom, fault.ErrNotFound), Replaces: true}, "old", nil},
		// The old value is out of date, though the new one cannot take its place.
		"too large": {exec.ToReplace, exec.Loaded{Value: "over the limit"}, nil, nil},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(_ *testing.T, r *rig) {
				r.check(r.put("k", "old"))
				r.store(r.stake(c.purpose), c.loaded)
				r.holds("k", c.want)
				r.expect(r.written[1:], c.written...)
			})
		})
	}
}

func TestALoadThatWaitsForItsKeyLosesToTheOwner(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		claim, loaded := r.stake(exec.ToReplace), exec.Loaded{Value: "loaded"}
		r.on["writer"] = func(context.Context) error {
			if fate := r.Store(t.Context(), claim, loaded, false).Fate; fate != exec.Owned {
				t.Errorf("a load that will not wait has the fate %d", fate)
			}
			go r.store(claim, loaded)
			synctest.Wait()
			return nil
		}
		r.check(r.put("k", "put"))
		synctest.Wait()
		r.holds("k", "put")
	})
}

func TestAKeyHasOneClaim(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		first := r.stake(exec.ToFill)
		if r.Stake(&exec.Claim{Key: key("k")}, func(*exec.Claim) bool { return true }) != first {
			t.Error("a claim that yields has displaced the first")
		}
		second := r.stake(exec.ToFill)
		if r.Withdraw(first); r.Stands(first) || r.ClaimOn(key("k")) != second {
			t.Error("a claim that insists has not displaced the first")
		}
		if r.ClaimOn(store.Key{Key: "other", Hash: key("k").Hash}) != nil {
			t.Error("a key has the claim of another with its hash")
		}
		r.Withdraw(second)
	})
}

func TestTheWriteLogForgetsOnTheSafeSide(t *testing.T) {
	const generation = 4096
	run(t, func(t *testing.T, r *rig) {
		drop := func(from, to int) {
			for i := from; i < to; i++ {
				r.check(r.do(t.Context(), strconv.Itoa(i), (*exec.Op).Drop))
			}
		}
		early := r.Watch()
		defer r.Unwatch()
		drop(0, generation+2)
		late := r.Watch()
		defer r.Unwatch()
		drop(generation+2, 2*generation+2)

		// The late watch has seen as many writes as the log is sure to remember.
		for k, want := range map[string]bool{"k": false, "0": false, "4097": false, "4098": true, "8193": true} {
			if got := r.WrittenSince(late, key(k)); got != want {
				t.Errorf("%s has been written since the late watch: got %t", k, got)
			}
			if !r.WrittenSince(early, key(k)) {
				t.Errorf("%s counts as unwritten for a watch that is past the bound", k)
			}
		}
	})
}
