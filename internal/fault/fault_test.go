package fault_test

import (
	"errors"
	"fmt"
	"maps"
	"testing"

	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/writers"
)

const cache = fault.Cache("users")

var errBoom = errors.New("boom")

// A loader that uses another cache can fail with an error of that one's listener.
func TestOnlyTheOutermostKindCounts(t *testing.T) {
	inner := fault.Cache("roles").Fail(fault.ErrListener, fault.ErrNotFound)
	outer := cache.Fail(fault.ErrLoader, inner)
	var out fault.Outcomes
	for key, err := range []error{nil, inner, outer, errBoom} {
		out.Add(key, err)
	}
	for claim, holds := range map[string]bool{
		"it is of its own kind":           fault.Is(outer, fault.ErrLoader) && !fault.Is(outer, fault.ErrListener),
		"errors.Is finds all":             errors.Is(outer, fault.ErrLoader) && errors.Is(outer, fault.ErrNotFound),
		"only a listener's is a success":  fault.Succeeded(inner) && !fault.Succeeded(outer),
		"a wrapped absence is a failure":  fault.Absent(fault.ErrNotFound) && !fault.Absent(outer),
		"a listener's error fails no key": len(out.Notices) == 1 && maps.Equal(out.Failed, map[any]error{2: outer, 3: errBoom}),
		"without a cause there is none":   cache.Fail(fault.ErrStore, nil) == nil,
		"the text has cache, kind, cause": outer.Error() == `cache "users": loader failed: cache "roles": listener failed: not found`,
		"the text can do without a cause": cache.Closed().Error() == `cache "users": closed`,
	} {
		if !holds {
			t.Errorf("not so: %s", claim)
		}
	}
}

func TestPartialNamesKeysOnlyIfThatIsTheWholeError(t *testing.T) {
	bulk := &writers.BulkError[string]{Failed: map[string]error{"a": errBoom, "b": nil}}
	wrapped := fmt.Errorf("db: %w", bulk)
	for name, c := range map[string]struct {
		err  error
		want map[any]error
	}{
		"as it is":        {bulk, map[any]error{"a": errBoom, "b": bulk}}, // a key without a cause gets the whole
		"wrapped":         {wrapped, map[any]error{"a": errBoom, "b": wrapped}},
		"joined":          {errors.Join(bulk, errBoom), nil},
		"of other keys":   {&writers.BulkError[int]{Failed: map[int]error{1: errBoom}}, nil},
		"another cache's": {cache.Fail(fault.ErrWriter, fault.Partial[string](bulk)), nil},
	} {
		err := fault.Partial[string](c.err)
		if got := fault.FailedKeys(err); !maps.Equal(got, c.want) {
			t.Errorf("%s: the failed keys are %v, want %v", name, got, c.want)
		}
		if found, _ := errors.AsType[*writers.BulkError[string]](err); !errors.Is(err, c.err) || c.want != nil && found != bulk {
			t.Errorf("%s: the user's own error cannot be found", name)
		}
	}
}
