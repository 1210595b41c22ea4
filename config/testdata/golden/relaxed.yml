# The other spellings. Later versions must read them as this one does.
x-common: &common
  MAX_ENTRIES: "10_000"
  timings: yes

Caches:
  Café.Menus:
    <<: *common
    provider: Ristretto
    expiry: {after-write: 90 minutes, after_access: PT15M}
  reports:
    <<: *common
    max-bytes: 1.5 GB
    statistics: off
    expiry:
      afterCreate: 1.5h
    listeners: audit
