package manager_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strings"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	_ "github.com/larder-cache/larder/providers/bigcache"
)

type User struct {
	Name string
}

// findUser stands for a query of a database.
func findUser(_ context.Context, id int) (User, error) {
	if id != 42 {
		return User{}, manager.ErrNotFound
	}
	return User{Name: "Ada"}, nil
}

//nolint:errcheck,gocritic // the README quotes this, and the cache has nothing to flush
func Example() {
	ctx := context.Background()

	m, err := manager.Open("testdata/caches.yaml")
	if err != nil {
		log.Fatal(err)
	}
	defer m.Close()

	users, err := manager.GetCache(m, "users", &manager.Options[int, User]{
		Loader: manager.LoaderFunc[int, User](findUser),
	})
	if err != nil {
		log.Fatal(err)
	}
	user, ok, err := users.Get(ctx, 42) // a miss calls findUser
	fmt.Println(user.Name, ok, err)
	// Output: Ada true <nil>
}

// The same code runs on every provider.
func ExampleNewCache() {
	ctx := context.Background()
	for _, provider := range []string{"native", "bigcache"} {
		stock, err := manager.NewCache[string, int](config.Cache{Provider: provider, MaxEntries: 1000}, nil)
		if err != nil {
			log.Panic(err)
		}
		if err := stock.Put(ctx, "flour", 5); err != nil {
			log.Panic(err)
		}
		fmt.Println(stock)
		fmt.Println(stock.Get(ctx, "flour"))
		if err := stock.Close(); err != nil {
			log.Panic(err)
		}
	}
	// Output:
	// Cache[string, int] "cache" (native)
	// 5 true <nil>
	// Cache[string, int] "cache" (bigcache)
	// 5 true <nil>
}

// A file can choose among the components that the manager knows by name.
func ExampleWithNamedLoader() {
	cfg, err := config.Read(strings.NewReader("caches: {users: {loader: database}}"), "caches.yaml")
	if err != nil {
		log.Panic(err)
	}
	m, err := manager.New(cfg, manager.WithNamedLoader("database", manager.LoaderFunc[int, User](findUser)))
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = m.Close() }()

	users, err := manager.GetCache[int, User](m, "users", nil)
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(users.Get(context.Background(), 42))
	fmt.Println(users.Get(context.Background(), 7))
	// Output:
	// {Ada} true <nil>
	// {} false <nil>
}

func ExampleCache_Mutate() {
	ctx := context.Background()
	visits, err := manager.NewCache[string, int](config.Cache{}, nil)
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = visits.Close() }()

	for range 3 {
		err := visits.Mutate(ctx, "/home", func(_ context.Context, e *manager.MutableEntry[string, int]) error {
			n, _, err := e.Value()
			e.Set(n + 1)
			return err // with an error, the entry stays as it was
		})
		if err != nil {
			log.Panic(err)
		}
	}
	fmt.Println(visits.Get(ctx, "/home"))
	// Output: 3 true <nil>
}

func ExampleCache_Entries() {
	ctx := context.Background()
	stock, err := manager.NewCache[string, int](config.Cache{}, nil)
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = stock.Close() }()
	if err := stock.PutAll(ctx, map[string]int{"flour": 5, "salt": 2}); err != nil {
		log.Panic(err)
	}

	for e, err := range stock.Entries(ctx) {
		if err != nil {
			log.Panic(err)
		}
		fmt.Println(e.Key, e.Value)
	}
	// Unordered output:
	// flour 5
	// salt 2
}

func ExampleOptions_weigher() {
	ctx := context.Background()
	users, err := manager.NewCache(config.Cache{MaxWeight: 10}, &manager.Options[int, User]{
		Weigher: func(_ int, u User) int64 { return int64(len(u.Name)) },
	})
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = users.Close() }()

	fmt.Println(users.Put(ctx, 1, User{Name: "Ada"}))
	fmt.Println(users.Put(ctx, 1, User{Name: "Ada Lovelace"}))
	fmt.Println(users.Get(ctx, 1))
	// Output:
	// <nil>
	// cache "cache": too large: the entry weighs 12, and the cache's whole limit is 10
	// {Ada} true <nil>
}

func ExampleError() {
	ctx := context.Background()
	errDown := errors.New("the database is down")
	users, err := manager.NewCache(config.Cache{}, &manager.Options[int, User]{
		Loader: manager.LoaderFunc[int, User](func(context.Context, int) (User, error) { return User{}, errDown }),
	})
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = users.Close() }()

	_, _, err = users.Get(ctx, 42)
	fmt.Println(errors.Is(err, manager.ErrLoader)) // the kind
	fmt.Println(errors.Is(err, errDown))           // the loader's own error
	if e, ok := errors.AsType[*manager.Error](err); ok {
		fmt.Println(e.Cache, e.Kind)
	}
	// Output:
	// true
	// true
	// cache loader failed
}
