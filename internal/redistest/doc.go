// Package redistest starts real Redis servers for tests and benchmarks, and
// injects network faults between them and their clients.
//
// Every server listens on a free loopback port, keeps nothing on disk, and is
// killed when its test ends. The program is redis-server, or else
// valkey-server, from PATH. Without either, the test is skipped; it fails
// instead if LARDERTEST_REQUIRE_REDIS is 1.
package redistest
