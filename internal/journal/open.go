package journal

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/internal/writing"
)

// Open returns the journal of a cache, and the changes that earlier runs have left in it, oldest
// first. If it fails, nothing is lost.
func Open(opts Options) (_ *Journal, _ []writing.Change[any, any], err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("journal: %w", err)
		}
	}()
	dir, err := filepath.Abs(opts.Directory)
	if err == nil {
		err = record.MakeDir(dir)
	}
	if err != nil {
		return nil, nil, err
	}
	f := &file{stem: filepath.Join(dir, record.FileName(opts.Cache))}
	if f.lock, err = record.Lock(f.path() + ".lock"); err != nil {
		return nil, nil, err
	}
	j := &Journal{opts: opts, file: f, closed: make(chan error, 1)}
	changes, err := j.recover()
	if err != nil {
		return nil, nil, errors.Join(err, f.close(), f.lock.Close())
	}
	return j, changes, nil
}

// recover reads the file, and leaves one that has nothing but what waits.
func (j *Journal) recover() ([]writing.Change[any, any], error) {
	f := j.file
	found, err := readFile(f.path())
	if errors.Is(err, fs.ErrNotExist) {
		found, err = parse(nil)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.path(), err)
	}
	f.header, f.start = found.header, start(found.header, j.opts.Cache)
	j.last.Store(found.last)

	changes, undecodable, why := j.decodeAll(found.waiting)
	unusable := append(bytes.Join(undecodable, nil), found.damaged...)
	if len(unusable) > 0 {
		if err := f.setAside(unusable); err != nil {
			return nil, fmt.Errorf("setting aside what cannot be read in %s: %w", f.path(), err)
		}
	}

	f.size = found.end
	err = f.rewrite(j.records())
	switch replaced := f.rewriteAt == 0; {
	case len(unusable) == 0:
	case !replaced: // the journal still has it all, and each attempt would add a copy
		_ = record.Remove(f.aside.path)
	default:
		j.status.SetAside = uint64(len(undecodable) + min(len(found.damaged), 1))
		j.logError("part of the journal cannot be read, and has been set aside", "file", f.aside.path,
			"undecodable", len(undecodable), "damagedBytes", len(found.damaged), "error", cmp.Or(why, record.ErrDamaged))
	}
	// On a full disk a sound file will do as it is, and to deliver its changes makes room.
	if sound := len(unusable) == 0 && bytes.Equal(f.start, start(f.header, found.cache)); err != nil && sound && f.broken == nil {
		err = f.cut(f.size)
	}
	j.status.Bytes = f.size
	return changes, err
}

// decodeAll makes the changes wait that decode. It returns the records of the rest, and the first reason.
func (j *Journal) decodeAll(found []Change) (changes []writing.Change[any, any], undecodable [][]byte, why error) {
	for _, c := range found {
		change, err := j.decode(c)
		if err != nil {
			undecodable, why = append(undecodable, c.record), cmp.Or(why, err)
			continue
		}
		e := &entry{j: j, key: c.Key, number: c.number, record: bytes.Clone(c.record)}
		j.rememberLocked(e) // nobody else has j yet
		change.Entry = e
		changes = append(changes, change)
	}
	return changes, undecodable, why
}

func (j *Journal) decode(c Change) (change writing.Change[any, any], err error) {
	change.Delete, change.At = c.Delete, c.At
	if c.keyFields != j.opts.KeyFields {
		return change, fmt.Errorf("the key has the fields %q, and those of the cache now have %q", c.keyFields, j.opts.KeyFields)
	}
	if change.Key, err = j.opts.Codec.DecodeKey(c.Key); err != nil || c.Delete {
		return change, err
	}
	if c.Encoding != j.opts.Encoding {
		return change, fmt.Errorf("the value is encoded as %q, and the cache now uses %q", c.Encoding, j.opts.Encoding)
	}
	change.Value, err = j.opts.Codec.DecodeValue(c.Value)
	return change, err
}
