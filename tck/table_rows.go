package tck

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/larder-cache/larder/manager"
)

// effects has a row for each outcome of each JSR107 operation. Every operation
// is on the key k. A present entry has the value "old", the source has "row",
// and writes store "new".
var effects = []row{
	{"get/present", cached, get, "old", "", "", "access", "", "hit"},
	{"get/absent-no-read-through", absentNoLoad, get, "", "", "", "", "", "miss"},
	{"get/absent-loads", absent, get, "row", "load", "", "creation", "Created", "miss"},
	{"get/absent-loads-nothing", nowhere, get, "", "load", "", "", "", "miss"},
	{"getAll/present", cached, getAll, "old", "", "", "access", "", "hit"},
	{"getAll/absent-no-read-through", absentNoLoad, getAll, "", "", "", "", "", "miss"},
	{"getAll/absent-loads", absent, getAll, "row", "load", "", "creation", "Created", "miss"},
	{"getAll/absent-loads-nothing", nowhere, getAll, "", "load", "", "", "", "miss"},
	{"peek/present", cached, peek, "old", "", "", "access", "", "hit"},
	{"peek/absent", absent, peek, "", "", "", "", "", "miss"},
	{"peekAll/present", cached, peekAll, "old", "", "", "access", "", "hit"},
	{"peekAll/absent", absent, peekAll, "", "", "", "", "", "miss"},
	{"containsKey/present", cached, contains, "true", "", "", "", "", ""},
	{"containsKey/absent", absent, contains, "false", "", "", "", "", ""},

	{"put/absent", absent, put, "", "", "write", "creation", "Created", "put"},
	{"put/present", cached, put, "", "", "write", "update", "Updated", "put"},
	{"putAll/absent", absent, putAll, "", "", "write", "creation", "Created", "put"},
	{"putAll/present", cached, putAll, "", "", "write", "update", "Updated", "put"},
	{"getAndPut/absent", absent, getAndPut, "", "", "write", "creation", "Created", "miss put"},
	{"getAndPut/present", cached, getAndPut, "old", "", "write", "update", "Updated", "hit put"},
	{"putIfAbsent/absent", absent, putIfAbsent, "true", "", "write", "creation", "Created", "miss put"},
	{"putIfAbsent/present", cached, putIfAbsent, "false", "", "", "", "", "hit"},
	{"getOrPut/absent", absent, getOrPut, "", "", "write", "creation", "Created", "miss put"},

	{"remove/present", cached, remove, "true", "", "delete", "", "Removed", "removal"},
	{"remove/absent", absent, remove, "false", "", "delete", "", "", ""},
	{"removeIfEquals/match", cached, removeIf("old"), "true", "", "delete", "", "Removed", "hit removal"},
	{"removeIfEquals/mismatch", cached, removeIf("other"), "false", "", "", "access", "", "hit"},
	{"removeIfEquals/absent", absent, removeIf("old"), "false", "", "", "", "", "miss"},
	{"getAndRemove/present", cached, getAndRemove, "old", "", "delete", "", "Removed", "hit removal"},
	{"getAndRemove/absent", absent, getAndRemove, "", "", "delete", "", "", "miss"},

	{"replace/present", cached, replace, "true", "", "write", "update", "Updated", "hit put"},
	{"replace/absent", absent, replace, "false", "", "", "", "", "miss"},
	{"replaceIfEquals/match", cached, replaceIf("old"), "true", "", "write", "update", "Updated", "hit put"},
	{"replaceIfEquals/mismatch", cached, replaceIf("other"), "false", "", "", "access", "", "hit"},
	{"replaceIfEquals/absent", absent, replaceIf("old"), "false", "", "", "", "", "miss"},
	{"getAndReplace/present", cached, getAndReplace, "old", "", "write", "update", "Updated", "hit put"},
	{"getAndReplace/absent", absent, getAndReplace, "", "", "", "", "", "miss"},

	{"removeAll/present", cached, removeAll, "", "", "delete", "", "Removed", "removal"},
	{"removeAll/absent", absent, removeAll, "", "", "delete", "", "", ""},
	{"removeEverything/live", cached, removeEverything, "", "", "delete", "", "Removed", "removal"},
	{"removeEverything/empty-or-expired", absent, removeEverything, "", "", "", "", "", ""},
	{"clear/present", cached, clearAll, "", "", "", "", "", ""},
	{"clear/absent", absent, clearAll, "", "", "", "", "", ""},

	{"loadAll/absent", absent, loadAll, "", "load", "", "creation", "Created", ""},
	{"loadAll/absent-no-read-through", absentNoLoad, loadAll, "", "load", "", "creation", "Created", ""},
	{"loadAll/present", cached, loadAll, "", "", "", "", "", ""},
	{"loadAll/loads-nothing", nowhere, loadAll, "", "load", "", "", "", ""},
	{"reloadAll/absent", absent, reloadAll, "", "load", "", "creation", "Created", ""},
	{"reloadAll/present", cached, reloadAll, "", "load", "", "update", "Updated", ""},
	{"reloadAll/present-no-read-through", cachedNoLoad, reloadAll, "", "load", "", "update", "Updated", ""},
	{"reloadAll/loads-nothing", nowhere, reloadAll, "", "load", "", "", "", ""},

	{"iterator/next", cached, scan(false), "old", "", "", "access", "", "hit"},
	{"iterator/next-then-remove", cached, scan(true), "old", "", "delete", "access", "Removed", "hit removal"},
	{"iterator/absent", absent, scan(false), "", "", "", "", "", ""},
}

