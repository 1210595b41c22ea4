// Package listeners describes the events of a cache, and how to hear them.
//
// A listener is a function of a context and an [Event], given to a cache's
// Listen method with [Options]. The events of one key arrive in the order of
// the changes, one at a time, so replaying them rebuilds the cache's contents.
// Clear and Close announce nothing.
//
// # Synchronous listeners
//
// By default a listener runs on the goroutine that made the change, with its
// context and under no lock, before the operation returns. Different keys are
// heard concurrently. The listener's error or panic goes to that caller, the
// change stands, and the other listeners still run. With no caller, as when an
// entry expires, the error is logged.
//
// A listener may use the cache, its own key too. If such a call changes a key
// whose earlier event is still being heard, the new event queues behind it and
// the call returns without waiting. The same happens to a call from a loader or
// a processor, and to one whose context ends, which returns that as a listener's
// error. The errors of a queued event are logged. A listener that waits for
// another goroutine to use the cache must pass that goroutine its context.
//
// # Asynchronous listeners
//
// With [Options.Async] a listener hears one event at a time from a queue, and
// its errors are logged. Its context has the values of the operation's, and is
// never cancelled. A full queue makes operations wait, unless
// [Options.DropWhenFull] is set. An operation that cannot wait, because its
// context has ended or it runs in a listener, loader or processor, queues its
// event past the bound. Closing the cache drains the queue.
package listeners
