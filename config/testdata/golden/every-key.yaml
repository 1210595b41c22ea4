# Every key of the file. Later versions must read it as this one does: add to
# this folder, and change nothing in it.
shutdownTimeout: 10s
clockResolution: 1ms

providers:
  shared:
    type: redis
    addresses: ["${GOLDEN_REDIS:-127.0.0.1:6379}"]
    timeout: 250ms

defaults:
  statistics: true

templates:
  short: {expiry: {afterWrite: 30s}}
  spread:
    template: short
    expiry: {jitter: 5s}

caches:
  users:
    provider: native
    maxEntries: 50000
    initialCapacity: 1000
    concurrencyLevel: 8
    expiry: {afterCreate: 1d, afterWrite: 10m, afterAccess: 2m, policy: sessions}
    refreshAfter: 1m
    loader: users
    listeners: [audit, search]
    readThrough: false
    loadBeforeConditional: true
    loadTimeout: 5s
    loadConcurrency: 4
    loadBatch: {size: 50, wait: 2ms}
    resilience: {staleFor: 1h, retryAfter: 1s, maxRetryAfter: 1m, notFoundFor: 15s}
    writer:
      name: users
      mode: behind
      delay: 2s
      batchSize: 200
      coalesce: false
      concurrency: 2
      queueSize: 5000
      maxAttempts: unbounded
      retryAfter: 50ms
      maxRetryAfter: 10s
    storeByValue: true
    codec: json
    timings: true
  pages:
    template: spread
    provider: bigcache
    maxBytes: 256MiB
    statistics: false
  images:
    provider: ristretto
    maxWeight: 1000000
    weigher: pixels
    softValues: true
  interned:
    maxEntries: unbounded
    weakKeys: true
    weakValues: true
  legacy:
    spec: maximumSize=10000,expireAfterWrite=10m
  products:
    expiry: {afterWrite: 1h}
    onStoreError: fail
    tiers:
      - {provider: native, maxEntries: 1000, keepFor: 10s}
      - {provider: ristretto, maxWeight: 5000}
      - {provider: bigcache, maxBytes: 64MB}
      - {provider: shared}
  disabled:
    maxEntries: 0
  plain:
