package redis

import (
	"context"
	"time"

	"github.com/redis/rueidis"
)

const (
	// clockInterval is how often the clocks are compared.
	clockInterval = 10 * time.Second

	// maxClockOffset is the offset past which there is a warning.
	maxClockOffset = time.Second
)

// compareClocks finds how far the system clock is from that of the furthest server.
func (c *client) compareClocks(redis rueidis.Client) {
	var furthest *time.Duration
	for _, node := range redis.Nodes() {
		if offset, ok := c.offsetFrom(node); ok && (furthest == nil || offset.Abs() > furthest.Abs()) {
			furthest = &offset
		}
	}
	if furthest == nil {
		return
	}
	was := c.clockOffset.Swap(furthest)
	switch off, wasOff := furthest.Abs() > maxClockOffset, was != nil && was.Abs() > maxClockOffset; {
	case off && !wasOff:
		c.log.Warn("redis: the system clock differs from the server's, so processes can disagree about what has expired; synchronize the clocks",
			"offset", furthest.Round(time.Millisecond))
	case wasOff && !off:
		c.log.Info("redis: the system clock agrees with the server's again")
	}
}

// offsetFrom returns the least offset that fits a server's answer, which can have been given at
// any time during the call. So a slow call is not taken for a wrong clock.
func (c *client) offsetFrom(node rueidis.Client) (_ time.Duration, ok bool) {
	ctx, cancel := context.WithTimeout(c.life.ctx, c.options.patience())
	defer cancel()
	asked := time.Now()
	parts, err := node.Do(ctx, node.B().Time().Build()).AsIntSlice()
	if err != nil || len(parts) != 2 {
		return 0, false
	}
	told := time.Unix(parts[0], parts[1]*1000)
	return max(asked.Sub(told), 0) + min(time.Since(told), 0), true
}
