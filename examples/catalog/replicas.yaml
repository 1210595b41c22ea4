# Several processes that share one database and one Redis.
providers:
  shared:
    type: redis
    addresses: ["${REDIS_ADDR:-127.0.0.1:6379}"]
    keyPrefix: catalog

memoryBudget: 32MiB # in each replica

caches:
  products:
    expiry: {afterWrite: 10m}
    tiers:
      - {provider: native, maxBytes: auto, keepFor: 10s}
      - {provider: shared}

    # Not "behind": each replica would have a queue of its own, and the older of
    # two writes could reach the database last. A write-through happens under
    # the key's lease in Redis, so the database sees one order.
    writer: {mode: through}

  # Each replica keeps its own lists, and hears through Redis when to drop them.
  lists:
    maxBytes: auto
    expiry: {afterWrite: 1h}
    invalidation: {via: shared}
