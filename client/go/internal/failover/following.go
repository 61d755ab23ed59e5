package failover

import (
	"context"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
	"snowflaked.invalid/snowflaked/internal/placement"
)

const (
	pollEvery  = 500 * time.Millisecond
	confirmFor = 5 * time.Second // how long a server's confirmation keeps older copies out
)

// held is the copy of a ring that a follower has.
type held struct {
	api.RingCopy
	confirmedAt time.Time
}

// update takes in a server's answer, and reports whether the table is now another.
func (h *held) update(seen api.RingCopy, now time.Time) bool {
	if seen.Table.Digest == h.Table.Digest {
		if h.confirmedAt = now; seen.ChangedMs > h.ChangedMs {
			h.ChangedMs = seen.ChangedMs
		}
		return false
	}
	if seen.ChangedMs < h.ChangedMs && now.Sub(h.confirmedAt) < confirmFor {
		return false // that server may be cut off
	}
	*h = held{seen, now}
	return true
}

// Follow polls a ring in the background, and gives each new table to swap. The context ends that, and must end
// with the client.
func (c *Caller) Follow(ctx context.Context, name string, first api.RingCopy, swap func(*placement.Table)) {
	ring, failing := held{first, time.Now()}, false
	c.life.Go(func() {
		for {
			// Without jitter, two rings could take two servers in turn, and each always ask the same one.
			c.sleep(ctx, api.Jitter(pollEvery, 0.2))
			reply, err := c.run(ctx, c.fullBudget(time.Now()), api.GetRingPoints(name, ring.Table), true)
			switch {
			case ctx.Err() != nil:
				return
			case err == nil && ring.update(reply.Ring, time.Now()):
				swap(ring.Table)
			case err != nil && !failing:
				c.settings.Logf("snowflaked: keeping the last copy of ring %q, because it cannot be read: %v", name, err)
			}
			failing = err != nil
		}
	})
}
