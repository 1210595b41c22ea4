caches:
  users:
    provider: native
    maxEntries: 50000
    expiry: {afterWrite: 10m}
