package record

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
)

// Files and directories are private to the user. Windows ignores the modes, and there
// they take the permissions of the directory that they are made in.
const (
	fileMode = 0o600
	dirMode  = 0o700
)

// A File is an open file. Its methods are those of [os.File].
type File struct{ f *os.File }

// OpenFile is [os.OpenFile] for a private file.
func OpenFile(path string, flag int) (*File, error) {
	if _, err := intercept(OpOpen, path, 0); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(path, flag, fileMode)
	if err != nil {
		return nil, err
	}
	return &File{f}, nil
}

// Name returns the path that the file was opened by.
func (f *File) Name() string { return f.f.Name() }

// Fd returns the file's descriptor.
func (f *File) Fd() uintptr { return f.f.Fd() }

// Size returns the file's length.
func (f *File) Size() (int64, error) {
	info, err := f.f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

// ReadAt implements [io.ReaderAt].
func (f *File) ReadAt(b []byte, offset int64) (int, error) {
	if _, err := intercept(OpRead, f.Name(), len(b)); err != nil {
		return 0, err
	}
	return f.f.ReadAt(b, offset)
}

// Write implements [io.Writer].
func (f *File) Write(b []byte) (int, error) {
	if allowed, err := intercept(OpWrite, f.Name(), len(b)); err != nil {
		n, _ := f.f.Write(b[:allowed])
		return n, err
	}
	return f.f.Write(b)
}

// WriteAt implements [io.WriterAt].
func (f *File) WriteAt(b []byte, offset int64) (int, error) {
	if allowed, err := intercept(OpWrite, f.Name(), len(b)); err != nil {
		n, _ := f.f.WriteAt(b[:allowed], offset)
		return n, err
	}
	return f.f.WriteAt(b, offset)
}

// Sync waits until what was written is on the disk. After it has failed, a later call can
// succeed although those writes are lost.
func (f *File) Sync() error {
	if _, err := intercept(OpSync, f.Name(), 0); err != nil {
		return err
	}
	return f.f.Sync()
}

// Truncate changes the file's length.
func (f *File) Truncate(size int64) error {
	if _, err := intercept(OpTruncate, f.Name(), 0); err != nil {
		return err
	}
	return f.f.Truncate(size)
}

// Close closes the file, and does not sync it.
func (f *File) Close() error { return f.f.Close() }

// Rename is [os.Rename]. Windows refuses it while either file is open.
func Rename(from, to string) error {
	if _, err := intercept(OpRename, to, 0); err != nil {
		return err
	}
	return os.Rename(from, to)
}

// Remove removes a file or an empty directory. An absent one is no error. Windows refuses
// it while the file is open.
func Remove(path string) error {
	if _, err := intercept(OpRemove, path, 0); err != nil {
		return err
	}
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// MakeDir makes a private directory and its missing parents, so that they outlast a power cut.
// One that exists keeps its permissions.
func MakeDir(path string) error {
	path = filepath.Clean(path)
	parent := filepath.Dir(path)
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) || parent == path {
		return os.MkdirAll(path, dirMode) // It says what is wrong, if anything is.
	}
	if err := MakeDir(parent); err != nil {
		return err
	}
	if err := os.MkdirAll(path, dirMode); err != nil {
		return err
	}
	return SyncDir(parent)
}

// SyncDir waits until the creations, renamings and removals in a directory are on the disk.
// It does nothing on Windows, or on a file system that cannot sync a directory.
func SyncDir(path string) error {
	if _, err := intercept(OpSync, path, 0); err != nil || runtime.GOOS == "windows" {
		return err
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	err = dir.Sync()
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, syscall.EINVAL) {
		err = nil
	}
	return errors.Join(err, dir.Close())
}
