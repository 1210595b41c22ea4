package disk

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/larder-cache/larder/internal/record"
)

// resume fills a new store from the files of the last run, and removes those that it cannot trust.
// It calls begin, which replaces the manifest, between that and any change that a later run must see.
// If it fails, the caller closes the files.
func (s *store) resume(ctx context.Context, begin func() error) error {
	m, inv, err := readManifest(s.home.dir)
	if errors.Is(err, record.ErrNewer) || isIOError(err) && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	doubt := s.doubt(m, inv, err)
	if doubt == "" {
		s.generation = m.generation
	}
	untrusted, err := s.openSegments(doubt == "" && !s.startEmpty)
	if err != nil {
		return err
	}
	if doubt != "" && len(untrusted) > 0 && !s.startEmpty {
		s.log.Warn("the disk store starts empty, since " + doubt)
	}
	s.leftovers = untrusted

	// What a store evicts as it opens has never been in this run's cache.
	onEvict := s.onEvict
	s.onEvict = nil
	defer func() { s.onEvict = onEvict }()

	var found []entry
	for _, seg := range slices.Clone(s.queue) {
		if err := ctx.Err(); err != nil {
			return err
		}
		if found, err = s.scan(seg, inv, found[:0]); err != nil {
			s.discard(seg, err)
		} else {
			s.admit(seg, found)
		}
	}
	if n := len(s.queue); n > 0 {
		s.active = s.queue[n-1]
		s.active.capacity = s.segmentCapacity()
	}

	if err := s.removeLeftovers(); err != nil {
		return err
	}
	if err := begin(); err != nil {
		return err
	}
	return s.fit(ctx)
}

// doubt returns why no segment of the last run can be used, or nothing.
func (s *store) doubt(m manifest, inv inventory, unread error) string {
	switch {
	case unread != nil:
		return "its manifest is missing or damaged"
	case inv == nil && (s.boot == "" || m.boot != s.boot):
		return "it was not closed, and the machine may have stopped before its last writes reached the disk"
	case m.unit != s.unit:
		return "its limit is in another unit now"
	}
	return ""
}

// openSegments adopts the segments of the store's generation, if they are wanted, and returns the
// paths of all others. It changes nothing, and fails if any is of a newer format.
func (s *store) openSegments(wanted bool) (others []string, _ error) {
	files, err := os.ReadDir(s.home.dir)
	if err != nil {
		return nil, err
	}
	for _, file := range files {
		generation, id, ok := parseSegmentName(file.Name())
		if !ok {
			continue
		}
		path := filepath.Join(s.home.dir, file.Name())
		switch seg, err := openSegment(path, id); {
		case errors.Is(err, record.ErrNewer) || isIOError(err):
			return nil, err
		case err != nil:
			others = append(others, path)
		case !wanted || generation != s.generation || s.segments[number(id)] != nil:
			seg.close()
			others = append(others, path)
		default:
			s.adopt(seg)
			s.lastID = max(s.lastID, id)
		}
	}
	slices.SortFunc(s.queue, func(a, b *segment) int { return cmp.Compare(a.id, b.id) })
	return others, nil
}

var errNotAsClosed = errors.New("it is not as it was when the store was closed")

// scan appends the live entries of a segment to found, and reads no value. It fails if the
// segment cannot be trusted. inv is nil after a kill.
func (s *store) scan(seg *segment, inv inventory, found []entry) ([]entry, error) {
	// If a mark of the killed process did not reach the disk, this is the only way to hear of it.
	if inv == nil {
		if err := seg.file.Sync(); err != nil {
			return found, err
		}
	}

	var w window
	fingerprint := seg.fingerprint()
	for offset, size := uint32(record.HeaderSize), seg.size.Load(); offset < size; {
		head, err := w.head(seg, offset)
		if errors.Is(err, record.ErrTorn) && inv == nil { // The kill came during a write.
			s.fileBytes -= int64(size - offset)
			seg.size.Store(offset)
			return found, seg.file.Truncate(int64(offset))
		}
		if err != nil {
			return found, err
		}
		if head.mark == liveMark(seg.header, offset) {
			found = append(found, entry{s.hashBytes(head.key), seg, offset, head.cost})
			fingerprint += scramble(offset)
		}
		offset += head.size
	}
	if want, listed := inv[seg.id]; inv != nil && (!listed || want != fingerprint) {
		return found, errNotAsClosed
	}
	return found, nil
}

// admit indexes the entries of a segment. A key has two if the kill came between an append and the
// mark, or during a compaction, and then the later one stays.
func (s *store) admit(seg *segment, found []entry) {
	for _, e := range found {
		earlier := s.earlier(e)
		if !s.has(seg) { // It has had to be discarded.
			return
		}
		if s.swap(entry{}, e); earlier.exists() {
			s.remove(earlier)
		}
	}
	s.retireIfSpent(seg)
}

// earlier returns the entry in the index with the key of e, or none.
func (s *store) earlier(e entry) entry {
	if s.index.first(e.hash) == nil {
		return entry{}
	}
	head, err := s.atHand.head(e.seg, e.offset)
	if err != nil {
		s.discard(e.seg, err)
		return entry{}
	}
	return s.find(e.hash, string(head.key))
}

func (s *store) manifest() manifest { return manifest{s.generation, s.unit, s.boot} }

func (s *store) inventory() inventory {
	inv := inventory{}
	for _, seg := range s.queue {
		inv[seg.id] = seg.fingerprint()
	}
	return inv
}
