package journal

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// A Listing is what one file holds.
type Listing struct {
	File  string // its name in the directory
	Cache string // empty if that part is damaged

	// SetAside says that it is no journal, and that its changes will not be delivered.
	SetAside bool

	Changes      []Change // oldest first
	DamagedBytes int
	Err          error // why it could not be read
}

// List reads the journals in a directory, and what they have set aside. It takes no lock and
// changes nothing, so their caches can be in use.
func List(dir string) ([]Listing, error) {
	files, err := os.ReadDir(dir)
	var all []Listing
	for _, file := range files {
		kind := filepath.Ext(file.Name())
		if kind != extension && kind != asideExtension || !file.Type().IsRegular() {
			continue
		}
		if l := list(filepath.Join(dir, file.Name())); !errors.Is(l.Err, fs.ErrNotExist) { // or its cache has just closed
			l.File, l.SetAside = file.Name(), kind == asideExtension
			all = append(all, l)
		}
	}
	return all, err
}

func list(path string) (l Listing) {
	// A file that is cut back and written again while it is read looks damaged, but not each time.
	for range 3 {
		found, err := readFile(path)
		if err != nil {
			return Listing{Err: err}
		}
		if l = (Listing{Cache: found.cache, Changes: found.waiting, DamagedBytes: len(found.damaged)}); l.DamagedBytes == 0 {
			break
		}
	}
	return l
}
