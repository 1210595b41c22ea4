package config

import "time"

// Values for limits and lifetimes. In Go, zero means "not set", so the file's
// "0" and "unbounded" have these names.
const (
	// Off is a limit or a lifetime of zero: nothing is cached.
	Off = -1

	// Unbounded lifts a limit.
	Unbounded = -2

	// Auto, as MaxBytes, takes a share of [Config.MemoryBudget].
	Auto = -3
)

// The built-in defaults.
const (
	DefaultProvider        = "native"
	DefaultMaxEntries      = 10_000
	DefaultLoadTimeout     = time.Minute
	DefaultLoadConcurrency = 16
	DefaultShutdownTimeout = 30 * time.Second
	DefaultSnapshotMaxAge  = 10 * time.Minute
)

// The tags below drive the loader, [Marshal], [Schema] and [Cache.Settings].
// yaml is the key, doc its description for editors, validate the range of the
// Go value, and file says how the file's value differs from it (see form).

// Config is everything that a manager is built from. Loading a file applies
// its defaults and templates, so each cache here stands alone.
type Config struct {
	// Providers holds the configured provider instances by name.
	Providers map[string]Provider `yaml:"-"`

	// Caches holds the caches by name. Names match without regard to case.
	Caches map[string]Cache `yaml:"-"`

	// ShutdownTimeout is how long closing a manager or a cache may take.
	ShutdownTimeout time.Duration `yaml:"shutdownTimeout" file:"positive" validate:"min=0" doc:"How long closing a manager or a cache may take. The default is 30s."`

	// ClockResolution, if set, makes caches read a clock that is updated at
	// this interval, which is faster. An entry can then expire early or late
	// by about that much.
	ClockResolution time.Duration `yaml:"clockResolution" file:"optional" validate:"min=0" doc:"Read a faster clock that is updated at this interval. Entries can expire early or late by about that much."`

	// MemoryBudget is divided among the stores whose MaxBytes is Auto.
	MemoryBudget Budget `yaml:"memoryBudget" doc:"The memory that the stores with maxBytes: auto divide: a size such as 512MiB, or a percentage of GOMEMLIMIT, else of the container's limit."`

	// Warnings are the findings in a file that do not stop it from being used.
	Warnings []Problem `yaml:"-"`
}

// Provider is a configured instance of a provider type.
type Provider struct {
	// Type is the name that the provider is registered under. Empty means the
	// instance's own name.
	Type string

	// Options is a pointer to the provider's own options struct, or nil for
	// its defaults.
	Options any
}

