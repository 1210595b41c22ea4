package record

import (
	"io/fs"
	"sync/atomic"
)

// An Op is a kind of call to the file system.
type Op string

// The calls that an [Interceptor] sees. OpSync is for files and for directories.
const (
	OpOpen     Op = "open"
	OpRead     Op = "read"
	OpWrite    Op = "write"
	OpSync     Op = "sync"
	OpTruncate Op = "truncate"
	OpRename   Op = "rename"
	OpRemove   Op = "remove"
)

// An Interceptor runs before a call, which fails in its stead if it returns an error. size is
// the length of a read or a write. A write that fails still writes its first n bytes.
type Interceptor func(op Op, path string, size int) (n int, err error)

var interceptor atomic.Pointer[Interceptor]

// Intercept sets the interceptor of the whole process. It is for package recordtest.
func Intercept(i Interceptor) { interceptor.Store(&i) }

func intercept(op Op, path string, size int) (int, error) {
	i := interceptor.Load()
	if i == nil {
		return 0, nil
	}
	n, err := (*i)(op, path, size)
	if err != nil {
		return min(n, size), &fs.PathError{Op: string(op), Path: path, Err: err}
	}
	return 0, nil
}
