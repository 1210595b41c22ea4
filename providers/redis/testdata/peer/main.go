// Peer is one process of a service whose source is a folder, with a file for each key. A key is
// its own tag. It takes a command on each line, and answers with one.
package main

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/larder-cache/larder/manager"
	_ "github.com/larder-cache/larder/providers/redis"
)

func main() {
	m, err := manager.Open(os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	caches := map[string]*manager.Cache[string, string]{}
	for _, name := range m.Names() {
		caches[name], err = manager.GetCache(m, name, &manager.Options[string, string]{
			Tags: func(key, _ string) []string { return []string{key} },
			Loader: manager.LoaderFunc[string, string](func(_ context.Context, key string) (string, error) {
				row, err := os.ReadFile(filepath.Join(filepath.Dir(os.Args[1]), key))
				return string(row), err
			}),
		})
		if err != nil {
			log.Fatal(err)
		}
	}
	for ctx, lines := context.Background(), bufio.NewScanner(os.Stdin); lines.Scan(); {
		words := strings.Fields(lines.Text())
		c, key, answer := caches[words[0]], words[2], "ok"
		switch words[1] {
		case "get":
			answer, _, err = c.Get(ctx, key)
		case "peek":
			answer, _, err = c.Peek(ctx, key)
		case "invalidate":
			_, err = c.Invalidate(ctx, key)
		case "tag":
			err = c.InvalidateTags(ctx, key)
		case "die":
			os.Exit(1)
		}
		if err != nil {
			answer = "error"
		}
		fmt.Println(answer)
	}
}
