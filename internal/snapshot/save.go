package snapshot

import (
	"cmp"
	"context"
	"errors"
	"os"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/exec"
	"github.com/larder-cache/larder/internal/panics"
	"github.com/larder-cache/larder/internal/record"
)

// syncEvery bounds what the last fsync has to write, so that it can end in time.
const syncEvery = 64 << 20

// SaveAndClose saves the entries of a cache that has stopped, and closes k. types names its
// types and their encoding. It takes entries for four fifths of the time that ctx has left. If ctx
// ends all the same, nothing is saved, and k closes once the disk and the codec have returned.
func (k *Keeper) SaveAndClose(ctx context.Context, x *exec.Executor, types string) (err error) {
	defer explain(&err)
	s := &saving{ctx: ctx, x: x}
	if deadline, ok := ctx.Deadline(); ok {
		defer time.AfterFunc(time.Until(deadline)/5*4, func() { s.late.Store(true) }).Stop()
	}
	finish := func(err error) error {
		if err == nil { // a power cut can undo this, which costs only the snapshot
			err = record.Rename(k.temporary(), k.path)
		}
		if err != nil {
			_ = record.Remove(k.temporary()) // or the next run does
		}
		return errors.Join(err, k.Close())
	}
	outOfTime := func() { x.Log.WarnContext(ctx, "no snapshot has been saved, since the time for closing has run out") }
	if ctx.Err() != nil {
		outOfTime()
		return k.Close()
	}

	written := make(chan error, 1)
	go func() { written <- panics.Isolate(func() error { return s.write(k.temporary(), types) }) }()
	select {
	case err := <-written:
		if err = finish(err); err == nil {
			s.log()
		}
		return err
	case <-ctx.Done():
		outOfTime()
		go func() { _ = finish(cmp.Or(<-written, ctx.Err())) }() // nobody is left to tell
		return ctx.Err()
	}
}

// A saving is the writing of one snapshot.
type saving struct {
	ctx  context.Context
	x    *exec.Executor
	late atomic.Bool // it is time to stop taking entries

	file         *record.File
	header       record.Header
	block        []byte // a record, which has yet to be sealed
	size, synced int64

	saved, refused int
	refusal        error // the first
	cutShort       bool
}

func (s *saving) write(path, types string) (err error) {
	if s.file, err = record.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.file.Close()) }()

	sum := summary{tagged: s.x.Stack.Tagged(), types: types}
	sum.saved, sum.lag = wallTime(s.x)
	s.header, s.block = record.NewHeader(record.Snapshot, version), make([]byte, record.Overhead)
	start := func() []byte { return s.header.Append(s.header.Bytes(), sum.bytes()) }
	s.size = int64(len(start())) // which is written last, when the end is known

	var diskErr error
	err = s.x.Stack.Export(s.ctx, func(key string, envelope []byte, refusal error) bool {
		if s.cutShort = s.late.Load(); !s.cutShort {
			diskErr = cmp.Or(s.ctx.Err(), s.add(key, envelope, refusal))
		}
		return diskErr == nil && !s.cutShort
	})
	if err = cmp.Or(err, diskErr); err == nil {
		err = s.flush()
	}
	if err == nil {
		sum.end = s.size
		_, err = s.file.WriteAt(start(), 0)
	}
	if err == nil {
		err = s.file.Sync()
	}
	return err
}

// wallTime returns the time, and how far it is ahead of the cache's clock. That one does not
// follow a step of the system's.
func wallTime(x *exec.Executor) (now, lag int64) {
	clock := x.Settings().Clock
	steady := clock.Precise()
	now = clock.Time(steady).UnixNano()
	return now, now - steady
}

func (s *saving) add(key string, envelope []byte, refusal error) error {
	if refusal == nil && len(envelope) > record.MaxPayload-2*blockSize {
		refusal = errors.New("the value is too large for a snapshot")
	}
	if refusal != nil {
		s.refused, s.refusal = s.refused+1, cmp.Or(s.refusal, refusal)
		return nil
	}
	s.saved++
	if s.block = appendEntry(s.block, key, envelope); len(s.block) < blockSize {
		return nil
	}
	return s.flush()
}

func (s *saving) flush() error {
	if len(s.block) == record.Overhead {
		return nil
	}
	s.header.Seal(s.block)
	n, err := s.file.WriteAt(s.block, s.size)
	s.size, s.block = s.size+int64(n), s.block[:record.Overhead]
	if err == nil && s.size-s.synced >= syncEvery {
		s.synced, err = s.size, s.file.Sync()
	}
	return err
}

func (s *saving) log() {
	log := s.x.Log.With("entries", s.saved)
	if s.refused > 0 {
		log.WarnContext(s.ctx, "some values cannot be encoded, and are not in the snapshot", "refused", s.refused, "error", s.refusal)
	}
	if s.cutShort {
		log.WarnContext(s.ctx, "the snapshot has only the most valuable entries, since the time for closing was short")
	} else {
		log.InfoContext(s.ctx, "the snapshot has been saved")
	}
}
