// Package status serves a page that shows how a manager's caches are doing: their
// settings, how full they are, and their hit ratio over time.
//
// Mount a [Handler] under any path, as one mounts net/http/pprof. It answers with
// one page that needs no other resource, or with JSON if the query has
// format=json or the Accept header asks for it. The query cache=NAME, which can
// be repeated, selects caches.
//
// The handler changes nothing, and shows no keys, values or provider options. It
// does show names and traffic, and has no access control of its own: keep it on
// a private listener, or behind your own middleware.
package status
