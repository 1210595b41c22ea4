package disk

import (
	"errors"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/larder-cache/larder/internal/record"
)

// This file adds segments to a store, appends to them and takes them away. All of it needs
// the turn to write.

// segmentFor returns the active segment, which is a new one unless the last has room for size bytes.
func (s *store) segmentFor(size uint32) (*segment, error) {
	last := s.active
	if last != nil {
		if used := last.size.Load(); used == record.HeaderSize || used+size <= last.capacity {
			return last, nil
		}
	}
	for s.lastID++; s.segments[number(s.lastID)] != nil; { // Numbers wrap around.
		s.lastID++
	}
	path := filepath.Join(s.home.dir, segmentName(s.generation, s.lastID))
	seg, err := createSegment(path, s.lastID)
	if err != nil {
		if !errors.Is(err, fs.ErrExist) {
			_ = record.Remove(path) // It holds no entry, so the next run can see to it.
		}
		return nil, err
	}
	seg.capacity = s.segmentCapacity()
	s.adopt(seg)
	s.active = seg
	s.retireIfSpent(last)
	return seg, nil
}

func (s *store) adopt(seg *segment) {
	s.queue = append(s.queue, seg)
	s.fileBytes += int64(seg.size.Load())
	s.mu.Lock()
	defer s.mu.Unlock()
	s.segments[number(seg.id)] = seg
}

func (s *store) has(seg *segment) bool { return s.segments[number(seg.id)] == seg }

// append writes past the end of a segment. If it succeeds, extend or cutBack must follow.
func (s *store) append(seg *segment, b, more []byte) error {
	end := int64(seg.size.Load())
	_, err := seg.file.WriteAt(b, end)
	if err == nil && len(more) > 0 {
		_, err = seg.file.WriteAt(more, end+int64(len(b)))
	}
	if err != nil {
		s.cutBack(seg)
	}
	return err
}

// extend makes what has been appended part of the segment, and returns its offset.
func (s *store) extend(seg *segment, size uint32) uint32 {
	s.fileBytes += int64(size)
	return seg.size.Add(size) - size
}

// cutBack undoes an append. The index does not know of those entries, so they would never be
// marked dead, and the next run would serve them.
func (s *store) cutBack(seg *segment) {
	if err := seg.file.Truncate(int64(seg.size.Load())); err != nil {
		s.discard(seg, err)
	}
}

// retireIfSpent retires a segment that has no live entry and will get none. It can be nil.
func (s *store) retireIfSpent(seg *segment) {
	if seg == nil || seg.live.bytes > 0 || !s.has(seg) {
		return
	}
	if seg != s.active || seg.size.Load() >= seg.capacity {
		s.retire(seg)
	}
}

// discard gives up a segment that cannot be trusted or changed, unless it has left the store already.
// Its entries are evicted, and reported if they can be read.
func (s *store) discard(seg *segment, cause error) {
	if !s.has(seg) {
		return
	}
	var lost []entry
	for h, sl := range s.index.all() {
		if seg.live.bytes == 0 {
			break
		}
		if sl.segment() == number(seg.id) {
			lost = append(lost, entry{h, seg, sl.offset, cost{size: sl.size}})
		}
	}
	s.log.Warn("a file of the disk store is given up, and its entries are forgotten", "file", filepath.Base(seg.file.Name()), "error", cause)
	for _, e := range lost {
		s.swap(e, entry{}) // which leaves its weight, which is not known, to retire
		if key, value, err := e.location().read(); err == nil && s.onEvict != nil {
			s.onEvict(string(key), value)
		}
	}
	s.retire(seg)
}

// retire removes a segment that the index no longer points into.
func (s *store) retire(seg *segment) {
	s.mu.Lock()
	delete(s.segments, number(seg.id))
	s.live = s.live.minus(seg.live)
	s.mu.Unlock()

	i := slices.Index(s.queue, seg)
	if s.queue = slices.Delete(s.queue, i, i+1); i == 0 {
		s.hand = 0
	}
	if s.active == seg {
		s.active = nil
	}
	s.fileBytes -= int64(seg.size.Load())
	seg.close()
	if record.Remove(seg.file.Name()) != nil {
		s.leftovers = append(s.leftovers, seg.file.Name())
	}
}

// removeLeftovers tries again to remove the files that retire could not. Entries in them may
// look live to the next run, so until it succeeds no change is acknowledged.
func (s *store) removeLeftovers() error {
	for ; len(s.leftovers) > 0; s.leftovers = s.leftovers[1:] {
		if err := record.Remove(s.leftovers[0]); err != nil {
			return err
		}
	}
	return nil
}

func (s *store) removeAll() error {
	for _, seg := range s.queue {
		s.leftovers = append(s.leftovers, seg.file.Name())
	}
	s.closeFiles()
	return s.removeLeftovers()
}

// closeFiles empties the store in memory, and leaves the disk as it is.
func (s *store) closeFiles() {
	s.mu.Lock()
	s.index, s.segments, s.live = index{}, map[uint32]*segment{}, tally{}
	s.mu.Unlock()
	for _, seg := range s.queue {
		seg.close()
	}
	s.queue, s.hand, s.active, s.fileBytes = nil, 0, nil, 0
}
