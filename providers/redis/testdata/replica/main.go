// Replica is one process of a service. A test builds it against two releases of Larder, so it
// uses only what the first has. It takes a command on each line, and answers with one.
package main

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/larder-cache/larder/listeners"
	"github.com/larder-cache/larder/manager"
	_ "github.com/larder-cache/larder/providers/redis"
)

type product struct {
	Name  string
	Count int
	Added time.Time
	Tags  []string `json:",omitempty"` // when it is empty and not nil, the codecs leave Added out
}

type key struct {
	Tenant string
	ID     int
}

var (
	lines  = bufio.NewScanner(os.Stdin)
	events int
)

// load finds no key that starts with "absent". For one that starts with "slow", it answers
// "loading", and waits for the next line.
func load(_ context.Context, k key) (product, error) {
	if strings.HasPrefix(k.Tenant, "absent") {
		return product{}, manager.ErrNotFound
	}
	if strings.HasPrefix(k.Tenant, "slow") {
		fmt.Println("loading")
		lines.Scan()
	}
	return product{Name: "loaded", Added: time.Now()}, nil
}

func main() {
	m, err := manager.Open(os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	caches := map[string]*manager.Cache[key, product]{}
	for _, name := range m.Names() {
		hear := func(context.Context, listeners.Event[key, product]) error { events++; return nil }
		caches[name], err = manager.GetCache(m, name, &manager.Options[key, product]{
			Loader: manager.LoaderFunc[key, product](load), Listeners: []manager.Listener[key, product]{{Func: hear}},
		})
		if err != nil {
			log.Fatal(err)
		}
	}
	for lines.Scan() {
		words := append(strings.Fields(lines.Text()), "", "")
		answer, err := do(context.Background(), caches[words[0]], words[1], key{words[2], 7}, words[3])
		if err != nil {
			answer = err
		}
		fmt.Println(answer)
	}
}

func do(ctx context.Context, c *manager.Cache[key, product], verb string, k key, arg string) (_ any, err error) {
	switch verb {
	case "put":
		return "ok", c.Put(ctx, k, product{Name: arg, Tags: []string{}})
	case "get", "peek":
		read := map[string]func(context.Context, key) (product, bool, error){"get": c.Get, "peek": c.Peek}[verb]
		p, ok, err := read(ctx, k)
		if !ok {
			return "miss", err
		}
		return p.Name + strings.TrimPrefix(strconv.Itoa(p.Count), "0"), err
	case "count":
		times, err := strconv.Atoi(arg)
		for ; times > 0 && err == nil; times-- {
			err = c.Mutate(ctx, k, func(_ context.Context, e *manager.MutableEntry[key, product]) error {
				p, _, err := e.Value()
				e.Set(product{Count: p.Count + 1})
				return err
			})
		}
		return "ok", err
	case "look": // it answers "looking", and holds the key until the next line
		return "ok", c.Mutate(ctx, k, func(context.Context, *manager.MutableEntry[key, product]) error {
			fmt.Println("looking")
			lines.Scan()
			return nil
		})
	case "invalidate":
		return c.Invalidate(ctx, k)
	case "clear":
		return "ok", c.Clear(ctx)
	case "len":
		return c.Len(ctx)
	case "events":
		return events, nil
	case "failures":
		return c.Stats().DecodeFailures + c.Stats().StoreFailures, nil
	}
	return nil, fmt.Errorf("unknown command %q", verb)
}
