package tck

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/anishathalye/porcupine"

	"github.com/larder-cache/larder/listeners"
)

// A cell is the state of one key: its value, and the one that was overwritten last.
type cell struct{ value, overwritten string }

// register is the model of one key. A step with the verb "evict" stands for an
// Evicted event. A store can evict a value that an operation has read and is
// about to overwrite, and that eviction changes nothing.
var register = porcupine.Model{
	Init: func() any { return cell{} },
	Step: func(state, input, output any) (bool, any) {
		c, s := state.(cell), input.(step)
		if s.verb == "evict" {
			if c.value == s.value {
				return true, cell{}
			}
			return c.overwritten == s.value, c
		}
		result, after := s.apply(c.value)
		if after != c.value {
			c = cell{after, c.value}
		}
		return result == output, c
	},
}

// linearizable runs concurrent steps through the nodes, and checks each key's
// history.
func linearizable(t *trial, keys int, evicts bool, nodes ...*fixture) {
	const workers, steps = 4, 200
	var clock atomic.Int64
	var history journal[porcupine.Operation]
	var proposed sync.Map // value to the time of the step that may write it
	if evicts {
		nodes[0].listen(&listenOptions{Types: []listeners.Type{listeners.Evicted}}, func(_ context.Context, e event) error {
			since, _ := proposed.Load(e.Value)
			call, _ := since.(int64)
			history.add(porcupine.Operation{Input: step{verb: "evict", key: e.Key, value: e.Value}, Call: call, Return: clock.Add(1)})
			return nil
		})
	}
	t.parallel(workers, func(w int) {
		random, seen := t.random(w), map[string]string{}
		for i := range steps {
			s := randomStep(random, keys, key(w)+key(i))
			s.expected = cmp.Or(seen[s.key], "other")
			call := clock.Add(1)
			proposed.Store(s.value, call)
			result := s.run(nodes[w%len(nodes)])
			history.add(porcupine.Operation{Input: s, Output: result, Call: call, Return: clock.Add(1)})
			if seen[s.key] = s.value; s.verb == "get" {
				seen[s.key] = result
			}
			runtime.Gosched()
		}
	})
	nodes[0].cleanUp()

	byKey := map[string][]porcupine.Operation{}
	for _, op := range history.take() {
		k := op.Input.(step).key
		byKey[k] = append(byKey[k], op)
	}
	for k, ops := range byKey {
		if result := porcupine.CheckOperationsTimeout(register, ops, t.patience); result != porcupine.Ok {
			var lines strings.Builder
			for _, op := range ops {
				fmt.Fprintf(&lines, "\n\t%d-%d %v -> %#v", op.Call, op.Return, op.Input, op.Output)
			}
			t.fatalf("the check of the history of %s came out as %s:%s", k, result, &lines)
		}
	}
}
