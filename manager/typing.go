package manager

import (
	"fmt"
	"hash/maphash"
	"reflect"

	"github.com/larder-cache/larder/codec"
	"github.com/larder-cache/larder/internal/keycodec"
	"github.com/larder-cache/larder/internal/sizeof"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/writers"
)

// types is the key type and the value type of a cache or a component.
type types struct {
	key, value reflect.Type
}

func typesOf[K comparable, V any]() types { return types{reflect.TypeFor[K](), reflect.TypeFor[V]()} }

func (t types) String() string { return fmt.Sprintf("[%v, %v]", t.key, t.value) }

// typing is what an engine cannot do without knowing its types.
type typing struct {
	form      store.Form
	admit     func(any) (store.Key, error)
	hash      func(any) uint64
	keySize   func(key any, deep bool) int64
	plainHash bool // hash is maphash.Comparable, as on the fast paths
	newCodec  func(name string) (codec.Codec[any], error)

	// These two work unless keysErr says why the keys have no encoding.
	encodeKey func(any) string
	decodeKey func(string) (any, error)
	keysErr   error

	// These return the typed form of an error.
	bulkError func(keys []store.Key, failed map[any]error) error
	unwritten func(*writers.UnwrittenError[any, any]) error
}

// newEngine returns the engine of a new Cache[K, V], which has yet to be bound.
func newEngine[K comparable, V any](opts *Options[K, V]) *engine {
	if opts == nil {
		opts = new(Options[K, V])
	}
	c := &Cache[K, V]{checkKey: keycodec.Checker[K](), cloneKey: keycodec.Cloner[K](), hasher: keycodec.Hasher[K](), codec: opts.Codec}
	c.e.shell, c.e.types, c.e.given, c.e.seed = c, typesOf[K, V](), boxOptions(opts), maphash.MakeSeed()
	keys, keysErr := keycodec.For[K]()
	c.keyCodec = keys

	c.e.typing = typing{
		form: store.FormOf[K, V](), plainHash: c.hasher == nil, newCodec: c.newCodec, keySize: c.keySize,
		encodeKey: func(key any) string { return keys.Encode(store.Unbox[K](key)) },
		decodeKey: func(encoded string) (any, error) { return keys.Decode(encoded) }, keysErr: keysErr,
		admit: func(key any) (store.Key, error) {
			k := c.key(store.Unbox[K](key))
			return k.key, k.err
		},
		hash: func(key any) uint64 { return c.hash(store.Unbox[K](key)) },
		bulkError: func(keys []store.Key, failed map[any]error) error {
			bulk := &BulkError[K]{Failed: make(map[K]error, len(failed))}
			for _, key := range keys {
				if err := failed[key.Key]; err != nil {
					bulk.Failed[store.Unbox[K](key.Key)] = err
				} else {
					bulk.Succeeded = append(bulk.Succeeded, store.Unbox[K](key.Key))
				}
			}
			return bulk
		},
		unwritten: func(e *writers.UnwrittenError[any, any]) error {
			ops := make([]writers.Op[K, V], len(e.Ops))
			for i, op := range e.Ops {
				ops[i] = unboxOp[K, V](op)
			}
			return &writers.UnwrittenError[K, V]{Ops: ops, Err: e.Err}
		},
	}
	return &c.e
}

// keySize returns the bytes of a key, or zero if to find that takes a deep look that is not wanted.
func (c *Cache[K, V]) keySize(key any, deep bool) int64 {
	switch {
	case c.keyCodec != nil:
		return int64(c.keyCodec.Size(store.Unbox[K](key)))
	case deep:
		return sizeof.For[K]()(store.Unbox[K](key))
	}
	return 0
}

// newCodec is called until it first succeeds, before any value is encoded.
func (c *Cache[K, V]) newCodec(name string) (_ codec.Codec[any], err error) {
	switch {
	case c.e.given.codecAsGiven != nil:
	case name == "json":
		c.codec, err = codec.JSON[V]()
	default:
		c.codec, err = codec.CBOR[V]()
	}
	return boxedCodec[V]{c.codec, &c.e}, err
}

func shellOf[K comparable, V any](e *engine, err error) (*Cache[K, V], error) {
	if err != nil {
		return nil, err
	}
	return store.Unbox[*Cache[K, V]](e.shell), nil
}
