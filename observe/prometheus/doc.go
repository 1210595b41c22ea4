// Package prometheus exports the statistics of a manager's caches to Prometheus.
//
// Every metric is named larder_cache_..., and has the labels cache and provider.
// The collector reads the manager when it is scraped, so it adds nothing to a
// cache's operations, and follows the caches as they come, go and change.
//
// What a cache does not measure has no series: the counters while its statistics
// are off, or the number of entries on a shared store. A counter never falls,
// and starts anew with another provider.
//
// The metrics are listed in docs/operating.md.
package prometheus
