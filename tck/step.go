package tck

import (
	"math/rand/v2"
	"strconv"
	"strings"
)

// A step is an operation on one key, where "" stands for no value.
type step struct{ verb, key, value, expected string }

// verbs lists the operations of a step, the common ones twice.
var verbs = strings.Fields(`get get peek contains put put getAndPut putIfAbsent getOrPut replace getAndReplace
	replaceIfEquals remove removeIfEquals getAndRemove compute mutate`)

func randomStep(random *rand.Rand, keys int, value string) step {
	return step{verb: verbs[random.IntN(len(verbs))], key: key(random.IntN(keys)), value: value}
}

// run does the step, and returns its result as text.
func (s step) run(f *fixture) (result string) {
	ctx := f.t.ctx
	f.t.know(s.key)
	switch s.verb {
	case "get":
		return f.get(s.key)
	case "peek":
		return shown(f.Peek(ctx, s.key))
	case "contains":
		return yesNo(f.Contains(ctx, s.key))
	case "put":
		f.put(s.key, s.value)
	case "getAndPut":
		return shown(f.GetAndPut(ctx, s.key, s.value))
	case "putIfAbsent":
		return yesNo(f.PutIfAbsent(ctx, s.key, s.value))
	case "getOrPut":
		return foundOver(s.value)(f.GetOrPut(ctx, s.key, s.value))
	case "replace":
		return yesNo(f.Replace(ctx, s.key, s.value))
	case "getAndReplace":
		return shown(f.GetAndReplace(ctx, s.key, s.value))
	case "replaceIfEquals":
		return yesNo(f.ReplaceIfEquals(ctx, s.key, s.expected, s.value))
	case "remove":
		return yesNo(f.Remove(ctx, s.key))
	case "removeIfEquals":
		return yesNo(f.RemoveIfEquals(ctx, s.key, s.expected))
	case "getAndRemove":
		return shown(f.GetAndRemove(ctx, s.key))
	case "compute":
		return must(f.ComputeIfAbsent(ctx, s.key, constant(s.value)))
	case "mutate":
		f.mutate(s.key, func(e *mutable) { result = shown(e.Value()); e.Set(s.value) })
	}
	return result
}

// apply is the model: what the step returns and leaves, given the key's value.
func (s step) apply(old string) (result, after string) {
	had, matches := old != "", old != "" && old == s.expected
	pick := func(cond bool, then string) string {
		if cond {
			return then
		}
		return old
	}
	switch s.verb {
	case "contains":
		return strconv.FormatBool(had), old
	case "put":
		return "", s.value
	case "getAndPut", "mutate":
		return old, s.value
	case "putIfAbsent":
		return strconv.FormatBool(!had), pick(!had, s.value)
	case "getOrPut":
		return old, pick(!had, s.value)
	case "replace":
		return strconv.FormatBool(had), pick(had, s.value)
	case "getAndReplace":
		return old, pick(had, s.value)
	case "replaceIfEquals":
		return strconv.FormatBool(matches), pick(matches, s.value)
	case "remove":
		return strconv.FormatBool(had), ""
	case "removeIfEquals":
		return strconv.FormatBool(matches), pick(matches, "")
	case "getAndRemove":
		return old, ""
	case "compute":
		return pick(!had, s.value), pick(!had, s.value)
	}
	return old, old
}
