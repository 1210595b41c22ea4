// Package codec turns cached values into bytes, for the providers that store
// bytes and for caches that store by value.
//
// [CBOR] and [JSON] never change a value silently. A type that they would
// damage is refused when the codec is made, and a value that they would damage
// is refused by Append. Either error names the field and a remedy. For
// anything else, such as protocol buffers, implement [Codec].
//
// # What is kept
//
// Every field comes back, whatever omitempty or omitzero say. Nil and empty
// slices and maps stay distinct. A time keeps its nanoseconds and its offset.
// CBOR also keeps NaN, the infinities and strings that are not UTF-8. A value
// of a string type is stored as it is, and a []byte as it is behind one byte
// that tells it from nil.
//
// A type with both marshal and unmarshal methods, such as [net/netip.Addr], is
// stored through them. Append reads such a value back, and compares it by its
// exported fields and by its Equal or Cmp method. Beyond that, the methods are
// trusted.
//
// What is not kept: the name of a time's zone and its monotonic reading, the
// capacity of a slice, and the sharing of one target by two pointers.
//
// # What another version of a type wrote
//
// Decode fails if, at any depth, a struct lacks a field that is
// always written, or has null for one that cannot be nil. It does so too if a struct lacks
// an optional field and has an unknown one, as after a rename, and if an array has too few
// elements. Fields that are only extra are passed over. A field with its own marshal methods
// is optional in the rare values from which Append leaves it out when it is zero. Decode does not look inside a
// type that has its own marshal and unmarshal methods. A cache with "missingFields: zero"
// takes such a value all the same.
//
// # What is refused
//
// A type is refused if it has:
//
//   - an unexported field, or one tagged "-", unless the field's size is zero;
//   - a function, channel, interface or complex number;
//   - two fields of one name, as when a field shadows an embedded one;
//   - marshal methods promoted from one of several fields, or from a pointer that
//     nothing allocates;
//   - a big.Float, which would lose its precision;
//   - a map whose keys are pointers or, in JSON, are not text or integers.
//
// A value is refused if it has:
//
//   - a cycle, or more than 9,000 levels of nesting;
//   - a pointer to a nil pointer, slice or map;
//   - a time outside the years 0 to 9999, or whose offset is not a whole number
//     of minutes under a day;
//   - a part that its own marshal methods change, as JSON does a json.RawMessage
//     with spaces or a net.IP of four bytes (a url.URL need only keep its text);
//   - in JSON, a NaN, an infinity or a string that is not UTF-8.
package codec
