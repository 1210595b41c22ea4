package redis

import (
	"context"
	"sync/atomic"

	"github.com/redis/rueidis"
)

// A quickLane is a second connection to each server, for small reads alone.
//
// Every write stays on the main connection, so none can overtake another. A
// read here could overtake a write whose caller has given up, so such a write
// bars its key from the lane, until a survey has followed it on the main
// connection.
//
// The lane opens when a large value or a failed write first shows the need.
type quickLane struct {
	wanted atomic.Bool
	open   atomic.Pointer[laneClient]

	round   atomic.Uint64       // how many surveys have begun
	drained atomic.Uint64       // the last survey that every server answered
	barred  [1024]atomic.Uint64 // by hash of key: the survey that lifts the bar
}

type laneClient struct {
	rueidis.Client
	master string // behind Sentinel, the address that it is tied to
}

func (q *quickLane) bar(hash uint64) {
	until, next := &q.barred[hash%uint64(len(q.barred))], q.round.Load()+1
	for was := until.Load(); was < next && !until.CompareAndSwap(was, next); {
		was = until.Load()
	}
}

func (q *quickLane) admits(hash uint64) bool {
	return q.barred[hash%uint64(len(q.barred))].Load() <= q.drained.Load()
}

// close leaves reads to the main connection.
func (q *quickLane) close() {
	if lane := q.open.Swap(nil); lane != nil {
		lane.Close()
	}
}

// follows reports whether the lane has the master that main has. A process
// that read from another would not see its own writes.
func (l *laneClient) follows(main rueidis.Client) bool {
	return l.master == "" || main.Nodes()[l.master] != nil
}

func (c *client) wantQuickLane() {
	if !c.quick.wanted.Load() && !c.quick.wanted.Swap(true) {
		signal(c.surveyNow)
	}
}

// openQuickLane is part of each survey. If it fails, the next one tries again.
func (c *client) openQuickLane(main rueidis.Client) {
	lane := c.quick.open.Load()
	if !c.quick.wanted.Load() || lane != nil && lane.follows(main) {
		return
	}
	c.quick.close()
	lane = new(laneClient)
	var err error
	if main.Mode() == rueidis.ClientModeSentinel {
		for lane.master = range main.Nodes() {
			option := c.nodeOption(lane.master)
			option.ClientName, option.RingScaleEachConn = readName, queueScale
			lane.Client, err = open(option)
			break
		}
	} else {
		lane.Client, err = c.openDeployment(readName)
	}
	if err == nil && lane.Client != nil {
		c.quick.open.Store(lane)
	}
}

// doRead is do for an fn that only reads. If quick is set it tries the lane first.
func (c *client) doRead(ctx context.Context, quick bool, fn func(context.Context, rueidis.Client) error) error {
	return c.do(ctx, func(ctx context.Context, main rueidis.Client) error {
		if lane := c.quick.open.Load(); quick && lane != nil && lane.follows(main) {
			// The main connection can work when this one does not, as on a server with no room for more clients.
			if err := fn(ctx, lane.Client); err == nil || ctx.Err() != nil {
				return err
			}
		}
		return fn(ctx, main)
	})
}