// Cache defines one cache. The zero value is a native cache of 10,000 entries
// that never expire.
type Cache struct {
	// Provider names a provider instance or type. It is empty if Tiers is set.
	Provider string `yaml:"provider" file:"positive" doc:"The provider type or instance that stores the entries. The default is native."`

	// At most one limit is set: to a positive number, Off or Unbounded.
	// MaxBytes can also be Auto. MaxWeight needs a weigher.
	MaxEntries int64 `yaml:"maxEntries" file:"off,unbounded" validate:"min=-2" doc:"The most entries. 0 turns caching off. The default is 10000 where no limit is given."`
	MaxBytes   int64 `yaml:"maxBytes" file:"off,unbounded,bytes,auto" validate:"min=-3" doc:"The most bytes, such as 256MiB, or auto for a share of memoryBudget. 0 turns caching off."`
	MaxWeight  int64 `yaml:"maxWeight" file:"off,unbounded" validate:"min=-2" doc:"The most weight, as the weigher counts it. 0 turns caching off."`

	// SizeAdvice has the cache estimate its hit ratio at other limits. One whose limit
	// is Auto does so anyway.
	SizeAdvice bool `yaml:"sizeAdvice" doc:"Whether the cache estimates the hit ratio that it would have at other limits."`

	// Tiers lists several stores, nearest first. The last is the authority. It
	// takes the cache's limit, and then cannot have one of its own.
	Tiers []Tier `yaml:"tiers" validate:"max=16,dive" doc:"Several stores in place of provider, nearest first. The last is the authority."`

	Invalidation Invalidation `yaml:"invalidation" doc:"Keeps a cache in this process in step with those of the same name in other processes."`
	Snapshot     Snapshot     `yaml:"snapshot" doc:"Saves a cache in memory when it closes, and restores it when it is next bound."`

	// InitialCapacity is the number of entries expected, and ConcurrencyLevel
	// the number of concurrent writers. Both are hints.
	InitialCapacity  int `yaml:"initialCapacity" validate:"min=0" doc:"A hint: the number of entries expected."`
	ConcurrencyLevel int `yaml:"concurrencyLevel" validate:"min=0" doc:"A hint: the number of concurrent writers."`

	Expiry Expiry `yaml:"expiry" doc:"Lifetimes. Where several apply, the earliest wins."`

	// RefreshAfter is the age from which a read reloads an entry in the
	// background. It needs a loader.
	RefreshAfter time.Duration `yaml:"refreshAfter" file:"optional,never" validate:"min=0" doc:"The age from which a read reloads an entry in the background."`

	// Loader, Weigher and Listeners name components given to the manager.
	Loader    string   `yaml:"loader" doc:"The name of a loader given to the manager."`
	Weigher   string   `yaml:"weigher" doc:"The name of a weigher given to the manager."`
	Listeners []string `yaml:"listeners" validate:"unique,dive,required" doc:"The names of listeners given to the manager."`

	// NoReadThrough keeps a miss from calling the loader. It is
	// "readThrough: false" in a file.
	NoReadThrough bool `yaml:"readThrough" file:"not" doc:"Whether a miss calls the loader. The default is true."`

	// LoadBeforeConditional makes conditional operations load a missing key
	// before they decide.
	LoadBeforeConditional bool `yaml:"loadBeforeConditional" doc:"Whether conditional operations load a missing key before they decide."`

	// LoadTimeout cancels the context of a call of the loader. It can be
	// Unbounded.
	LoadTimeout time.Duration `yaml:"loadTimeout" file:"positive,unbounded" validate:"min=0|eq=-2" doc:"When a call of the loader is cancelled. The default is 1m."`

	// LoadConcurrency bounds the refreshes and LoadAll loads that run at once,
	// and the keys that one GetAll loads at once without a bulk loader.
	LoadConcurrency int `yaml:"loadConcurrency" file:"positive" validate:"min=0" doc:"The most refreshes and LoadAll loads that run at once. The default is 16."`

	// MaxConcurrentLoads bounds all the calls of the loader that run at once. It can
	// be Unbounded, which is the same as zero.
	MaxConcurrentLoads int `yaml:"maxConcurrentLoads" file:"positive,unbounded" validate:"min=0|eq=-2" doc:"The most calls of the loader that run at once, whatever they are for. The default is unbounded."`

	LoadBatch  LoadBatch  `yaml:"loadBatch" doc:"Gathers the misses of different goroutines into bulk loads."`
	Resilience Resilience `yaml:"resilience" doc:"What the cache does when its loader fails or finds nothing."`
	Writer     Writer     `yaml:"writer" doc:"How changes reach the source."`

	// StoreByValue copies values on their way in and out, on every provider.
	StoreByValue bool `yaml:"storeByValue" doc:"Whether values are copied on their way in and out, on every provider."`

	// Codec is "cbor" or "json". Empty means CBOR, or the codec given in code.
	Codec string `yaml:"codec" validate:"omitempty,oneof=cbor json" doc:"How values are encoded where they are copied. The default is cbor."`

	// MissingFields says what a stored value is that lacks a field of its type, because
	// another version of the program wrote it. Empty means MissingFieldsMiss.
	MissingFields MissingFields `yaml:"missingFields" validate:"omitempty,oneof=miss zero" doc:"Whether a stored value that lacks a field of its type is a miss, or has zero there. The default is miss."`

	// WeakKeys and WeakValues let the garbage collector take an entry's key or
	// value. SoftValues gives entries up as the heap nears GOMEMLIMIT. All
	// three need an object store.
	WeakKeys   bool `yaml:"weakKeys" doc:"Whether an entry goes when its key is garbage. Needs an object store."`
	WeakValues bool `yaml:"weakValues" doc:"Whether an entry goes when its value is garbage. Needs an object store."`
	SoftValues bool `yaml:"softValues" doc:"Whether entries are given up as the heap nears GOMEMLIMIT. Needs an object store."`

	// NoStatistics is "statistics: false" in a file.
	NoStatistics bool `yaml:"statistics" file:"not" doc:"Whether hits, misses and the rest are counted. The default is true."`

	// Timings adds the time that gets, puts and removals take to the
	// statistics, at the cost of two clock readings each.
	Timings bool `yaml:"timings" doc:"Whether the statistics include the time that gets, puts and removals take."`

	// OnStoreError says what a read does when the store fails. Empty means
	// StoreErrorMiss on a shared store, and StoreErrorFail on others.
	OnStoreError StoreError `yaml:"onStoreError" validate:"omitempty,oneof=miss fail" doc:"What a read does when the store fails. The default is miss on a shared store, and fail on others."`
}

