package manager_test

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

func saveUser(_ context.Context, id int, u User) error {
	if u.Name == "" {
		return errors.New("a user needs a name")
	}
	fmt.Println("save", id, u.Name)
	return nil
}

func deleteUser(_ context.Context, id int) error {
	fmt.Println("delete", id)
	return nil
}

// With write-through, the cache changes only if the source does.
func ExampleOptions_writer() {
	ctx := context.Background()
	opts := &manager.Options[int, User]{
		Writer: writers.Funcs[int, User]{WriteFunc: saveUser, DeleteFunc: deleteUser},
	}
	users, err := manager.NewCache(config.Cache{}, opts)
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = users.Close() }()

	fmt.Println(users.Put(ctx, 42, User{Name: "Ada"}))
	fmt.Println(users.Put(ctx, 42, User{}))
	fmt.Println(users.GetAndRemove(ctx, 42))
	// Output:
	// save 42 Ada
	// <nil>
	// cache "cache": writer failed: a user needs a name
	// delete 42
	// {Ada} true <nil>
}

// Write-behind keeps only the last queued change of each key.
func ExampleAdmin_Flush() {
	ctx := context.Background()
	def := config.Cache{Writer: config.Writer{Mode: config.WriteBehind, Delay: time.Hour, MaxAttempts: 1}}
	users, err := manager.NewCache(def, &manager.Options[int, User]{
		Writer:         writers.Funcs[int, User]{WriteFunc: saveUser, DeleteFunc: deleteUser},
		OnWriteFailure: func(op writers.Op[int, User], err error) { fmt.Println("gave up", op.Key, err) },
	})
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = users.Close() }()
	err = errors.Join(
		users.Put(ctx, 42, User{Name: "A."}),
		users.Put(ctx, 42, User{Name: "Ada"}),
		users.Put(ctx, 7, User{}),
	)
	if err != nil {
		log.Panic(err)
	}

	err = users.Admin().Flush(ctx)
	if unwritten, ok := errors.AsType[*writers.UnwrittenError[int, User]](err); ok {
		for _, op := range unwritten.Ops {
			fmt.Println("not written:", op.Key)
		}
	}
	// Output:
	// save 42 Ada
	// gave up 7 a user needs a name
	// not written: 7
}
