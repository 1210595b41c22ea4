package disk

import "github.com/larder-cache/larder/internal/record"

const (
	// patience is how many entries the hand spares for one eviction. In a store where most have been
	// read, it could otherwise go round the whole disk several times.
	patience = 256

	// sampleSize is how many entries are then compared in the index.
	sampleSize = 64
)

// evictOne evicts an entry other than spared, or discards a segment. The store has such an entry,
// of a weight above zero.
//
// It is Corbató's CLOCK with a count of reads. A hand goes through the segments in the order that
// they were written, so that it frees them whole, and sends one that it has finished to the back.
func (s *store) evictOne(spared entry) {
	for passed := 0; passed < patience; {
		seg := s.queue[0]
		if s.hand = max(s.hand, record.HeaderSize); s.hand == seg.size.Load() || seg.live.weight == 0 {
			s.queue, s.hand = append(s.queue[1:], seg), 0
			continue
		}
		head, err := s.atHand.head(seg, s.hand)
		if err != nil {
			s.discard(seg, err)
			return
		}
		e := entry{s.hashBytes(head.key), seg, s.hand, head.cost}
		s.hand += e.size

		switch sl := s.index.find(e.hash, e.location()); {
		case sl == nil: // It is dead.
		case e == spared || sl.credit() == pinned:
			passed++
		case sl.credit() > 0:
			sl.spend()
			passed++
		default:
			s.evict(e)
			return
		}
	}
	s.evictSampled(spared)
}

// evictSampled evicts the least read of some entries, taken at random.
func (s *store) evictSampled(spared entry) {
	var coldest entry
	least, compared := pinned, 0
	for h, sl := range s.index.all() {
		at, c := s.locate(sl), sl.credit()
		if c == pinned || at == spared.location() {
			continue
		}
		if c < least {
			coldest, least = entry{hash: h, seg: at.seg, offset: at.offset}, c
		}
		if compared++; least == 0 || compared == sampleSize {
			break
		}
	}
	head, err := s.atKey.head(coldest.seg, coldest.offset)
	if err != nil {
		s.discard(coldest.seg, err)
		return
	}
	coldest.cost = head.cost
	s.evict(coldest)
}

func (s *store) evict(e entry) {
	if s.onEvict == nil {
		s.remove(e)
		return
	}
	key, value, err := s.atHand.read(e.location())
	if err != nil {
		s.discard(e.seg, err)
		return
	}
	s.remove(e)
	s.onEvict(string(key), value)
}
