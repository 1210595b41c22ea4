package journal

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/larder-cache/larder/internal/record"
)

// A file is the log of a journal. It is not safe for concurrent use.
type file struct {
	// These never change.
	stem   string // the path, without its extension
	header record.Header
	start  []byte
	lock   io.Closer

	open *record.File // nil if it is not
	size int64        // as of the last commit

	broken    error // if not nil, why nothing more is appended
	outdated  bool  // it may have changes that have ended, or were refused
	failing   bool  // the last change to it failed, which has been logged
	rewriteAt int64 // after a failed rewrite, the size from which another is tried

	aside asideFile
}

func (f *file) path() string { return f.stem + extension }

// append commits records. If it fails, they are taken out again as far as the disk allows.
func (f *file) append(records []byte) error {
	if f.broken != nil {
		return f.broken
	}
	_, err := f.open.WriteAt(records, f.size)
	if err == nil {
		err = f.breakIf(f.open.Sync())
	}
	if err != nil {
		f.outdated = true
		_ = f.cut(f.size) // which breaks it, if it fails
		return err
	}
	f.size += int64(len(records))
	return nil
}

// empty takes out every change.
func (f *file) empty() error {
	if f.open == nil {
		return f.broken
	}
	err := f.cut(int64(len(f.start)))
	f.outdated, f.rewriteAt = err != nil || f.broken != nil, 0
	return err
}

func (f *file) cut(size int64) error {
	if err := f.open.Truncate(size); err != nil {
		return f.breakIf(err)
	}
	f.size = size
	return f.breakIf(f.open.Sync())
}

// breakIf takes an error after which it is not known what the disk holds, and returns it.
func (f *file) breakIf(err error) error {
	if err != nil && f.broken == nil {
		f.broken, f.outdated = fmt.Errorf("writes are refused until the cache is opened again, since the disk has failed: %w", err), true
	}
	return err
}

func (f *file) wantsRewrite(oversized bool) bool {
	return (oversized || f.outdated) && f.broken == nil && f.size >= f.rewriteAt
}

// rewrite replaces the file by one that has just these records. If it fails, the old one stays.
func (f *file) rewrite(records [][]byte) error {
	temporary := f.path() + ".tmp"
	size, err := f.create(temporary, records)
	if err == nil {
		_ = f.close() // Windows renames no open file, and this one has been synced
		err = record.Rename(temporary, f.path())
	}
	if err == nil {
		f.size, f.outdated, f.rewriteAt = size, false, 0
		err = f.breakIf(record.SyncDir(filepath.Dir(f.stem))) // or a power cut could bring the old one back
	} else {
		f.rewriteAt = f.size + slack
		_ = record.Remove(temporary) // the next rewrite starts it anew
	}
	if f.open == nil {
		var openErr error
		f.open, openErr = record.OpenFile(f.path(), os.O_WRONLY)
		err = errors.Join(err, f.breakIf(openErr))
	}
	return err
}

func (f *file) create(path string, records [][]byte) (size int64, err error) {
	out, err := record.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, out.Close()) }()
	w := bufio.NewWriterSize(out, 64<<10)
	for _, b := range append([][]byte{f.start}, records...) {
		n, _ := w.Write(b) // Flush has the error
		size += int64(n)
	}
	if err := w.Flush(); err != nil {
		return 0, err
	}
	return size, f.breakIf(out.Sync())
}

func (f *file) remove() error {
	_ = f.close() // what it holds is not needed
	if err := record.Remove(f.path()); err != nil || !f.outdated {
		return err
	}
	return record.SyncDir(filepath.Dir(f.stem))
}

func (f *file) close() error {
	open := f.open
	if f.open = nil; open == nil {
		return nil
	}
	return open.Close()
}
