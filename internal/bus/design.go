// Package bus keeps the in-process caches of several processes in step, over an [spi.Channel].
//
// A [Member] sends what its own process has outdated, and drops what the others have. It never
// waits in a write: changes gather in an outbox, and one goroutine publishes them.
//
// # Knowing what was missed
//
// The channel may lose messages, so a member looks for three signs, and empties its cache at each:
//
//   - A gap. Each sender numbers the messages that have changes, and every message says how
//     many came before it. It also says how long ago the last of those was made, so a gap
//     is passed over if the cache has been emptied since. No clocks are compared.
//   - A sender falls silent, without a goodbye. It may have died with changes unsent. Every
//     member sends a heartbeat when it has nothing else.
//   - Its own messages stop coming back, or the channel reports a loss. It then hears nobody,
//     so to empty the cache once is not enough.
//
// # States
//
//	live       a message of its own, sent lately and since the last loss, has come back
//	alone      not live; the cache goes on, and is emptied at each ServeAloneFor
//	suspended  not live, and there is no ServeAloneFor; the cache is empty, and stores nothing
//
// A member starts as not live, and empties the cache each time that it goes live.
//
// # Locks
//
// The outbox has the only mutex, which is innermost. All else belongs to one of the two
// goroutines of a link, or is atomic.
package bus
