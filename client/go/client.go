// Package snowflaked is a client for snowflaked, a server for 64-bit time-ordered IDs, counters and
// hash-ring lookups.
//
// Make one [Client] with [New], and share it among goroutines:
//
//	client, err := snowflaked.New(snowflaked.Config{Servers: []string{"a:7609", "b:7609"}, Useragent: "orders"})
//	if err != nil {
//		return err
//	}
//	defer client.Close()
//	id, err := client.GetID(ctx)
//
// The client spreads calls over the servers, and moves to another when one fails, all within one deadline.
// Errors work with [errors.Is] and [errors.As]: see [Error]. [NewFake] gives a client for tests.
package snowflaked

import (
	"context"
	"math"
	"unicode/utf8"

	"snowflaked.invalid/snowflaked/internal/api"
	"snowflaked.invalid/snowflaked/internal/failover"
	"snowflaked.invalid/snowflaked/internal/placement"
	"snowflaked.invalid/snowflaked/internal/transport"
)

// A Client calls snowflaked's servers. It is safe for concurrent use, and meant to last as long as the process.
//
// Each call ends by [Config.Timeout] or its context's deadline, whichever is earlier. It has already tried the
// other servers when it returns an error, so callers need no retry loop.
type Client struct {
	caller    caller
	life      *api.Lifetime
	useragent string
	logf      func(format string, args ...any)
}

// caller is a *failover.Caller, or the memory of a Fake.
type caller interface {
	ID(ctx context.Context) (int64, error)
	Number(ctx context.Context, counter string) (int64, error)
	Do(ctx context.Context, call api.Call) (api.Reply, error)
	Follow(ctx context.Context, name string, first api.RingCopy, swap func(*placement.Table))
	Close()
}

// New checks the options and returns a client. It does not connect: the first call does.
func New(config Config) (*Client, error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	settings, err := config.failover()
	if err != nil {
		return nil, err
	}
	life := api.NewLifetime()
	caller := failover.NewCaller(settings, life, transport.New(config.transport(), life))
	return &Client{caller, life, settings.Useragent, settings.Logf}, nil
}

// GetID returns a new ID. Goroutines that wait at the same time share one request.
// Over the useragent's quota, it returns [ErrRateLimited].
func (c *Client) GetID(ctx context.Context) (int64, error) {
	id, err := c.caller.ID(ctx)
	return id, public(err)
}

// GetIDs returns from 1 to 10,000 new IDs in rising order, all from one request. If that is more than the
// quota ever allows, it returns [ErrInvalidRequest] with [Error.MaxCount].
func (c *Client) GetIDs(ctx context.Context, count int) ([]int64, error) {
	return c.batch(ctx, api.GetIDs(c.useragent, count), count)
}

// GetCounterID returns a new number of a counter. Goroutines that wait at the same time share one request.
// [Config.Prefetch] and [Config.Ordered] do not apply. If there is no such counter, it returns [ErrNotFound],
// and after the counter's last number, [ErrInvalidRequest].
func (c *Client) GetCounterID(ctx context.Context, counter string) (int64, error) {
	if err := checkName(counter); err != nil {
		return 0, err
	}
	number, err := c.caller.Number(ctx, counter)
	return number, public(err)
}

// GetCounterIDs returns from 1 to 10,000 new numbers of a counter in rising order, all from one request.
// They need not be consecutive.
func (c *Client) GetCounterIDs(ctx context.Context, counter string, count int) ([]int64, error) {
	if err := checkName(counter); err != nil {
		return nil, err
	}
	return c.batch(ctx, api.GetCounterIDs(c.useragent, counter, count), count)
}

// Lookup returns the node of a ring that owns a key. If there is no such ring, it returns [ErrNotFound].
func (c *Client) Lookup(ctx context.Context, ring, key string) (string, error) {
	nodes, err := c.lookup(ctx, api.Lookup(ring, key), ring, key)
	if err != nil {
		return "", err
	}
	return nodes[0], nil
}

// LookupMany returns the owners of up to 10,000 keys, in the keys' order, all from one version of the ring.
func (c *Client) LookupMany(ctx context.Context, ring string, keys []string) ([]string, error) {
	if len(keys) > api.MaxBatch {
		return nil, badBatch("Give at most 10,000 keys at a time, not %d.", len(keys))
	}
	return c.lookup(ctx, api.LookupMany(ring, keys), ring, keys...)
}

// LookupReplicas returns count distinct nodes for a key, the owner first. A smaller ring gives all its nodes.
func (c *Client) LookupReplicas(ctx context.Context, ring, key string, count int) ([]string, error) {
	if err := checkReplicas(count); err != nil {
		return nil, err
	}
	return c.lookup(ctx, api.LookupReplicas(ring, key, int32(count)), ring, key)
}

// Close closes the connections and followed rings, and waits for the client's goroutines to end. Calls in
// progress and later calls return [ErrClientClosed]. Close may be called more than once, and always returns nil.
func (c *Client) Close() error {
	c.caller.Close()
	return nil
}

func (c *Client) batch(ctx context.Context, call api.Call, count int) ([]int64, error) {
	if count < 1 || count > api.MaxBatch {
		return nil, badBatch("count must be from 1 to 10,000, not %d.", count)
	}
	reply, err := c.caller.Do(ctx, call)
	return reply.IDs, public(err)
}

func (c *Client) lookup(ctx context.Context, call api.Call, ring string, keys ...string) ([]string, error) {
	if err := checkName(ring); err != nil {
		return nil, err
	}
	if err := checkKeys(keys); err != nil {
		return nil, err
	}
	reply, err := c.caller.Do(ctx, call)
	return reply.Nodes, public(err)
}

func checkName(name string) error {
	if !utf8.ValidString(name) {
		return invalid("The name %.80q is not valid UTF-8.", name)
	}
	return nil
}

func checkKeys(keys []string) error {
	for _, key := range keys {
		if !utf8.ValidString(key) {
			return invalid("The key %.80q is not valid UTF-8. Encode a binary key, for example as hex.", key)
		}
	}
	return nil
}

func checkReplicas(count int) error {
	if count < 1 || count > math.MaxInt32 {
		return invalid("count must be at least 1 and fit in 32 bits, not %d.", count)
	}
	return nil
}

func badBatch(format string, count int) error {
	err := api.Errorf(ErrInvalidRequest, format, count)
	err.MaxCount = api.MaxBatch
	return public(err)
}
