package failover

import (
	"context"
	"sync/atomic"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
)

// catchUp is the last wait for a server whose IDs are just too low. The waits double from 1 ms, to 15 ms in all.
const catchUp = 8 * time.Millisecond

// order is the highest ID that an ordered client has returned. A nil *order accepts every ID.
type order struct{ highest atomic.Int64 }

func (o *order) floor() int64 {
	if o == nil {
		return 0
	}
	return o.highest.Load()
}

// returned records an ID, and must do so before its caller gets it.
func (o *order) returned(id int64) {
	for o != nil {
		if highest := o.highest.Load(); id <= highest || o.highest.CompareAndSwap(highest, id) {
			return
		}
	}
}

// idsAbove discards IDs that are too low. Another server's are, within one millisecond or its clock's lag.
func (c *Caller) idsAbove(
	ctx context.Context, conn Conn, until time.Time, call api.Call, floor int64,
) (api.Reply, error) {
	for wait := time.Millisecond; ; wait *= 2 {
		reply, err := conn.Call(ctx, until, call)
		if err != nil || reply.IDs[0] > floor {
			return reply, err
		}
		if wait > catchUp {
			return api.Reply{}, api.Errorf(api.ErrInvalidSystemClock,
				"The server's ID %d is not above %d, which this client has returned, and Ordered forbids that."+
					" Check that the servers' clocks agree.", reply.IDs[0], floor)
		}
		c.sleep(ctx, wait)
	}
}
