package internal_test

import (
	"go/build"
	"path"
	"slices"
	"strings"
	"testing"
)

// The packages of the engine, top first. Each may import only those on later lines.
var layers = [][]string{
	{"manager"},
	{"config"},
	{"internal/loading", "internal/snapshot", "internal/journal"},
	{"internal/exec"},
	{"internal/keylock", "internal/lifetime", "internal/resilience", "internal/future"},
	{"internal/store", "internal/writing", "internal/stats"},
	{"internal/budget"},
	{"internal/advice"},
	{"internal/fault", "internal/delivery", "internal/tags", "internal/bus"},
	{"internal/waits"},
}

func TestImportsPointDown(t *testing.T) {
	const module = "github.com/larder-cache/larder/"
	level := func(name string) int {
		return slices.IndexFunc(layers, func(layer []string) bool { return slices.Contains(layer, name) })
	}

	// It follows the packages that are in no layer, since an import can point up through one.
	var visit func(from, name string, seen map[string]bool)
	visit = func(from, name string, seen map[string]bool) {
		pkg, err := build.ImportDir(path.Join("..", name), 0)
		if err != nil {
			t.Fatal(err)
		}
		for _, imported := range pkg.Imports {
			imported, ours := strings.CutPrefix(imported, module)
			switch to := level(imported); {
			case !ours || seen[imported]:
			case to < 0:
				seen[imported] = true
				visit(from, imported, seen)
			case to <= level(from):
				t.Errorf("%s imports %s, by way of %s", from, imported, name)
			}
		}
	}
	for _, name := range slices.Concat(layers...) {
		visit(name, name, map[string]bool{})
	}
}
