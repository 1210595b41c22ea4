package memshared_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/spi"
)

// Package tck's own tests hold the store to the contract. These cover the faults.

type feed []string

func (f *feed) Live()              { *f = append(*f, "live") }
func (f *feed) Broken()            { *f = append(*f, "broken") }
func (f *feed) Changed(key string) { *f = append(*f, key) }

func TestFaults(t *testing.T) {
	ctx, item := t.Context(), spi.Item{Value: []byte("v")}
	expect := func(err, want error) {
		t.Helper()
		if !errors.Is(err, want) {
			t.Fatalf("got the error %v, want %v", err, want)
		}
	}
	var server memshared.Server
	opened, err := server.Open(ctx, spi.Config{Name: "n"})
	expect(err, nil)
	store := opened.(spi.SharedStore)
	var heard feed
	opened.(spi.Watcher).Watch(&heard)

	server.CutFeeds(true)
	expect(store.Set(ctx, "unheard", item), nil)
	server.CutFeeds(false)
	server.SetDown(true)
	expect(store.Set(ctx, "refused", item), memshared.ErrDown)
	server.SetDown(false)
	expect(store.Set(ctx, "heard", item), nil)

	lease, _, err := store.Lease(ctx, "k", spi.LeaseWrite)
	expect(err, nil)
	server.ExpireLeases()
	expect(lease.Commit(ctx, item), spi.ErrLeaseLost)

	if want := (feed{"live", "broken", "live", "broken", "live", "heard"}); !slices.Equal(heard, want) {
		t.Errorf("the feed heard %q, want %q", heard, want)
	}
}