// processorEffects are the rows of invoke, which hold for invokeAll too.
var processorEffects = []struct {
	steps string // see processor
	row
}{
	{"e", row{"untouched/present", cached, nil, "true", "", "", "", "", "hit"}},
	{"e", row{"untouched/absent", absent, nil, "false", "", "", "", "", "miss"}},
	{"vv", row{"read/present", cached, nil, "old old", "", "", "access", "", "hit"}},
	{"v", row{"read/absent-no-read-through", absentNoLoad, nil, "", "", "", "", "", "miss"}},
	{"vv", row{"read/absent-loads", absent, nil, "row row", "load", "", "creation", "Created", "miss"}},
	{"v", row{"read/absent-loads-nothing", nowhere, nil, "", "load", "", "", "", "miss"}},
	{"sev", row{"set/absent", absent, nil, "true new", "", "write", "creation", "Created", "miss put"}},
	{"ss", row{"set/present", cached, nil, "", "", "write", "update", "Updated", "hit put"}},
	{"vs", row{"read-then-set/present", cached, nil, "old", "", "write", "update", "Updated", "hit put"}},
	{"vs", row{"load-then-set/absent", absent, nil, "row", "load", "write", "creation", "Created", "miss put"}},
	{"rev", row{"remove/present", cached, nil, "false", "", "delete", "", "Removed", "hit removal"}},
	{"r", row{"remove/absent", absent, nil, "", "", "delete", "", "", "miss"}},
	{"sr", row{"set-then-remove/absent", absent, nil, "", "", "", "", "", "miss"}},
	{"sr", row{"set-then-remove/present", cached, nil, "", "", "delete", "", "Removed", "hit removal"}},
	{"rs", row{"remove-then-set/present", cached, nil, "", "", "write", "update", "Updated", "hit put"}},
	{"rs", row{"remove-then-set/absent", absent, nil, "", "", "write", "creation", "Created", "miss put"}},
	{"vs!", row{"fails/present", cached, nil, "failed", "", "", "", "", "hit"}},
	{"s!", row{"fails/absent", absent, nil, "failed", "", "", "", "", "miss"}},
	{"v!", row{"fails-after-a-load/absent", absent, nil, "failed", "load", "", "", "", "miss"}},
}

// An operation acts on the key k, and returns its result as text.
type operation func(ctx context.Context, c *cache) string

func yesNo(ok bool, err error) string { return strconv.FormatBool(must(ok, err)) }
func nothing(err error) string        { return must("", err) }

func only(values map[string]string, err error) string {
	if value, ok := values["k"]; len(values) == 0 || ok && len(values) == 1 {
		return shown(value, ok, err)
	}
	return fmt.Sprint(values)
}

var justK = []string{"k"}

