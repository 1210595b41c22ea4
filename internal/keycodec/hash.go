package keycodec

import (
	"hash/maphash"
	"reflect"
)

// Hasher returns a hash function for K, or nil if [maphash.Comparable] serves.
// That one leaves out the dynamic types of interfaces, so that any(int(1)) and
// any(int64(1)) collide under every seed.
//
// The function takes only keys that [Checker] accepts.
func Hasher[K comparable]() func(maphash.Seed, K) uint64 {
	if !layoutOf(reflect.TypeFor[K]()).interfaces {
		return nil
	}
	return func(seed maphash.Seed, key K) uint64 {
		return mixTypes(seed, maphash.Comparable(seed, key), reflect.ValueOf(&key).Elem())
	}
}

// mixTypes folds into h the dynamic type of each interface in v, nil included.
func mixTypes(seed maphash.Seed, h uint64, v reflect.Value) uint64 {
	switch v.Kind() {
	case reflect.Interface:
		var id uintptr // type descriptors are unique, and never move
		if !v.IsNil() {
			id = reflect.ValueOf(v.Elem().Type()).Pointer()
		}
		return mixTypes(seed, maphash.Comparable(seed, [2]uint64{h, uint64(id)}), v.Elem())
	case reflect.Array, reflect.Struct:
		for i := range width(v) {
			h = mixTypes(seed, h, child(v, i))
		}
	}
	return h
}
