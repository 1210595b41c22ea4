package listeners_test

import (
	"context"
	"fmt"
	"log"

	"github.com/larder-cache/larder/listeners"
)

// A listener is an ordinary function, so a test can call it with an event.
func ExampleEvent() {
	audit := func(_ context.Context, e listeners.Event[string, int]) error {
		fmt.Printf("%s: %s %s, from %d to %d\n", e.Cache, e.Type, e.Key, e.OldValue, e.Value)
		return nil
	}
	event := listeners.Event[string, int]{Cache: "stock", Type: listeners.Updated, Key: "flour", OldValue: 5, Value: 4}
	if err := audit(context.Background(), event); err != nil {
		log.Fatal(err)
	}
	// Output: stock: Updated flour, from 5 to 4
}
