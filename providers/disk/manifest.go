package disk

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/spi"
)

// version is that of the format, for the manifest and the segments alike.
const version = 1

// A manifest says which segments the next run can trust. Its file has one record while a store
// is open, and gains the inventory as a second when the store is closed.
type manifest struct {
	generation uint64 // of the store whose segments count
	unit       spi.Unit
	boot       string
}

// An inventory has the fingerprint of each segment, by its id.
type inventory map[uint64]uint64

func manifestPath(dir string) string { return filepath.Join(dir, "manifest") }

func (m manifest) encode(h record.Header) []byte {
	return h.Append(h.Bytes(), binary.BigEndian.AppendUint64(nil, m.generation), []byte{byte(m.unit)}, []byte(m.boot))
}

// readManifest returns a nil inventory if the store was not closed. It fails with
// [fs.ErrNotExist] if there is no manifest.
func readManifest(dir string) (manifest, inventory, error) {
	f, err := record.OpenFile(manifestPath(dir), os.O_RDONLY)
	if err != nil {
		return manifest{}, nil, err
	}
	defer func() { _ = f.Close() }() // It has only been read.
	size, err := f.Size()
	if err != nil {
		return manifest{}, nil, err
	}
	if size == 0 { // The first opening got no further than to create it.
		return manifest{}, nil, fs.ErrNotExist
	}
	r, err := record.NewReader(f, size, record.Manifest, version)
	if err != nil {
		return manifest{}, nil, fmt.Errorf("%s: %w", f.Name(), err)
	}
	b, err := r.Next()
	if isIOError(err) {
		return manifest{}, nil, err
	}
	if len(b) < 9 {
		return manifest{}, nil, fmt.Errorf("%s: %w", f.Name(), record.ErrDamaged)
	}
	m := manifest{generation: binary.BigEndian.Uint64(b), unit: spi.Unit(b[8]), boot: string(b[9:])}

	switch b, err = r.Next(); {
	case isIOError(err):
		return manifest{}, nil, err
	case err != nil:
		return m, nil, nil
	}
	inv := inventory{}
	for ; len(b) >= 16; b = b[16:] {
		inv[binary.BigEndian.Uint64(b)] = binary.BigEndian.Uint64(b[8:])
	}
	return m, inv, nil
}

// writeManifest replaces the manifest by one without an inventory, and waits until that is on the
// disk. It writes in place, so that a store can open on a full disk. A kill cannot split so short a
// write, and the new salt voids the old inventory before the file is cut.
func writeManifest(dir string, m manifest) (record.Header, error) {
	h := record.NewHeader(record.Manifest, version)
	b := m.encode(h)
	return h, changeManifest(dir, func(f *record.File) error {
		if _, err := f.WriteAt(b, 0); err != nil {
			return err
		}
		if err := f.Truncate(int64(len(b))); err != nil {
			return err
		}
		return f.Sync()
	})
}

// appendInventory marks the store of a manifest as closed. Nothing is synced: a segment that
// has missed a write has another fingerprint, and the next run drops it.
func appendInventory(dir string, h record.Header, m manifest, inv inventory) error {
	var b bytes.Buffer
	for id, fingerprint := range inv {
		b.Write(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b.AvailableBuffer(), id), fingerprint))
	}
	return changeManifest(dir, func(f *record.File) error {
		_, err := f.WriteAt(h.Append(nil, b.Bytes()), int64(len(m.encode(h))))
		return err
	})
}

func changeManifest(dir string, change func(*record.File) error) error {
	f, err := record.OpenFile(manifestPath(dir), os.O_CREATE|os.O_WRONLY)
	if err != nil {
		return err
	}
	return errors.Join(change(f), f.Close())
}

// isIOError tells a failure of the disk from bytes that are wrong or missing.
func isIOError(err error) bool {
	_, ok := errors.AsType[*fs.PathError](err)
	return ok
}
