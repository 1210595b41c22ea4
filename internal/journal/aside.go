package journal

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/larder-cache/larder/internal/record"
)

// maxAside is how many bytes a cache can have set aside before changes that are given up are only
// logged. What Open finds is always set aside: it takes no more room there than it did.
const maxAside = 64 << 20

// An asideFile is where one run of a journal sets things aside. It has the journal's format and
// header, so that the same reader lists it.
type asideFile struct {
	path string // empty until it has been made
	size int64
}

// asideFiles returns how many bytes the cache has set aside, and a number that none of its files has.
func (f *file) asideFiles() (bytes int64, unused int) {
	all, _ := os.ReadDir(filepath.Dir(f.stem)) // if that fails, so will making a file
	for _, file := range all {
		rest, ours := strings.CutPrefix(file.Name(), filepath.Base(f.stem)+".")
		number, aside := strings.CutSuffix(rest, asideExtension)
		if !ours || !aside {
			continue
		}
		n, _ := strconv.Atoi(number)
		unused = max(unused, n)
		if info, err := file.Info(); err == nil {
			bytes += info.Size()
		}
	}
	return bytes, unused + 1
}

// setAside returns once data is on disk, in the file at f.aside.path.
func (f *file) setAside(data []byte) error {
	a := f.aside
	if _, err := os.Stat(a.path); err != nil { // there is none yet, or somebody has dealt with it
		_, number := f.asideFiles()
		a = asideFile{path: fmt.Sprintf("%s.%d%s", f.stem, number, asideExtension)}
		data = append(f.start[:len(f.start):len(f.start)], data...)
	}
	out, err := record.OpenFile(a.path, os.O_WRONLY|os.O_CREATE)
	if err != nil {
		return err
	}
	if _, err = out.WriteAt(data, a.size); err == nil {
		err = out.Sync()
	}
	if err = errors.Join(err, out.Close()); err == nil && a.size == 0 {
		err = record.SyncDir(filepath.Dir(f.stem))
	}
	switch {
	case err == nil:
		f.aside = asideFile{a.path, a.size + int64(len(data))}
	case a.size == 0:
		_ = record.Remove(a.path) // it has nothing that is not elsewhere
	}
	return err
}

// setAsideGivenUp keeps the values of changes whose keys have gone to the log.
func (j *Journal) setAsideGivenUp(entries []*entry) {
	if len(entries) == 0 {
		return
	}
	var data []byte
	for _, e := range entries {
		data = append(data, e.record...)
	}
	err := fmt.Errorf("the cache has %d MiB set aside already; remove its files that end in %s", maxAside>>20, asideExtension)
	if bytes, _ := j.file.asideFiles(); bytes+int64(len(data)) <= maxAside {
		err = j.file.setAside(data)
	}
	if err != nil {
		j.logError("changes that were given up could not be set aside", "changes", len(entries), "error", err)
		return
	}
	j.logError("changes that were given up have been set aside", "changes", len(entries), "file", j.file.aside.path)
	j.mu.Lock()
	defer j.mu.Unlock()
	j.status.SetAside += uint64(len(entries))
}