// Tier is one store of a tiered cache.
type Tier struct {
	Provider string `yaml:"provider" file:"positive" doc:"The provider type or instance of this tier. The default is native."`

	// At most one limit is set, as in [Cache].
	MaxEntries int64 `yaml:"maxEntries" file:"off,unbounded" validate:"min=-2" doc:"The most entries in this tier. The default is 10000 where no limit is given."`
	MaxBytes   int64 `yaml:"maxBytes" file:"off,unbounded,bytes,auto" validate:"min=-3" doc:"The most bytes in this tier, such as 256MiB, or auto for a share of memoryBudget."`
	MaxWeight  int64 `yaml:"maxWeight" file:"off,unbounded" validate:"min=-2" doc:"The most weight in this tier, as the weigher counts it."`

	// KeepFor bounds the life of a copy. The last tier cannot have it.
	KeepFor time.Duration `yaml:"keepFor" file:"positive,never" validate:"min=0" doc:"The longest life of a copy in this tier. Not for the last tier."`

	// ServeAloneFor is the age up to which the tier goes on taking and serving copies
	// while a shared last tier, or its feed of changes, is away.
	ServeAloneFor time.Duration `yaml:"serveAloneFor" file:"optional" validate:"min=0" doc:"The age up to which this tier takes and serves copies while a shared last tier, or its feed of changes, is away."`
}

// Invalidation makes a change in one process drop the key from the cache of the same name in
// the others. It is not for a cache on a shared store, whose tiers follow that.
type Invalidation struct {
	// Via names a provider instance or type that is an [spi.Bus].
	Via string `yaml:"via" doc:"The provider that carries the messages, such as an instance of redis."`

	// ServeAloneFor is for how long a value can be served while the bus is away. With
	// zero, nothing is cached meanwhile.
	ServeAloneFor time.Duration `yaml:"serveAloneFor" file:"optional" validate:"min=0" doc:"For how long a value can be served while the bus is away. By default nothing is cached meanwhile."`
}

// Snapshot saves a cache in memory when it closes, and restores it when it is next bound. It
// cannot know what has changed at the source in between.
type Snapshot struct {
	// Directory turns snapshots on. Many caches can share one.
	Directory string `yaml:"directory" doc:"The directory of the snapshot, which turns it on. Many caches can share one."`

	// MaxAge is the age past which a snapshot is passed over. A cache with a bus has to set it.
	MaxAge time.Duration `yaml:"maxAge" file:"positive" validate:"min=0" doc:"The age past which a snapshot is passed over. The default is 10m, but a cache with a bus has to set it."`
}

// Expiry sets lifetimes. Where several apply, the earliest wins.
type Expiry struct {
	// AfterCreate counts from an entry's creation, AfterWrite from its last
	// write, and AfterAccess from its last read or write. Each can be Off.
	// Unbounded is the same as zero.
	AfterCreate time.Duration `yaml:"afterCreate" file:"off,never" validate:"min=-2" doc:"The lifetime from an entry's creation. 0 turns caching off."`
	AfterWrite  time.Duration `yaml:"afterWrite" file:"off,never" validate:"min=-2" doc:"The lifetime from an entry's last write. 0 turns caching off."`
	AfterAccess time.Duration `yaml:"afterAccess" file:"off,never" validate:"min=-2" doc:"The lifetime from an entry's last read or write. 0 turns caching off."`

	// Jitter shortens AfterCreate and AfterWrite by a random time up to this
	// long, so that entries written together do not expire together.
	Jitter time.Duration `yaml:"jitter" file:"optional" validate:"min=0" doc:"Shortens afterCreate and afterWrite by a random time up to this long."`

	// Policy names an expiry policy given to the manager.
	Policy string `yaml:"policy" doc:"The name of an expiry policy given to the manager."`
}

// LoadBatch gathers the misses of different goroutines into bulk loads.
type LoadBatch struct {
	// Size is the most keys in one call. Zero turns batching off.
	Size int `yaml:"size" validate:"min=0" doc:"The most keys in one call of the loader. 0 turns batching off."`

	// Wait is the longest that a miss waits for others. Zero means 1 ms.
	Wait time.Duration `yaml:"wait" file:"positive" validate:"min=0" doc:"The longest that a miss waits for others. The default is 1ms."`
}

