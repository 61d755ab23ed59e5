package transport

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
)

// How old an answer may be before a new connection refreshes it.
const refreshAfter, refreshAfterFailure = 5 * time.Second, 500 * time.Millisecond

const dnsAdvice = "Check the host name, and that DNS works on this machine."

// A name is a host and its last good addresses. It has at most one lookup in progress, which all calls share.
type name struct {
	host   string
	lookup func(ctx context.Context, host string) ([]string, error) // nil for an IP address
	life   *api.Lifetime
	pools  int // guarded by the Transport's mutex

	mu        sync.Mutex
	addresses []string
	err       error
	endedAt   time.Time     // of the last lookup
	suspected bool          // that lookup has failed, or a connection since
	pending   chan struct{} // closed when the lookup in progress ends
}

func newName(host string, lookup func(context.Context, string) ([]string, error), life *api.Lifetime) *name {
	if _, err := netip.ParseAddr(host); err == nil {
		return &name{host: host, addresses: []string{host}}
	}
	return &name{host: host, lookup: lookup, life: life}
}

// resolve returns the last good answer at once. It waits for DNS only if there has been none.
func (n *name) resolve(ctx context.Context) ([]string, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	age := time.Since(n.endedAt)
	if n.lookup != nil && n.pending == nil && (age >= refreshAfter || n.suspected && age >= refreshAfterFailure) {
		n.pending = make(chan struct{})
		n.life.Go(n.refresh)
	}
	if pending := n.pending; n.addresses == nil && pending != nil {
		n.mu.Unlock()
		select {
		case <-pending:
		case <-ctx.Done():
		}
		n.mu.Lock()
	}
	switch {
	case n.addresses != nil:
		return n.addresses, nil
	case n.err == nil:
		return nil, &api.NoAnswer{Reason: "its DNS lookup timed out", Advice: dnsAdvice, TimedOut: true}
	}
	return nil, n.err
}

func (n *name) refresh() {
	addresses, err := n.lookup(n.life, n.host)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.endedAt, n.suspected = time.Now(), len(addresses) == 0
	if n.suspected {
		reason := "no address"
		if dnsError := new(net.DNSError); errors.As(err, &dnsError) {
			reason = dnsError.Err
		}
		n.err = &api.NoAnswer{Reason: "its DNS lookup failed (" + reason + ")", Advice: dnsAdvice, Cause: err}
	} else {
		n.addresses = addresses
	}
	close(n.pending)
	n.pending = nil
}

// suspect brings the next refresh forward, because the name may have moved.
func (n *name) suspect() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.suspected = true
}
