//go:build linux || darwin

package disk

import (
	"bytes"
	"math/bits"
	"runtime/debug"
	"sync"
	"syscall"
)

// A mapping is a segment's file in the address space, from the first time that it is copied from.
// That is faster than a read, for which the buffer is zeroed first. The zero value is ready.
type mapping struct {
	mu   sync.RWMutex // shared while copying
	once sync.Once
	data []byte // nil if the file could not be mapped, and after close
}

// copyOut returns the bytes of an entry, or nil if the caller has to read them.
func (m *mapping) copyOut(at location) (b []byte) {
	if bits.UintSize < 64 { // Addresses would run out.
		return nil
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	m.once.Do(func() { // with room for the file to grow
		size := max(int(at.seg.size.Load()), maxCapacity)
		m.data, _ = syscall.Mmap(int(at.seg.file.Fd()), 0, size, syscall.PROT_READ, syscall.MAP_SHARED)
	})
	if int(at.offset+at.size) > len(m.data) {
		return nil
	}

	// A truncated file or a failing disk raises a signal here. The read will say which it was.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { _ = recover() }()
	return bytes.Clone(m.data[at.offset:][:at.size])
}

// close comes before the file is closed.
func (m *mapping) close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.once.Do(func() {})
	if m.data != nil {
		_ = syscall.Munmap(m.data) // It fails only for memory that is not mapped.
		m.data = nil
	}
}
