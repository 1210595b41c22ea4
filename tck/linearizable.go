package tck

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/larder-cache/larder/listeners"
)

// A cell is the state of one key.
type cell struct {
	value     string
	evicted   string // the value that it had, if an eviction was the last change
	announced int64  // when that eviction was heard
}

// A timedStep is a step with the time of its call. One with the verb "evict"
// stands for an Evicted event, with the time when it was heard.
type timedStep struct {
	step
	at int64
}

// register is the model of one key. A store can evict a value after a write has
// read it. That write still acts on the value, and the event explains a miss in
// between.
var register = porcupine.Model{
	Init: func() any { return cell{} },
	Step: func(state, input, output any) (bool, any) {
		c, s := state.(cell), input.(timedStep)
		if s.verb == "evict" {
			return c.value == s.value, cell{evicted: c.value, announced: s.at}
		}
		result, after := s.apply(c.value)
		switch {
		case result == output && after == c.value:
			return true, c
		case result == output:
			return true, cell{value: after}
		case c.evicted != "" && s.at < c.announced:
			result, after = s.apply(c.evicted)
			return result == output && after != c.evicted, cell{value: after}
		}
		return false, c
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
			heard := clock.Add(1)
			history.add(porcupine.Operation{Input: timedStep{step{verb: "evict", key: e.Key, value: e.Value}, heard}, Call: call, Return: heard})
			return nil
		})
	}
	t.parallel(workers, func(w int) {
		random, seen := t.random(w), map[string]string{}
		for i := range steps {
			s := randomStep(random, keys, key(w)+key(i))
			s.expected = cmp.Or(seen[s.key], "other")
			t.clock.Advance(time.Nanosecond) // or nothing is overwritten in place
			call := clock.Add(1)
			proposed.Store(s.value, call)
			result := s.run(nodes[w%len(nodes)])
			history.add(porcupine.Operation{Input: timedStep{s, call}, Output: result, Call: call, Return: clock.Add(1)})
			if seen[s.key] = s.value; s.verb == "get" {
				seen[s.key] = result
			}
			runtime.Gosched()
		}
	})
	nodes[0].cleanUp()

	byKey := map[string][]porcupine.Operation{}
	for _, op := range history.take() {
		k := op.Input.(timedStep).key
		byKey[k] = append(byKey[k], op)
	}
	for k, ops := range byKey {
		if result := porcupine.CheckOperationsTimeout(register, ops, t.patience); result != porcupine.Ok {
			var lines strings.Builder
			for _, op := range ops {
				fmt.Fprintf(&lines, "\n\t%d-%d %v -> %#v", op.Call, op.Return, op.Input.(timedStep).step, op.Output)
			}
			t.fatalf("the check of the history of %s came out as %s:%s", k, result, &lines)
		}
	}
}
