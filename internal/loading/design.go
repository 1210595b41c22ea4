// Package loading calls the loader of one cache: once for each key, however many
// callers miss it, and never for longer than the cache's time limit.
//
// # The life of a load
//
// A caller that misses joins the load of its key, or starts one. To start one is to
// stake its claim (package exec says how a write revokes that), and to hand it to a
// worker in a batch. The caller then only waits, so it can leave when its context ends.
// The worker takes the batch through these steps:
//
//	recheck   read the store again, since the value may have come after the miss;
//	          on a shared store, take a lease, or wait for the process that has it
//	ask       call the source, once for the whole batch; with a limit on calls, first wait
//	          for a place (places.go)
//	store     give each result to [exec.Executor.Store]
//	announce  call the listeners, and let the waiters go
//
// A load is in one of these states, and goes only down the list:
//
//	queued    background work waits its turn, until somebody needs it; a miss skips this
//	running   it is in a batch
//	answered  value and err are final; an owner of the key waits only for this, since
//	          the load cannot store until that owner has gone
//	done      its outcome is final, and its claim is revoked
//
// The outcome is one of fetched, found, superseded, displaced and abandoned, which load.go
// explains. From it one function, waiter.accepts, decides for every kind of caller whether
// to take the result or start again.
//
// # Who runs a batch
//
// One goroutine at a time, which alone writes its loads. That is a worker, until the
// source overruns its time, ignores a Close or ends its goroutine. Whoever notices takes
// the batch from the worker, and finishes it with an error. A load that would have to
// wait, for a lease or for its key, leaves for a batch of its own, so that it holds up
// no other.
//
// A load outlives its callers, so a source that hangs would pile them up. room.go bounds that.
//
// # Locks
//
// There is no order to keep: the mutexes of the batcher, of a worker, of the idle workers,
// of the room, of the places and of a call are held for a few instructions, and not across a call of exec or of any user
// code but the clock. Waits for a load go through package waits, which refuses a cycle.
//
// # Glossary
//
//	source   the functions that give values: a loader's, or one given at the call
//	load     the fetching of one key's value, which all who need it share
//	batch    the loads that go to the source in one call; also the task, and the context,
//	         in which they run
//	batcher  what gathers single misses into batches
//	call     one call of a source, and its context
//	worker   a goroutine that runs one batch after another, and keeps its grown stack
//	waiter   one caller's place on a load
//	extra    a value that a bulk loader gave unasked
package loading
