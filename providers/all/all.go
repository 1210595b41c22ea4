package all

import (
	_ "github.com/larder-cache/larder/providers/bigcache"  // registers "bigcache"
	_ "github.com/larder-cache/larder/providers/disk"      // registers "disk"
	_ "github.com/larder-cache/larder/providers/native"    // registers "native"
	_ "github.com/larder-cache/larder/providers/redis"     // registers "redis"
	_ "github.com/larder-cache/larder/providers/ristretto" // registers "ristretto"
)
