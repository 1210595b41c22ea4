package redis

import (
	"errors"
	"time"

	"github.com/redis/rueidis"
)

// maintain makes the rueidis clients, looks after them, and closes them.
func (c *client) maintain() {
	redis := c.connect()
	if redis == nil {
		return
	}
	defer redis.Close()
	defer c.quick.close()
	var onReplica bool
	var compared time.Time
	for {
		if redis.Mode() == rueidis.ClientModeCluster {
			_, _ = c.cluster.masters(c.life.ctx, redis) // It keeps the seeds up to date.
		}
		c.openQuickLane(redis)
		if time.Since(compared) >= clockInterval || c.clockOffset.Load() == nil {
			compared = time.Now()
			c.compareClocks(redis)
		}
		select {
		case <-time.After(surveyInterval):
		case <-c.surveyNow:
		case <-c.life.ctx.Done():
			return
		}

		wasOnReplica := onReplica
		onReplica = c.survey(redis) && redis.Mode() == rueidis.ClientModeStandalone
		// A managed service fails over by giving the name to another server. If the
		// name stays with a replica, leave the connections to the reads that it answers.
		if onReplica && (!wasOnReplica || c.nameHasMaster()) {
			c.dialer.dropAll()
		}
	}
}

// survey makes a round trip to every server, and reports whether any is a
// replica. That reconnects, which callers with short deadlines may never manage.
func (c *client) survey(redis rueidis.Client) (replica bool) {
	round, drained := c.quick.round.Add(1), true
	for _, node := range redis.Nodes() {
		err := c.checkMaster(c.life.ctx, node)
		_, refused := rueidis.IsRedisErr(err)
		switch {
		case errors.Is(err, errNotMaster):
			replica = true
		case err != nil && !refused && !unsent(err):
			drained = false // Earlier commands can still be waiting on this connection.
		}
	}
	if drained {
		c.quick.drained.Store(round)
	}
	if lane := c.quick.open.Load(); lane != nil {
		for _, node := range lane.Nodes() {
			replica = errors.Is(c.checkMaster(c.life.ctx, node), errNotMaster) || replica
		}
	}
	return replica
}

// nameHasMaster reports whether a new connection to a standalone address finds a master.
func (c *client) nameHasMaster() bool {
	node, err := open(c.nodeOption(c.options.Addresses[0]))
	if err != nil {
		return false
	}
	defer node.Close()
	return c.checkMaster(c.life.ctx, node) == nil
}