// Resilience says what a cache does when its loader fails or finds nothing.
type Resilience struct {
	// StaleFor is how long after its deadline a value is still served, if
	// loading its key fails.
	StaleFor time.Duration `yaml:"staleFor" file:"optional" validate:"min=0" doc:"How long after its deadline a value is still served, if loading its key fails."`

	// ServeStaleAfter is how long a read waits for a load before it takes such a value
	// instead. The load goes on.
	ServeStaleAfter time.Duration `yaml:"serveStaleAfter" file:"optional" validate:"min=0" doc:"How long a read waits for a load before it takes a stale value instead. Needs staleFor."`

	// RetryAfter is how long a load error is cached. The time doubles with
	// each failure in a row, up to MaxRetryAfter, where zero means 32 times
	// RetryAfter.
	RetryAfter    time.Duration `yaml:"retryAfter" file:"optional" validate:"min=0" doc:"How long a load error is cached. It doubles with each failure in a row."`
	MaxRetryAfter time.Duration `yaml:"maxRetryAfter" file:"positive" validate:"min=0" doc:"The longest that a load error is cached. The default is 32 times retryAfter."`

	// NotFoundFor is how long the answer "no such key" is cached.
	NotFoundFor time.Duration `yaml:"notFoundFor" file:"optional" validate:"min=0" doc:"How long the answer that there is no such key is cached."`
}

// WriteMode says when a cache calls its writer.
type WriteMode string

// The write modes. The empty mode writes through if there is a writer.
const (
	WriteThrough WriteMode = "through" // before the operation returns
	WriteBehind  WriteMode = "behind"  // later, from a queue
	WriteOff     WriteMode = "off"     // never
)

// Writer says how changes reach the source. The fields after Mode are for
// WriteBehind alone, and zero in one of them means its default.
type Writer struct {
	// Name names a writer given to the manager.
	Name string    `yaml:"name" doc:"The name of a writer given to the manager."`
	Mode WriteMode `yaml:"mode" validate:"omitempty,oneof=through behind off" doc:"When the writer is called. The default is through, if there is a writer."`

	Delay     time.Duration `yaml:"delay" file:"positive" validate:"min=0" doc:"Write-behind: the longest that a change waits for its batch to fill. The default is 1s."`
	BatchSize int           `yaml:"batchSize" file:"positive" validate:"min=0" doc:"Write-behind: the most changes in one call. The default is 100."`

	// NoCoalescing is "coalesce: false" in a file.
	NoCoalescing bool `yaml:"coalesce" file:"not" doc:"Write-behind: whether a change replaces a queued one of the same key. The default is true."`

	Concurrency int `yaml:"concurrency" file:"positive" validate:"min=0" doc:"Write-behind: the most calls of the writer at once. The default is 1."`
	QueueSize   int `yaml:"queueSize" file:"positive" validate:"min=0" doc:"Write-behind: the most queued changes. A full queue makes writes wait. The default is 10000."`

	// MaxAttempts can be Unbounded.
	MaxAttempts   int           `yaml:"maxAttempts" file:"positive,unbounded" validate:"min=0|eq=-2" doc:"Write-behind: how often a change is tried. The default is 20."`
	RetryAfter    time.Duration `yaml:"retryAfter" file:"positive" validate:"min=0" doc:"Write-behind: the first pause after a failure. The default is 100ms."`
	MaxRetryAfter time.Duration `yaml:"maxRetryAfter" file:"positive" validate:"min=0" doc:"Write-behind: the longest pause after a failure. The default is 30s."`

	// Journal is a directory in which the queue is kept, so that a crash loses none of it.
	// Many caches can share one.
	Journal string `yaml:"journal" doc:"Write-behind: a directory in which the queue is kept, so that a crash loses none of it. Many caches can share one."`
}

// StoreError says what a read does when the store fails.
type StoreError string

// The reactions to a failed read.
const (
	StoreErrorMiss StoreError = "miss" // count and log it, and go on to the loader
	StoreErrorFail StoreError = "fail" // return it
)

// MissingFields says what a stored value is that lacks a field of its type.
type MissingFields string

// The readings of such a value.
const (
	MissingFieldsMiss MissingFields = "miss" // counted and logged
	MissingFieldsZero MissingFields = "zero" // a hit, in which the field is zero
)
