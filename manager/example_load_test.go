package manager_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/manager"
)

// userTable is a bulk loader that has user 42, and cannot read user 13.
type userTable struct{}

func (userTable) Load(ctx context.Context, id int) (User, error) { return findUser(ctx, id) }

func (userTable) LoadAll(_ context.Context, ids []int) (map[int]User, error) {
	fmt.Println("query", ids)
	return map[int]User{42: {Name: "Ada"}}, &manager.BulkError[int]{
		Failed: map[int]error{13: errors.New("the row is damaged")},
	}
}

func ExampleCache_GetAll() {
	ctx := context.Background()
	users, err := manager.NewCache(config.Cache{}, &manager.Options[int, User]{Loader: userTable{}})
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = users.Close() }()

	found, err := users.GetAll(ctx, []int{7, 13, 42})
	if bulk, ok := errors.AsType[*manager.BulkError[int]](err); ok {
		fmt.Println(bulk.Failed) // the cause for each key
	} else if err != nil {
		log.Panic(err)
	}
	fmt.Println(found) // the other keys that have a value
	// Output:
	// query [7 13 42]
	// map[13:cache "cache": loader failed: the row is damaged]
	// map[42:{Ada}]
}

func ExampleAsync_Get() {
	ctx := context.Background()
	users, err := manager.NewCache(config.Cache{}, &manager.Options[int, User]{
		Loader: manager.LoaderFunc[int, User](findUser),
	})
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = users.Close() }()

	future := users.Async().Get(ctx, 42)
	select {
	case <-future.Done():
		fmt.Println(future.Wait(ctx))
	case <-time.After(time.Minute):
		fmt.Println("still loading")
	}

	_, err = users.Async().Get(ctx, 7).Wait(ctx)
	fmt.Println(errors.Is(err, manager.ErrNotFound))
	// Output:
	// {Ada} <nil>
	// true
}

func ExampleAsync_Refresh() {
	ctx := context.Background()
	users, err := manager.NewCache(config.Cache{}, &manager.Options[int, User]{
		Loader: manager.LoaderFunc[int, User](findUser),
	})
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = users.Close() }()
	if err := users.PutAll(ctx, map[int]User{42: {Name: "A."}, 7: {Name: "Gone"}}); err != nil {
		log.Panic(err)
	}

	fmt.Println(users.Async().Refresh(ctx, 42).Wait(ctx))
	fmt.Println(users.Async().Refresh(ctx, 7).Wait(ctx))
	fmt.Println(users.Contains(ctx, 7))
	// Output:
	// {Ada} <nil>
	// {} not found
	// false <nil>
}

// With staleFor, an expired value is served while its loader fails.
func ExampleCache_GetEntry() {
	ctx, clock := context.Background(), expiry.NewManualClock()
	def := config.Cache{
		Expiry:     config.Expiry{AfterWrite: time.Minute},
		Resilience: config.Resilience{StaleFor: time.Hour},
	}
	down := func(context.Context, int) (User, error) { return User{}, errors.New("the database is down") }
	users, err := manager.NewCache(def, &manager.Options[int, User]{Loader: manager.LoaderFunc[int, User](down)},
		manager.WithClock(clock))
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = users.Close() }()
	if err := users.Put(ctx, 42, User{Name: "Ada"}); err != nil {
		log.Panic(err)
	}
	clock.Advance(5 * time.Minute)

	e, ok, err := users.GetEntry(ctx, 42)
	if ok && e.Stale {
		fmt.Println(e.Value.Name, "is stale:", e.Err)
	}
	fmt.Println(err)
	// Output:
	// Ada is stale: cache "cache": loader failed: the database is down
	// <nil>
}

// A cache with no loader can be given one at each call.
func ExampleCache_GetFunc() {
	users, err := manager.NewCache[int, User](config.Cache{}, nil)
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = users.Close() }()

	user, ok, err := users.GetFunc(context.Background(), 42, findUser)
	fmt.Println(user.Name, ok, err)
	// Output: Ada true <nil>
}
