package journal

import (
	"context"
	"encoding/binary"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/internal/fault"
	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/internal/store"
	"github.com/larder-cache/larder/internal/writing"
	"github.com/larder-cache/larder/writers"
)

// A Codec encodes the keys and values of a cache. A failure or a panic of the
// user's codec is a [*store.Error].
type Codec interface {
	EncodeKey(key any) string
	DecodeKey(encoded string) (any, error)
	AppendValue(dst []byte, value any) ([]byte, error)
	DecodeValue(data []byte) (any, error) // which keeps no part of data
}

// Options describe the journal of one cache.
type Options struct {
	Directory, Cache string

	// KeyFields and Encoding name what Codec makes of keys and of values. A change that was stored
	// under others is set aside, since it could decode to a wrong one.
	Codec               Codec
	KeyFields, Encoding string

	// Coalesces says that the queue lets a change replace the earlier ones of its key.
	Coalesces bool

	Logger *slog.Logger
}

// A Journal is safe for concurrent use.
type Journal struct {
	opts Options
	last atomic.Uint64 // the number of the newest change
	file *file         // the committer's, but for its header

	closed chan error // gets the outcome of closing

	mu           sync.Mutex
	waiting      map[string][]*entry // by key, oldest first
	waitingBytes int64
	next, taken  *batch // the one that is gathering and the committer's; each can be nil
	committing   bool
	refusal      error // why there are no more appends: it is broken or closed
	closing      bool
	status       Status
}

// A Status is the state of a journal.
type Status struct {
	Bytes    int64 // of its file
	Broken   bool
	Failures uint64 // of writes and fsyncs
	SetAside uint64 // changes, where all the damage that Open found counts as one
}

// An entry is a change in the journal. It implements [writing.Entry].
type entry struct {
	j      *Journal
	key    string
	number uint64
	record []byte
	ended  bool // guarded by j.mu
}

// A batch is what one fsync commits.
type batch struct {
	changes []*entry
	notes   []byte   // records
	aside   []*entry // which go to their own file first

	done chan struct{}
	err  error // set before done is closed
}

// Append implements [writing.Journal].
func (j *Journal) Append(ctx context.Context, op writers.Op[any, any], at int64) (writing.Entry, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	e, err := j.encode(op, at)
	if err != nil {
		return nil, err
	}
	b, err := j.add(e)
	if err != nil {
		return nil, err
	}
	select {
	case <-b.done:
		if b.err != nil {
			return nil, b.err
		}
		return e, nil
	case <-ctx.Done():
		e.End(writing.Refused)
		return nil, ctx.Err()
	}
}

func (j *Journal) encode(op writers.Op[any, any], at int64) (_ *entry, err error) {
	c := Change{
		Key: j.opts.Codec.EncodeKey(op.Key), Delete: op.Delete, Encoding: j.opts.Encoding, At: at,
		keyFields: j.opts.KeyFields, number: j.last.Add(1), replaces: j.opts.Coalesces,
	}
	b := c.appendHead(make([]byte, record.Overhead, 128+len(c.Key)))
	if !op.Delete {
		if b, err = j.opts.Codec.AppendValue(b, op.Value); err != nil {
			return nil, err
		}
	}
	if len(b) > record.MaxPayload {
		return nil, &store.Error{Kind: fault.ErrTooLarge, Err: fmt.Errorf("the change takes %d bytes, and a journal holds at most %d", len(b), record.MaxPayload)}
	}
	j.file.header.Seal(b)
	return &entry{j: j, key: c.Key, number: c.number, record: b}, nil
}

func (j *Journal) add(e *entry) (*batch, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.refusal != nil {
		return nil, j.refusal
	}
	b := j.nextLocked()
	b.changes = append(b.changes, e)
	return b, nil
}

// nextLocked returns the batch that is gathering, and sees to it that it will be committed.
func (j *Journal) nextLocked() *batch {
	if j.next == nil {
		j.next = &batch{done: make(chan struct{})}
	}
	if !j.committing {
		j.committing = true
		go j.commitAll()
	}
	return j.next
}

// End implements [writing.Entry].
func (e *entry) End(fate writing.Fate) {
	j := e.j
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.closing {
		return
	}
	e.ended = true
	j.forgetLocked(e, fate != writing.Replaced && fate != writing.Refused)
	if fate == writing.Replaced { // which needs no note: the record of the later change says so
		if j.oversizedLocked() {
			j.nextLocked()
		}
		return
	}

	b := j.nextLocked()
	var number [8]byte
	binary.BigEndian.PutUint64(number[:], e.number)
	if fate != writing.Refused {
		b.notes = j.file.header.Append(b.notes, []byte{kindDone}, number[:], []byte(e.key))
	} else if i := slices.Index(b.changes, e); i >= 0 { // so callers who leave a hung disk leave nothing behind
		b.changes = slices.Delete(b.changes, i, i+1)
	} else {
		b.notes = j.file.header.Append(b.notes, []byte{kindRefused}, number[:])
	}
	if fate == writing.Logged {
		b.aside = append(b.aside, e)
	}
}

func (j *Journal) rememberLocked(e *entry) {
	if j.waiting == nil {
		j.waiting = map[string][]*entry{}
	}
	j.waiting[e.key] = append(j.waiting[e.key], e)
	j.waitingBytes += int64(len(e.record))
}

// forgetLocked makes e wait no longer, if it did, and perhaps the earlier changes of its key.
func (j *Journal) forgetLocked(e *entry, earlierToo bool) {
	line := j.waiting[e.key]
	i := slices.Index(line, e)
	if i < 0 {
		return
	}
	if !earlierToo { // bring it to the front
		copy(line[1:], line[:i])
		line[0], i = e, 0
	}
	for _, gone := range line[:i+1] {
		j.waitingBytes -= int64(len(gone.record))
	}
	clear(line[:i+1])
	switch {
	case i+1 < len(line):
		j.waiting[e.key] = line[i+1:]
	case len(j.waiting) == 1: // a map never shrinks
		j.waiting = nil
	default:
		delete(j.waiting, e.key)
	}
}

// Sync implements [writing.Journal].
func (j *Journal) Sync(ctx context.Context) {
	j.mu.Lock()
	b := j.next
	if b == nil {
		b = j.taken
	}
	j.mu.Unlock()
	if b != nil {
		select {
		case <-b.done:
		case <-ctx.Done():
		}
	}
}

// Status can be called on nil.
func (j *Journal) Status() Status {
	if j == nil {
		return Status{}
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.status
}

// Close leaves what waits for the next run, and gives up the files. If ctx ends first, that
// happens once the disk answers. Call it once.
func (j *Journal) Close(ctx context.Context) error {
	j.mu.Lock()
	j.refusal, j.closing = writing.ErrClosed, true
	j.nextLocked()
	j.mu.Unlock()
	select {
	case err := <-j.closed:
		return err
	case <-ctx.Done():
		return fmt.Errorf("journal: the disk does not answer: %w", ctx.Err())
	}
}
