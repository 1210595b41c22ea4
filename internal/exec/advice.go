package exec

import "github.com/larder-cache/larder/internal/store"

// noteLookup tells the advisors of a lookup that has been counted.
func (x *Executor) noteLookup(key store.Key, r *store.Record, hit bool, tier uint8) {
	if hit {
		x.Stack.NoteHit(key, r, tier)
	} else {
		x.Stack.NoteMiss(key)
	}
}

// tellAdvisor reports what the operation would have done to a store of any size. That leaves out
// evictions and expiry, and takes in the removal of a key that this store lacks.
func (o *Op) tellAdvisor() {
	if o.lookup && o.verdict != store.Busy {
		o.x.noteLookup(o.key, &o.txn.Old, o.Found(), o.s.LastTier)
	}
	switch {
	case o.stored():
		o.x.Stack.NoteWrite(o.key, &o.next)
	case o.outdates() || o.endsNow():
		o.x.Stack.NoteWrite(o.key, nil)
	}
}
