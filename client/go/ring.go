package snowflaked

import (
	"context"
	"runtime/debug"
	"sync/atomic"

	"snowflaked.invalid/snowflaked/internal/api"
	"snowflaked.invalid/snowflaked/internal/placement"
)

// A Ring is a copy of a ring in memory, which follows the servers' ring. Its lookups make no call and take no
// lock. It is safe for concurrent use.
//
// It notices a change within about a second. While no server answers, or the ring is deleted, it keeps its last
// copy and tells [Config.Logf].
type Ring struct {
	table   atomic.Pointer[placement.Table]
	changed chan struct{} // holds a value while onChange is due
	done    <-chan struct{}
	stop    context.CancelFunc
}

// FollowRing fetches a ring, and keeps it current until it or the client is closed. The context is only for the
// first fetch. If there is no such ring, it returns [ErrNotFound].
//
// If onChange is not nil, it is called after each change, on a goroutine of its own. It may block, and may use
// or close the ring and the client. Changes that come while it runs give one more call. If it panics, that is
// recovered and goes to [Config.Logf].
func (c *Client) FollowRing(ctx context.Context, name string, onChange func(*Ring)) (*Ring, error) {
	if err := checkName(name); err != nil {
		return nil, err
	}
	reply, err := c.caller.Do(ctx, api.GetRingPoints(name, nil))
	if err != nil {
		return nil, public(err)
	}
	following, stop := context.WithCancel(c.life)
	r := &Ring{changed: make(chan struct{}, 1), done: following.Done(), stop: stop}
	r.table.Store(reply.Ring.Table)
	c.caller.Follow(following, name, reply.Ring, r.swap)
	if onChange != nil {
		go r.listen(onChange, c.logf) // Client.Close must not wait for this one
	}
	return r, nil
}

// Lookup returns the node that owns a key. It fails only if the key is not UTF-8, or the ring is closed.
func (r *Ring) Lookup(key string) (string, error) {
	if err := r.check(key); err != nil {
		return "", err
	}
	return r.table.Load().Owner(key), nil
}

// LookupMany returns the owners of any number of keys, in the keys' order, all from one version of the ring.
func (r *Ring) LookupMany(keys []string) ([]string, error) {
	if err := r.check(keys...); err != nil {
		return nil, err
	}
	return r.table.Load().Owners(keys), nil
}

// LookupReplicas returns count distinct nodes for a key, the owner first. A smaller ring gives all its nodes.
func (r *Ring) LookupReplicas(key string, count int) ([]string, error) {
	if err := checkReplicas(count); err != nil {
		return nil, err
	}
	if err := r.check(key); err != nil {
		return nil, err
	}
	return r.table.Load().Replicas(key, count), nil
}

// Nodes returns the nodes that are up, sorted by name.
func (r *Ring) Nodes() []string { return append([]string(nil), r.table.Load().Nodes...) }

// Version returns the version of this copy. It can go down, after a restore or if the ring is made again.
func (r *Ring) Version() int64 { return r.table.Load().Version }

// Close stops following the ring, and later lookups return [ErrClientClosed]. It does not wait for onChange.
// Close may be called more than once, and always returns nil.
func (r *Ring) Close() error {
	r.stop()
	return nil
}

func (r *Ring) check(keys ...string) error {
	select {
	case <-r.done:
		return &Error{Kind: ErrClientClosed, Message: "This ring or its client is closed. Call FollowRing again."}
	default:
		return checkKeys(keys)
	}
}

func (r *Ring) swap(table *placement.Table) {
	r.table.Store(table)
	select {
	case r.changed <- struct{}{}:
	default:
	}
}

func (r *Ring) listen(onChange func(*Ring), logf func(string, ...any)) {
	tell := func() {
		defer func() {
			if cause := recover(); cause != nil {
				logf("snowflaked: a ring's onChange panicked: %v\n%s", cause, debug.Stack())
			}
		}()
		onChange(r)
	}
	for {
		select {
		case <-r.changed:
		case <-r.done:
		}
		if r.check() != nil {
			return
		}
		tell()
	}
}
