package listeners_test

import (
	"fmt"

	"github.com/larder-cache/larder/listeners"
)

// These options hear, from a queue, of the updates that leave an item sold out.
func ExampleOptions() {
	soldOut := &listeners.Options[string, int]{
		Types:  []listeners.Type{listeners.Updated},
		Filter: func(e listeners.Event[string, int]) bool { return e.Value == 0 && e.OldValue > 0 },
		Async:  true,
	}
	e := listeners.Event[string, int]{Type: listeners.Updated, Key: "flour", OldValue: 5, Value: 0}
	fmt.Println(e.Type, e.Key, soldOut.Filter(e))
	// Output: Updated flour true
}
