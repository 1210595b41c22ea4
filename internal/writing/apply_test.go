package writing_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/writing"
	"github.com/larder-cache/larder/writers"
)

func TestApplyCallsOncePerKey(t *testing.T) {
	var calls []string
	w := writers.Funcs[string, int]{
		WriteFunc: func(_ context.Context, key string, _ int) error {
			if calls = append(calls, key); key == "a" {
				panic(errDown)
			}
			return nil
		},
		DeleteFunc: func(_ context.Context, key string) error { calls = append(calls, "-"+key); return errDown },
	}
	ops := []op{put("a", 1), del("b"), put("c", 1)}
	failed := writing.Apply(bg, w, ops)
	_, panicked := errors.AsType[*panics.Error](failed["a"])
	if !panicked || !errors.Is(failed["b"], errDown) || len(failed) != 2 || !slices.Equal(calls, []string{"a", "-b", "c"}) {
		t.Errorf("calls %q, failed %v", calls, failed)
	}
	if failed := writing.Apply(bg, writers.Funcs[string, int]{}, ops); failed != nil {
		t.Errorf("nil functions failed %v", failed)
	}
}

func TestApplyReadsBulkErrors(t *testing.T) {
	naming := func(key string, err error) error {
		return &writers.BulkError[string]{Failed: map[string]error{key: err}}
	}
	for name, c := range map[string]struct {
		write func() error
		want  string
	}{
		"success":        {func() error { return nil }, ""},
		"plain":          {func() error { return errDown }, "ab"},
		"bulk":           {func() error { return naming("a", errDown) }, "a"},
		"wrapped":        {func() error { return fmt.Errorf("db: %w", naming("b", errDown)) }, "b"},
		"no cause":       {func() error { return naming("a", nil) }, "a"},
		"other call key": {func() error { return naming("c", errDown) }, "ab"},
		"no key":         {func() error { return &writers.BulkError[string]{} }, "ab"},
		"nil pointer":    {func() error { return (*writers.BulkError[string])(nil) }, "ab"},
		"other key type": {func() error { return &writers.BulkError[int]{Failed: map[int]error{1: errDown}} }, "ab"},
		"joined":         {func() error { return errors.Join(naming("a", errDown), errDown) }, "ab"},
		"panic":          {func() error { panic(naming("a", errDown)) }, "ab"},
	} {
		s := &source{hook: func(_ context.Context, ops []op) error {
			if ops[0].Delete {
				return nil
			}
			return c.write()
		}}
		failed := writing.Apply(bg, s, []op{put("a", 1), del("c"), put("b", 2), del("d")})
		if got := strings.Join(slices.Sorted(maps.Keys(failed)), ""); got != c.want || (failed == nil) != (got == "") {
			t.Errorf("%s: failed %q, want %q", name, got, c.want)
		}
		for key, err := range failed {
			if err == nil || err.Error() == "" {
				t.Errorf("%s: %s failed with no cause", name, key)
			}
		}
		if want := []string{"a1 b2", "-c -d"}; !slices.Equal(s.calls, want) {
			t.Errorf("%s: calls %q, want %q", name, s.calls, want)
		}
	}
}
