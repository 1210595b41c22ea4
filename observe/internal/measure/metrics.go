package measure

import (
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

// The labels of every metric, and the further ones of [TierMetrics].
const (
	LabelCache        = "cache"
	LabelProvider     = "provider"
	LabelTier         = "tier"
	LabelTierProvider = "tier_provider"
)

// A Metric is one number that a cache can have.
type Metric struct {
	Prometheus, OTel string // its names; it is left out where it has none
	Unit             string // in UCUM, as OpenTelemetry has it
	Help             string
	Counter          bool

	// Value returns false if the cache does not measure this. A zero in its
	// place would pass for a measurement.
	Value func(*manager.Status) (float64, bool)
}

// Metrics lists the metrics that have one value for each cache.
var Metrics = []Metric{
	count("hits", "{lookup}", "Lookups that found a value.", func(s *manager.Stats) uint64 { return s.Hits }),
	count("misses", "{lookup}", "Lookups that found no value.", func(s *manager.Stats) uint64 { return s.Misses }),
	count("puts", "{entry}", "Values written, not counting loaded ones.", func(s *manager.Stats) uint64 { return s.Puts }),
	count("removals", "{entry}", "Entries removed by a caller.", func(s *manager.Stats) uint64 { return s.Removals }),
	count("evictions", "{entry}", "Entries evicted.", func(s *manager.Stats) uint64 { return s.Evictions }),
	count("expirations", "{entry}", "Entries that expired.", func(s *manager.Stats) uint64 { return s.Expirations }),
	count("invalidations", "{key}", "Keys invalidated in this process.", func(s *manager.Stats) uint64 { return s.Invalidations }),
	count("tag_invalidations", "{tag}", "Tags invalidated in this process.", func(s *manager.Stats) uint64 { return s.TagInvalidations }),
	count("loads", "{key}", "Keys that the loader answered for, found or not.", func(s *manager.Stats) uint64 { return s.Loads }),
	count("load_failures", "{key}", "Keys that the loader failed for.", func(s *manager.Stats) uint64 { return s.LoadFailures }),
	count("refreshes", "{key}", "Loads and load failures that were refreshes.", func(s *manager.Stats) uint64 { return s.Refreshes }),
	count("stale_hits", "{lookup}", "Misses answered with an expired value because the loader failed.", func(s *manager.Stats) uint64 { return s.StaleHits }),
	count("store_failures", "{call}", "Calls of the provider that failed.", func(s *manager.Stats) uint64 { return s.StoreFailures }),
	count("decode_failures", "{entry}", "Stored values that did not decode.", func(s *manager.Stats) uint64 { return s.DecodeFailures }),
	count("dropped_events", "{event}", "Events that found a listener's queue full.", func(s *manager.Stats) uint64 { return s.DroppedEvents }),

	timing("get", "Time spent in lookups, without the wait for a load.", func(s *manager.Stats) time.Duration { return s.GetTime }),
	timing("put", "Time spent in writes.", func(s *manager.Stats) time.Duration { return s.PutTime }),
	timing("remove", "Time spent in removals.", func(s *manager.Stats) time.Duration { return s.RemoveTime }),

	// Prometheus has these two as the count and the sum of a histogram.
	{"", "larder.cache.load.calls", "{call}", "Calls of the loader. A bulk load is one.", true,
		func(s *manager.Status) (float64, bool) { return float64(Sum(s.Stats.LoadLatency.Counts)), Counts(s) }},
	{"", "larder.cache.load.time", "s", "Time spent in the loader.", true,
		func(s *manager.Status) (float64, bool) { return s.Stats.LoadTime.Seconds(), Counts(s) }},

	gauge("in_use", "in_use", "{cache}", "1 if the cache is in use, and 0 if it is only declared, or has been closed.",
		func(s *manager.Status) (float64, bool) { return oneIf(s.Bound), true }),
	gauge("queued_writes", "queued_writes", "{change}", "Changes in the write-behind queue.",
		func(s *manager.Status) (float64, bool) { return float64(s.Stats.QueuedWrites), s.Bound }),
	gauge("queued_events", "queued_events", "{event}", "Events in the listeners' queues.",
		func(s *manager.Status) (float64, bool) { return float64(s.Stats.QueuedEvents), s.Bound }),
	gauge("pending_removals", "pending_removals", "{entry}", "Outdated values that are waiting for their store to come back.",
		func(s *manager.Status) (float64, bool) { return float64(s.Stats.PendingRemovals), s.Bound }),
	gauge("clock_offset_seconds", "clock_offset", "s", "How far the system clock is ahead of that of the shared store's server.",
		func(s *manager.Status) (float64, bool) {
			if s.ClockOffset == nil {
				return 0, false
			}
			return s.ClockOffset.Seconds(), true
		}),
	onBus(count("bus_received", "{invalidation}", "Keys, tags and Clears that came from other processes.", func(s *manager.Stats) uint64 { return s.BusReceived })),
	onBus(count("bus_resets", "{reset}", "Times that the cache was emptied because it may have missed a message.", func(s *manager.Stats) uint64 { return s.BusResets })),
	onBus(gauge("bus_live", "bus.live", "{cache}", "1 if the cache hears other processes, and 0 if its bus is away.",
		func(s *manager.Status) (float64, bool) { return oneIf(s.Bus.Live), true })),
	onBus(gauge("bus_peers", "bus.peers", "{process}", "Other processes that were heard on the bus lately.",
		func(s *manager.Status) (float64, bool) { return float64(s.Bus.Peers), true })),
	onBus(gauge("bus_queued", "bus.queued", "{invalidation}", "Invalidations that are waiting to be sent.",
		func(s *manager.Status) (float64, bool) { return float64(s.Bus.Queued), true })),
	onJournal(count("journal_failures", "{commit}", "Times that the journal could not be written.", func(s *manager.Stats) uint64 { return s.JournalFailures })),
	onJournal(count("journal_set_aside", "{change}", "Changes that the journal has set aside, and will not deliver.", func(s *manager.Stats) uint64 { return s.JournalSetAside })),
	onJournal(gauge("journal_broken", "journal.broken", "{cache}", "1 if writes are refused because an fsync of the journal has failed.",
		func(s *manager.Status) (float64, bool) { return oneIf(s.Journal.Broken), true })),
	onJournal(gauge("journal_size_bytes", "journal.size", "By", "The size of the journal's file.",
		func(s *manager.Status) (float64, bool) { return float64(s.Journal.Bytes), true })),
	gauge("entries", "entries", "{entry}", "Entries in the cache.",
		func(s *manager.Status) (float64, bool) { return float64(s.Len), s.Bound && s.Len >= 0 }),
	gauge("size_bytes", "size", "By", "Bytes in use, under maxBytes.", used(Bytes)),
	gauge("weight", "weight", "{weight}", "Weight in use, under maxWeight.", used(Weight)),
	gauge("remembered_keys", "remembered.keys", "{key}", "Keys of which resilience has a stale value or a failure.",
		func(s *manager.Status) (float64, bool) { return float64(s.Remembered), Remembers(s) }),
	gauge("remembered_size_bytes", "remembered.size", "By", "Bytes that those take, under maxBytes.",
		func(s *manager.Status) (float64, bool) {
			return float64(s.RememberedWeight), Remembers(s) && FillOf(s).Unit == Bytes
		}),
	gauge("max_entries", "max_entries", "{entry}", "The limit in entries.", limit(Entries)),
	gauge("max_size_bytes", "max_size", "By", "The limit in bytes.", limit(Bytes)),
	gauge("max_weight", "max_weight", "{weight}", "The limit in weight.", limit(Weight)),
	gauge("fill_ratio", "fill", "1", "The share of the limit that is in use, whatever its unit.",
		func(s *manager.Status) (float64, bool) { return FillOf(s).ratio() }),
	gauge("budget_share_bytes", "budget.share.size", "By", "The bytes that the cache has of the memory budget.",
		func(s *manager.Status) (float64, bool) { return float64(s.Share), s.Budget > 0 }),
	gauge("budget_share_ratio", "budget.share", "1", "The part that the cache has of the memory budget.",
		func(s *manager.Status) (float64, bool) { return float64(s.Share) / float64(s.Budget), s.Budget > 0 }),
}

// LoadDuration is a histogram, and has no Value function.
var LoadDuration = Metric{
	Prometheus: "larder_cache_load_duration_seconds", OTel: "larder.cache.load.duration", Unit: "s",
	Help: "How long calls of the loader take. A bulk load is one call.",
}

// Counts reports whether a cache keeps statistics.
func Counts(s *manager.Status) bool { return s.Bound && !s.Definition.NoStatistics }

// Remembers reports whether a cache has resilience.
func Remembers(s *manager.Status) bool {
	return s.Bound && s.Definition.Resilience != config.Resilience{}
}

// Sum adds up counts.
func Sum(counts []uint64) (sum uint64) {
	for _, n := range counts {
		sum += n
	}
	return sum
}

func count(name, unit, help string, get func(*manager.Stats) uint64) Metric {
	return Metric{"larder_cache_" + name + "_total", "larder.cache." + name, unit, help, true,
		func(s *manager.Status) (float64, bool) { return float64(get(&s.Stats)), Counts(s) }}
}

func timing(op, help string, get func(*manager.Stats) time.Duration) Metric {
	return Metric{"larder_cache_" + op + "_seconds_total", "larder.cache." + op + ".time", "s", help, true,
		func(s *manager.Status) (float64, bool) {
			return get(&s.Stats).Seconds(), Counts(s) && s.Definition.Timings
		}}
}

func gauge(prometheus, otel, unit, help string, value func(*manager.Status) (float64, bool)) Metric {
	return Metric{"larder_cache_" + prometheus, "larder.cache." + otel, unit, help, false, value}
}

func onBus(m Metric) Metric { return only(m, func(s *manager.Status) bool { return s.Bus != nil }) }

func onJournal(m Metric) Metric {
	return only(m, func(s *manager.Status) bool { return s.Journal != nil })
}

// only restricts a metric to some caches.
func only(m Metric, has func(*manager.Status) bool) Metric {
	value := m.Value
	m.Value = func(s *manager.Status) (float64, bool) {
		if !has(s) {
			return 0, false
		}
		return value(s)
	}
	return m
}

func oneIf(so bool) float64 {
	if so {
		return 1
	}
	return 0
}

func used(unit string) func(*manager.Status) (float64, bool) {
	return func(s *manager.Status) (float64, bool) {
		f := FillOf(s)
		return float64(f.Used), f.Unit == unit && f.Used >= 0
	}
}

func limit(unit string) func(*manager.Status) (float64, bool) {
	return func(s *manager.Status) (float64, bool) {
		f := FillOf(s)
		return float64(f.Limit), f.Unit == unit && f.Limit >= 0
	}
}
