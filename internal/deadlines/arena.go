package deadlines

import "encoding/binary"

// minGarbage is the least waste, in bytes, that is worth a compaction.
const minGarbage = 1 << 10

// An arena holds keys end to end, each after its length as a varint.
type arena struct {
	data    []byte
	garbage int // bytes of released keys
}

func (a *arena) add(key string) (offset int) {
	offset = len(a.data)
	a.data = append(binary.AppendUvarint(a.data, uint64(len(key))), key...)
	return offset
}

// bounds returns where the bytes of the key at offset start and end.
func (a *arena) bounds(offset int) (start, end int) {
	length, n := binary.Uvarint(a.data[offset:])
	return offset + n, offset + n + int(length)
}

func (a *arena) get(offset int) []byte {
	start, end := a.bounds(offset)
	return a.data[start:end]
}

func (a *arena) release(offset int) {
	_, end := a.bounds(offset)
	a.garbage += end - offset
}

// compact copies the keys of live to new memory, once half the arena is waste.
func (a *arena) compact(live records) {
	used := len(a.data) - a.garbage
	if a.garbage < max(used, minGarbage) {
		return
	}
	data := make([]byte, 0, used+used/4)
	for i := range live {
		r := &live[i]
		_, end := a.bounds(r.key)
		r.key, data = len(data), append(data, a.data[r.key:end]...)
	}
	*a = arena{data: data}
}
