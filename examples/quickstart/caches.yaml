defaults:
  maxEntries: 1000
  expiry: {afterWrite: 10m}

# Three caches that differ in one line.
caches:
  on-native:
    provider: native
  on-ristretto:
    provider: ristretto
  on-bigcache:
    provider: bigcache
