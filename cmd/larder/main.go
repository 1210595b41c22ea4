// Larder checks cache configuration files, prints their JSON Schema, lists journals,
// replays traces against caches, and inspects and drops a service's entries.
//
// Run "larder help" for its commands.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	_ "github.com/larder-cache/larder/providers/all"
)

// errReported ends a command that has already said what is wrong.
var errReported = errors.New("reported")

func main() {
	os.Exit(run(context.Background(), os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

// run runs a command line, and returns its exit status.
func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetArgs(append([]string{}, args...)) // nil would mean os.Args
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	if !errors.Is(err, errReported) {
		fmt.Fprintln(stderr, "larder:", err)
	}
	return 1
}
