package snapshot

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/larder-cache/larder/internal/record"
)

// maxInvalidated is how many bytes of invalidated tags a snapshot takes. Past that it is removed.
const maxInvalidated = 1 << 20

const lockExtension = ".lock"

// A Keeper has the sole right to the snapshot of one cache. It is not safe for concurrent use.
type Keeper struct {
	path string
	lock io.Closer
}

func pathOf(dir, cache string) (string, error) {
	return filepath.Abs(filepath.Join(dir, record.FileName(cache)+extension))
}

// Open fails if the snapshot has a keeper already, or is in a newer format. That could not be
// kept from going out of date, and must not be removed.
func Open(dir, cache string) (_ *Keeper, err error) {
	defer explain(&err)
	k := new(Keeper)
	if k.path, err = pathOf(dir, cache); err != nil {
		return nil, err
	}
	if err := record.MakeDir(filepath.Dir(k.path)); err != nil {
		return nil, err
	}
	if k.lock, err = record.Lock(k.path + lockExtension); err != nil {
		return nil, err
	}
	if err := read(k.path, os.O_RDONLY, func(*record.File, *reader) error { return nil }); errors.Is(err, record.ErrNewer) {
		return nil, errors.Join(fmt.Errorf("%s was %w; remove it to start without it", k.path, err), k.lock.Close())
	}
	return k, nil
}

func explain(err *error) {
	if *err != nil {
		*err = fmt.Errorf("snapshot: %w", *err)
	}
}

func read(path string, flag int, use func(*record.File, *reader) error) (err error) {
	file, err := record.OpenFile(path, flag)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	size, err := file.Size()
	if err != nil {
		return err
	}
	r, err := newReader(file, size)
	if err != nil {
		return err
	}
	return use(file, r)
}

func (k *Keeper) temporary() string { return k.path + ".tmp" }

// Keeps reports whether k is the keeper that Open would return. It can be called on nil, which
// is that of no directory.
func (k *Keeper) Keeps(dir, cache string) bool {
	if k == nil || dir == "" {
		return k == nil && dir == ""
	}
	path, _ := pathOf(dir, cache) // Open has the error
	return path == k.path
}

// Discard removes the snapshot, if there is one, so that no crash brings it back.
func (k *Keeper) Discard() (err error) {
	defer explain(&err)
	if err := errors.Join(record.Remove(k.path), record.Remove(k.temporary())); err != nil {
		return err
	}
	return record.SyncDir(filepath.Dir(k.path))
}

// Close gives up the right. It can be called on nil.
func (k *Keeper) Close() error {
	if k == nil {
		return nil
	}
	return k.lock.Close()
}

// Destroy removes the snapshot of a cache that is not bound. dir can be empty.
func Destroy(dir, cache string) error { return ifSaved(dir, cache, (*Keeper).Discard) }

// InvalidateTags keeps the entries that have any of the tags from being restored, in this run or
// a later one. It is for a cache that is not bound. dir can be empty.
func InvalidateTags(dir, cache string, names []string) error {
	return ifSaved(dir, cache, func(k *Keeper) error {
		if read(k.path, os.O_RDWR, func(file *record.File, r *reader) error { return appendTags(file, r, names) }) != nil {
			return k.Discard() // which invalidates them too
		}
		return nil
	})
}

func appendTags(file *record.File, r *reader, names []string) error {
	if !r.tagged {
		return nil
	}
	var records []byte
	for _, name := range names {
		records = r.records.Header.Append(records, []byte(name))
	}
	if r.size-r.end+int64(len(records)) > maxInvalidated {
		return errors.New("too many tags")
	}
	if _, err := file.WriteAt(records, r.size); err != nil {
		return err
	}
	return file.Sync()
}

// ifSaved calls f if there is a snapshot, and otherwise makes no file. It fails if there is a
// keeper, who has yet to save what f would miss.
func ifSaved(dir, cache string, f func(*Keeper) error) error {
	if dir == "" {
		return nil
	}
	path, err := pathOf(dir, cache)
	if err == nil && missing(path) && missing(path+lockExtension) {
		return nil
	}
	k, err := Open(dir, cache)
	if err != nil {
		return err
	}
	if !missing(path) {
		err = f(k)
	}
	return errors.Join(err, k.Close())
}

func missing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}
