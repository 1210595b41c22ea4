// Package recordtest makes the disk under one directory fail, for the files that are
// used through package record. Tests that use different directories can run in parallel.
package recordtest

import (
	"errors"
	"path/filepath"
	"sync"
	"testing"

	"github.com/larder-cache/larder/internal/record"
)

// The errors of a failing disk and of a full one.
var (
	ErrIO   = errors.New("input/output error (injected)")
	ErrFull = errors.New("no space left on device (injected)")
)

var disks sync.Map // *Disk by directory

func init() {
	record.Intercept(func(op record.Op, path string, size int) (int, error) {
		for dir, last := filepath.Clean(path), ""; dir != last; dir, last = filepath.Dir(dir), dir {
			if d, ok := disks.Load(dir); ok {
				return d.(*Disk).intercept(op, path, size)
			}
		}
		return 0, nil
	})
}

// A Disk stands between a directory and its users. It has one fault at a time, and starts with none.
type Disk struct {
	mu    sync.Mutex
	fault record.Interceptor
	calls map[record.Op]int
	bytes map[record.Op]int64
}

// Watch returns the disk of dir and all that is under it, until the test ends.
func Watch(t testing.TB, dir string) *Disk {
	d := &Disk{calls: map[record.Op]int{}, bytes: map[record.Op]int64{}}
	dir = filepath.Clean(dir)
	disks.Store(dir, d)
	t.Cleanup(func() { disks.CompareAndDelete(dir, d) })
	return d
}

func (d *Disk) intercept(op record.Op, path string, size int) (int, error) {
	d.mu.Lock()
	d.calls[op]++
	d.bytes[op] += int64(size)
	fault := d.fault
	d.mu.Unlock()
	if fault == nil {
		return 0, nil
	}
	return fault(op, path, size)
}

// Calls returns how many calls of a kind were begun.
func (d *Disk) Calls(op record.Op) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.calls[op]
}

// Bytes returns how many bytes the reads, or the writes, asked for.
func (d *Disk) Bytes(op record.Op) int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.bytes[op]
}

// Inject runs fault before every call, on the caller's goroutine. It may block, to hold the call up.
func (d *Disk) Inject(fault record.Interceptor) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fault = fault
}

// Heal ends the fault.
func (d *Disk) Heal() { d.Inject(nil) }

// Fail makes every call of these kinds fail with [ErrIO]. A write is short: it writes half of its bytes.
func (d *Disk) Fail(ops ...record.Op) {
	d.Inject(func(op record.Op, _ string, size int) (int, error) {
		for _, failing := range ops {
			if op == failing {
				return size / 2, ErrIO
			}
		}
		return 0, nil
	})
}

// FullAfter lets so many more bytes be written. The write that goes past them is short, and it
// and all later ones fail with [ErrFull].
func (d *Disk) FullAfter(room int) {
	var mu sync.Mutex
	d.Inject(func(op record.Op, _ string, size int) (int, error) {
		if op != record.OpWrite {
			return 0, nil
		}
		mu.Lock()
		defer mu.Unlock()
		n := min(size, room)
		room -= n
		if n < size {
			return n, ErrFull
		}
		return n, nil
	})
}
