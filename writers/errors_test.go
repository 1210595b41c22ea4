package writers_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/larder-cache/larder/writers"
)

func TestErrorText(t *testing.T) {
	errDown := errors.New("down")
	many := &writers.BulkError[int]{Failed: map[int]error{}}
	for key := range 1000 {
		many.Failed[key] = errDown
	}
	long := strings.Repeat("é", 5000)
	for want, err := range map[string]error{
		"1000 keys failed: 0: down; 1: down; 2: down; 3: down; 4: down; 5: down; 6: down; 7: down; 8: down; 9: down; and 990 more": many,

		`2 keys failed: "": down; "a\n": down`:                             &writers.BulkError[string]{Failed: map[string]error{"a\n": errDown, "": errDown}},
		`2 keys failed: 9: down; 10: down`:                                 &writers.BulkError[uint8]{Failed: map[uint8]error{10: errDown, 9: errDown}},
		`1 key failed: <nil>: down`:                                        &writers.BulkError[any]{Failed: map[any]error{nil: errDown}},
		`1 key failed: "` + long[:128] + `...": down` + long[:392] + "...": &writers.BulkError[string]{Failed: map[string]error{long: fmt.Errorf("%w%s", errDown, long)}},
		`2 changes not written ("a", "b"): down`:                           &writers.UnwrittenError[string, int]{Ops: []writers.Op[string, int]{{Key: "a"}, {Key: "b", Delete: true}}, Err: errDown},
	} {
		if err.Error() != want || !errors.Is(err, errDown) {
			t.Errorf("got %s\nwant %s, wrapping its cause", err, want)
		}
	}
}
