package main

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

// queued returns a cache in use whose changes wait in dir.
func queued[V any](t *testing.T, dir, name string) *manager.Cache[string, V] {
	t.Helper()
	def := config.Cache{Writer: config.Writer{Mode: config.WriteBehind, Journal: dir, Delay: time.Hour}}
	m, err := manager.New(config.Config{Caches: map[string]config.Cache{name: def}}, manager.WithClock(expiry.NewManualClock()))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = m.Close() }) // its writer does not fail
	c, err := manager.GetCache(m, name, &manager.Options[string, V]{Writer: writers.Funcs[string, V]{}})
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestJournalOfARunningService(t *testing.T) {
	type cart struct{ Items int }
	dir := t.TempDir()
	if got := runWithInput(t, "", "journal", dir); got.Status != 0 || !strings.HasPrefix(got.Stdout, "nothing is waiting") {
		t.Errorf("an empty directory gives %+v", got)
	}
	carts := queued[cart](t, dir, "carts")
	err := errors.Join(carts.Put(t.Context(), "alice", cart{1}), carts.Put(t.Context(), "alice", cart{2}), carts.RemoveAll(t.Context(), []string{"bob"}))
	if err != nil {
		t.Fatal(err)
	}
	for flag, value := range map[string]string{"--values=false": "8 bytes", "--values": `{"Items": 2}`} {
		want := outcome{Stdout: `cache "carts": 2 changes waiting, in ` + record.FileName("carts") + `.journal
  2020-01-01T00:00:00Z  put     "alice"  ` + value + `
  2020-01-01T00:00:00Z  delete  "bob"
`}
		if diff := cmp.Diff(want, runWithInput(t, "", "journal", flag, dir)); diff != "" {
			t.Error(diff)
		}
	}
}

func TestJournalPrintsUsersTextSafely(t *testing.T) {
	const nasty = "\x1b[2J\r\n\u009b\u202e\x7f\U000e0001"
	dir := t.TempDir()
	err := errors.Join(
		queued[string](t, dir, "a"+nasty).Put(t.Context(), nasty+"\xff", nasty),
		queued[[]string](t, dir, "b").Put(t.Context(), nasty, []string{nasty}),
	)
	if err != nil {
		t.Fatal(err)
	}
	text, asJSON := runWithInput(t, "", "journal", "--values", dir), runWithInput(t, "", "journal", "--values", "--json", dir)
	if strings.Count(text.Stdout, "\n") != 4 || strings.ContainsFunc(text.Stdout+asJSON.Stdout, func(r rune) bool { return r != '\n' && !strconv.IsPrint(r) }) {
		t.Errorf("it printed %q and %q", text.Stdout, asJSON.Stdout)
	}
	var files []struct {
		Cache   string
		Changes []struct{ KeyBase64, Value []byte }
	}
	if err := json.Unmarshal([]byte(asJSON.Stdout), &files); err != nil || files[0].Cache != "a"+nasty ||
		string(files[0].Changes[0].KeyBase64) != nasty+"\xff" || string(files[0].Changes[0].Value) != nasty {
		t.Errorf("the JSON has %q, %v", files, err)
	}
}

func TestJournalSaysWhatItCannotRead(t *testing.T) {
	dir := t.TempDir()
	err := errors.Join(
		os.WriteFile(filepath.Join(dir, "newer.journal"), record.NewHeader(record.Journal, 2).Bytes(), 0o600),
		os.WriteFile(filepath.Join(dir, "x.1.aside"), []byte("damage"), 0o600),
	)
	if err != nil {
		t.Fatal(err)
	}
	got := runWithInput(t, "", "journal", dir)
	if got.Status != 1 || !strings.Contains(got.Stderr, "newer.journal: written by a newer release") || !strings.Contains(got.Stdout, "set aside, in x.1.aside\n  6 bytes are damaged") {
		t.Errorf("got %+v", got)
	}
	for _, args := range [][]string{{"journal"}, {"journal", filepath.Join(dir, "absent")}} {
		if got := runWithInput(t, "", args...); got.Status != 1 || got.Stderr == "" {
			t.Errorf("%q gives %+v", args, got)
		}
	}
}
