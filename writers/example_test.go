package writers_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/larder-cache/larder/writers"
)

func ExampleQueue() {
	ctx := context.Background()
	database := writers.Funcs[string, int]{
		WriteFunc: func(_ context.Context, key string, value int) error {
			fmt.Println("write", key, value)
			return nil
		},
	}
	queue, err := writers.NewQueue(database, &writers.QueueOptions[string, int]{Delay: time.Hour})
	if err != nil {
		log.Fatal(err)
	}
	for visits := 1; visits <= 3; visits++ {
		if err := queue.Add(ctx, writers.Op[string, int]{Key: "visits", Value: visits}); err != nil {
			log.Fatal(err)
		}
	}
	// The three ops have become one, and Close does not wait for the delay.
	fmt.Println(queue.Close(ctx))
	// Output:
	// write visits 3
	// <nil>
}

func ExampleUnwrittenError() {
	ctx := context.Background()
	database := writers.Funcs[string, int]{
		WriteFunc: func(context.Context, string, int) error { return errors.New("disk full") },
	}
	queue, err := writers.NewQueue(database, &writers.QueueOptions[string, int]{
		MaxAttempts: 2,
		OnFailure:   func(op writers.Op[string, int], err error) { fmt.Println("gave up", op.Key+":", err) },
	})
	if err != nil {
		log.Fatal(err)
	}
	if err := queue.Add(ctx, writers.Op[string, int]{Key: "visits", Value: 3}); err != nil {
		log.Fatal(err)
	}
	if lost, ok := errors.AsType[*writers.UnwrittenError[string, int]](queue.Close(ctx)); ok {
		fmt.Printf("%+v\n", lost.Ops)
	}
	// Output:
	// gave up visits: disk full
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
