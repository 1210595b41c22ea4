# One process. Edit this file while the service runs: the limit, the lifetimes
# and the provider change in place.
caches:
  products:
    provider: native # or ristretto, or bigcache
    maxEntries: 10000
    expiry: {afterWrite: 10m}
    resilience: {notFoundFor: 5s}

    # A write is acknowledged from memory, and reaches SQLite within a second,
    # in one transaction with its neighbours.
    writer: {mode: behind, delay: 1s, batchSize: 100}

  # The pages of each category, which a change drops by their tag.
  lists:
    maxEntries: 500
    expiry: {afterWrite: 1h}
