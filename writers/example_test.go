package writers_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/writers"
)

func Example_writeBehind() {
	ctx := context.Background()
	database := writers.Funcs[string, int]{
		WriteFunc: func(_ context.Context, key string, value int) error {
			fmt.Println("write", key, value)
			return nil
		},
	}
	counts, err := manager.NewCache(
		config.Cache{Writer: config.Writer{Mode: config.WriteBehind, Delay: time.Hour}},
		&manager.Options[string, int]{Writer: database},
	)
	if err != nil {
		log.Fatal(err)
	}
	for visits := 1; visits <= 3; visits++ {
		if err := counts.Put(ctx, "visits", visits); err != nil {
			log.Fatal(err)
		}
	}
	// The three puts have become one, and Close does not wait for the delay.
	fmt.Println(counts.Close())
	// Output:
	// write visits 3
	// <nil>
}

func ExampleUnwrittenError() {
	database := writers.Funcs[string, int]{
		WriteFunc: func(context.Context, string, int) error { return errors.New("disk full") },
	}
	counts, err := manager.NewCache(
		config.Cache{Writer: config.Writer{Mode: config.WriteBehind, Delay: time.Hour, MaxAttempts: 2}},
		&manager.Options[string, int]{
			Writer:         database,
			OnWriteFailure: func(op writers.Op[string, int], _ error) { fmt.Println("gave up", op.Key) },
		},
	)
	if err != nil {
		log.Fatal(err)
	}
	if err := counts.Put(context.Background(), "visits", 3); err != nil {
		log.Fatal(err)
	}
	if lost, ok := errors.AsType[*writers.UnwrittenError[string, int]](counts.Close()); ok {
		fmt.Printf("%+v\n", lost.Ops)
	}
	// Output:
	// gave up visits
	// [{Key:visits Value:3 Delete:false}]
}

func ExampleBulkError() {
	errLocked := errors.New("row is locked")
	err := &writers.BulkError[int]{Failed: map[int]error{7: errLocked, 12: errLocked}}
	fmt.Println(err)
	fmt.Println(errors.Is(err, errLocked))
	// Output:
	// 2 keys failed: 7: row is locked; 12: row is locked
	// true
}
