package disk

import "github.com/larder-cache/larder/internal/record"

// mostGarbage returns the segment that frees the most for what it takes to copy.
func (s *store) mostGarbage() *segment {
	var best *segment
	bestShare := -1.0
	for _, seg := range s.queue {
		size := seg.size.Load()
		if seg == s.active { // A few dead entries are no reason to start another.
			size = max(size, seg.capacity)
		}
		if share := float64(seg.garbage()) / float64(size); share > bestShare {
			best, bestShare = seg, share
		}
	}
	return best
}

// compact moves the live entries of a segment to the active one, and removes it. The originals are
// not marked dead, so the segment goes even if that fails, with the entries that are left in it.
// That also frees space on a full disk.
func (s *store) compact(seg *segment) error {
	if s.active == seg {
		s.active = nil
	}
	if err := s.moveEntries(seg); err != nil {
		s.discard(seg, err)
		if isIOError(err) {
			return err
		}
		return nil
	}
	s.retire(seg)
	return nil
}

// A move is an entry whose copy is waiting to be written.
type move struct {
	entry
	restSize int
}

func (s *store) moveEntries(from *segment) error {
	var w window
	var moves []move
	copies := s.buffer[:0]
	left := from.live.bytes
	for offset := uint32(record.HeaderSize); left > 0; {
		head, err := w.head(from, offset)
		if err != nil {
			return err
		}
		e := entry{s.hashBytes(head.key), from, offset, head.cost}
		if offset += e.size; s.index.find(e.hash, e.location()) == nil {
			continue
		}
		if int64(len(copies))+int64(e.size) > s.minCapacity/2 { // so that they fit in any new segment
			if err := s.writeCopies(copies, moves); err != nil {
				return err
			}
			copies, moves = copies[:0], moves[:0]
		}
		if copies, err = w.appendEntry(copies, e.location()); err != nil {
			return err
		}
		moves = append(moves, move{e, head.restSize})
		left -= int64(e.size)
	}
	return s.writeCopies(copies, moves)
}

// writeCopies appends the copies of entries, and points the index at them.
func (s *store) writeCopies(copies []byte, moves []move) error {
	if len(moves) == 0 {
		return nil
	}
	to, err := s.segmentFor(uint32(len(copies)))
	if err != nil {
		return err
	}
	rest, offset := copies, to.size.Load()
	for _, m := range moves {
		// The head is checked again, since it may have been read again and is about to get a new checksum.
		if _, err := parseHead(rest, m.seg.header); err != nil {
			return err
		}
		seal(rest[:int(m.size)-m.restSize], to.header, offset)
		rest, offset = rest[m.size:], offset+m.size
	}
	if err := s.append(to, copies, nil); err != nil {
		return err
	}
	for _, m := range moves {
		s.swap(m.entry, entry{m.hash, to, s.extend(to, m.size), m.cost})
	}
	return nil
}
