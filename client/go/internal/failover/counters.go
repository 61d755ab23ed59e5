package failover

import (
	"context"
	"sync"

	"snowflaked.invalid/snowflaked/internal/api"
)

// counters has a merger for each counter with a call in progress, and keeps nothing about any other.
type counters struct {
	mu     sync.Mutex
	byName map[string]*counter
}

type counter struct {
	*merger
	callers int
}

// Number returns one number of a counter, from a request that it may share with other callers.
func (c *Caller) Number(ctx context.Context, name string) (int64, error) {
	b, err := c.admit(ctx, api.Numbers)
	if err != nil {
		return 0, err
	}
	m := c.joinCounter(name)
	defer c.leaveCounter(name)
	return m.get(ctx, b)
}

func (c *Caller) joinCounter(name string) *merger {
	c.counters.mu.Lock()
	defer c.counters.mu.Unlock()
	entry := c.counters.byName[name]
	if entry == nil {
		entry = &counter{merger: newMerger(c, newStock(0, 0), nil, func(count int) api.Call {
			return api.GetCounterIDs(c.settings.Useragent, name, count)
		})}
		c.counters.byName[name] = entry
	}
	entry.callers++
	return entry.merger
}

func (c *Caller) leaveCounter(name string) {
	c.counters.mu.Lock()
	defer c.counters.mu.Unlock()
	entry := c.counters.byName[name]
	if entry.callers--; entry.callers == 0 {
		delete(c.counters.byName, name)
	}
}
