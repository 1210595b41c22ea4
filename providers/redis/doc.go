// Package redis stores caches in Redis 7 or later, so that several processes
// share them. It supports a standalone server, Sentinel and Cluster. It works
// with Valkey too.
//
// Importing the package registers the provider type "redis":
//
//	providers:
//	  shared:
//	    type: redis
//	    addresses: ["${REDIS_ADDR:-127.0.0.1:6379}"]
//	caches:
//	  users:
//	    provider: shared
//
// [Options] lists the settings, and [New] makes an instance in code.
//
// The caches of an instance share one client. It connects in the background,
// so a service can start while the server is down. Every call has a time
// limit, and fails at once with [ErrUnavailable] while its server is known to
// be unreachable. Recovery needs no restart.
//
// The repository's docs/redis.md gives the guarantees, the key layout and the
// permissions that the server must grant.
package redis
