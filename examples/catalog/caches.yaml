# One process. Edit this file while the service runs: the limit, the lifetimes
# and the provider change in place.

# The two caches divide this, and memory moves to where it saves the most load time.
memoryBudget: 32MiB

caches:
  products:
    provider: native # or ristretto, or bigcache, with a fixed limit
    maxBytes: auto # or a fixed limit, in bytes or entries
    expiry: {afterWrite: 10m}
    resilience: {notFoundFor: 5s}

    # A write is acknowledged from memory, and reaches SQLite within a second,
    # in one transaction with its neighbours.
    writer: {mode: behind, delay: 1s, batchSize: 100}

  # The pages of each category, which a change drops by their tag.
  lists:
    maxBytes: auto
    expiry: {afterWrite: 1h}
