package failover

import (
	"sync"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
)

const (
	discoverEvery        = 5 * time.Second
	discoverAfterFailure = time.Second
	maxServers           = 1024 // listed by discovery, and remembered by identities
)

// discovery is when the list of servers was last read. Calls set off each read, so an idle client has no timer.
type discovery struct {
	mu      sync.Mutex
	running bool
	beganAt time.Time
	failure bool // of an attempt, since then
}

func (c *Caller) discoverIfDue(now time.Time, afterFailure bool) {
	if !c.settings.Discover {
		return
	}
	d := &c.discovery
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failure = d.failure || afterFailure
	age := now.Sub(d.beganAt)
	if d.running || age < discoverAfterFailure || age < discoverEvery && !d.failure {
		return
	}
	d.running, d.beganAt, d.failure = true, now, false
	c.life.Go(func() {
		c.discover(c.fullBudget(now))
		d.mu.Lock()
		defer d.mu.Unlock()
		d.running = false
	})
}

// discover reads the ring of servers. It keeps the last list if the answer is empty or fails.
func (c *Caller) discover(b budget) {
	reply, err := c.run(c.life, b, api.ListServers, true)
	if err != nil && c.life.Err() == nil {
		c.settings.Logf("snowflaked: keeping the last list of servers, because a new one could not be read: %v", err)
	}
	var listed []string
	for _, node := range reply.Nodes {
		if address, err := api.ParseAddress(node); err == nil && len(listed) < maxServers {
			listed = append(listed, address)
		}
	}
	if len(listed) > 0 {
		c.servers.replace(listed)
	}
}