func get(ctx context.Context, c *cache) string      { return shown(c.Get(ctx, "k")) }
func getAll(ctx context.Context, c *cache) string   { return only(c.GetAll(ctx, justK)) }
func peek(ctx context.Context, c *cache) string     { return shown(c.Peek(ctx, "k")) }
func peekAll(ctx context.Context, c *cache) string  { return only(c.PeekAll(ctx, justK)) }
func contains(ctx context.Context, c *cache) string { return yesNo(c.Contains(ctx, "k")) }

func put(ctx context.Context, c *cache) string         { return nothing(c.Put(ctx, "k", "new")) }
func getAndPut(ctx context.Context, c *cache) string   { return shown(c.GetAndPut(ctx, "k", "new")) }
func putIfAbsent(ctx context.Context, c *cache) string { return yesNo(c.PutIfAbsent(ctx, "k", "new")) }
func getOrPut(ctx context.Context, c *cache) string {
	return foundOver("new")(c.GetOrPut(ctx, "k", "new"))
}
func replace(ctx context.Context, c *cache) string { return yesNo(c.Replace(ctx, "k", "new")) }

func remove(ctx context.Context, c *cache) string           { return yesNo(c.Remove(ctx, "k")) }
func invalidate(ctx context.Context, c *cache) string       { return yesNo(c.Invalidate(ctx, "k")) }
func getAndRemove(ctx context.Context, c *cache) string     { return shown(c.GetAndRemove(ctx, "k")) }
func removeAll(ctx context.Context, c *cache) string        { return nothing(c.RemoveAll(ctx, justK)) }
func removeEverything(ctx context.Context, c *cache) string { return nothing(c.RemoveEverything(ctx)) }
func clearAll(ctx context.Context, c *cache) string         { return nothing(c.Clear(ctx)) }

func putAll(ctx context.Context, c *cache) string {
	return nothing(c.PutAll(ctx, map[string]string{"k": "new"}))
}

func getAndReplace(ctx context.Context, c *cache) string {
	return shown(c.GetAndReplace(ctx, "k", "new"))
}

func removeIf(old string) operation {
	return func(ctx context.Context, c *cache) string { return yesNo(c.RemoveIfEquals(ctx, "k", old)) }
}

func replaceIf(old string) operation {
	return func(ctx context.Context, c *cache) string { return yesNo(c.ReplaceIfEquals(ctx, "k", old, "new")) }
}

func loadAll(ctx context.Context, c *cache) string {
	return nothing(errorOf(c.Async().LoadAll(ctx, justK).Wait(ctx)))
}

func reloadAll(ctx context.Context, c *cache) string {
	return nothing(errorOf(c.Async().ReloadAll(ctx, justK).Wait(ctx)))
}

func scan(remove bool) operation {
	return func(ctx context.Context, c *cache) (values string) {
		for e, err := range c.AccessEntries(ctx) {
			if values += must(e.Value, err); remove {
				must(c.Remove(ctx, e.Key))
			}
		}
		return values
	}
}

// processor returns one that takes a step for each letter: Exists, Value,
// Set, Remove, or ! to fail. Its result lists what it saw.
func processor(steps string) func(context.Context, *mutable) (string, error) {
	return func(_ context.Context, e *mutable) (string, error) {
		var seen string
		see := func(text string) {
			if seen != "" && text != "" {
				seen += " "
			}
			seen += text
		}
		for _, step := range steps {
			switch step {
			case 'e':
				see(strconv.FormatBool(e.Exists()))
			case 'v':
				see(shown(e.Value()))
			case 's':
				e.Set("new")
			case 'r':
				e.Remove()
			case '!':
				return "", errBoom
			}
		}
		return seen, nil
	}
}

func processed(result string, err error) string {
	if errors.Is(err, errBoom) && errors.Is(err, manager.ErrProcessor) {
		return "failed"
	}
	return must(result, err)
}

func invoke(steps string) operation {
	return func(ctx context.Context, c *cache) string {
		return processed(manager.Invoke(ctx, c, "k", processor(steps)))
	}
}

func invokeAll(steps string) operation {
	return func(ctx context.Context, c *cache) string {
		results, err := manager.InvokeAll(ctx, c, justK, processor(steps))
		return processed(results["k"], err)
	}
}
