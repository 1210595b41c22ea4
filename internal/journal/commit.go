package journal

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/larder-cache/larder/internal/panics"
)

// slack is how much longer than twice its waiting changes a file can be.
const slack = 1 << 20

// commitAll is the committer.
func (j *Journal) commitAll() {
	for {
		j.mu.Lock()
		b, idle, closing := j.next, len(j.waiting) == 0, j.closing
		j.next, j.taken, j.committing = nil, b, b != nil
		j.mu.Unlock()
		if b == nil {
			if closing {
				j.closed <- j.close()
			}
			return
		}

		j.setAsideGivenUp(b.aside)
		err := j.commit(b, idle)
		oversized := j.settle(b, err)
		if err == nil && j.file.wantsRewrite(oversized) {
			j.report(j.file.rewrite(j.records()))
		}
	}
}

// commit writes b. idle says that no change was waiting when b was taken.
func (j *Journal) commit(b *batch, idle bool) error {
	switch {
	case len(b.changes) == 0 && len(b.notes) == 0:
		return nil
	case len(b.changes) == 0 && idle: // which needs no room on the disk
		return j.file.empty()
	}
	records := make([][]byte, 0, 1+len(b.changes))
	records = append(records, b.notes)
	for _, e := range b.changes {
		records = append(records, e.record)
	}
	return j.file.append(slices.Concat(records...))
}

// settle answers those who wait for b, and reports whether the file is too long for what waits.
func (j *Journal) settle(b *batch, err error) (oversized bool) {
	j.report(err)
	j.mu.Lock()
	defer j.mu.Unlock()
	defer close(b.done)
	if err != nil {
		b.err = fmt.Errorf("journal: %w", err)
		return false
	}
	for _, e := range b.changes {
		if !e.ended { // its caller is still there
			j.rememberLocked(e)
		}
	}
	return j.oversizedLocked()
}

func (j *Journal) oversizedLocked() bool { return j.status.Bytes > 2*j.waitingBytes+slack }

// report brings the status up to date after a change to the file, and logs the first of a run of failures.
func (j *Journal) report(err error) {
	f := j.file
	j.mu.Lock()
	was := j.status
	j.status.Bytes, j.status.Broken = f.size, f.broken != nil
	if err != nil && !was.Broken {
		j.status.Failures++
	}
	if f.broken != nil && j.refusal == nil {
		j.refusal = fmt.Errorf("journal: %w", f.broken)
	}
	j.mu.Unlock()

	switch {
	case f.broken != nil && !was.Broken:
		j.logError("the journal is broken, so writes are refused until the cache is opened again", "error", err)
	case err != nil && !f.failing:
		j.logError("the journal could not be written", "error", err)
	}
	f.failing = err != nil
}

// logError survives a handler that panics or exits.
func (j *Journal) logError(message string, attrs ...any) {
	_ = panics.Isolate(func() error {
		j.opts.Logger.Error(message, attrs...)
		return nil
	})
}

// records returns those of the waiting changes, oldest first.
func (j *Journal) records() [][]byte {
	var all []*entry
	j.mu.Lock()
	for _, line := range j.waiting {
		all = append(all, line...)
	}
	j.mu.Unlock()

	slices.SortFunc(all, func(a, b *entry) int { return cmp.Compare(a.number, b.number) })
	records := make([][]byte, len(all))
	for i, e := range all {
		records[i] = e.record
	}
	return records
}

// close leaves a file that has just the waiting changes, or none if there are none. A broken one
// is mended too, since the new file owes nothing to the old.
func (j *Journal) close() (err error) {
	f := j.file
	switch records := j.records(); {
	case len(records) == 0:
		err = f.remove()
	case f.outdated:
		err = f.rewrite(records)
	}
	if err = errors.Join(err, f.close(), f.lock.Close()); err != nil {
		return fmt.Errorf("journal: %w", err)
	}
	return nil
}
