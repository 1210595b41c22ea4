caches:
  greetings:
    provider: fifo
    maxEntries: 2
    expiry: {afterWrite: 10m}
