package bigcache

import (
	"math/bits"
	"reflect"

	"github.com/allegro/bigcache/v3"

	"github.com/larder-cache/larder/internal/unsafex"
)

// alignCounters makes a new instance work on a 32-bit platform. There bigcache
// v3.1.0 puts a shard's 64-bit counters at an odd word, so that every Get and
// Delete panics. An instance that is laid out otherwise is left alone.
func alignCounters(library *bigcache.BigCache) {
	if bits.UintSize == 64 {
		return
	}
	shards := reflect.ValueOf(library).Elem().FieldByName("shards")
	if shards.Kind() != reflect.Slice {
		return
	}
	for _, shard := range shards.Seq2() {
		if shard.Kind() != reflect.Pointer || shard.Elem().Kind() != reflect.Struct {
			return
		}
		if counters, ok := shard.Elem().Type().FieldByName("stats"); ok {
			unsafex.Realign(shard, counters.Offset)
		}
	}
}
