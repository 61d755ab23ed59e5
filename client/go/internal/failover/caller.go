// Package failover follows the rules of docs/failover.md: servers, attempts, merging, prefetch, order,
// discovery and followed rings. It does no I/O, and reaches servers only through a Transport.
package failover

import (
	"context"
	"sync/atomic"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
)

// An attempt that was given up counts as a failure after the first of these, and as a timeout after the second.
const abandonedFails, abandonedTimesOut = 10 * time.Millisecond, 100 * time.Millisecond

// A Transport makes connections. The errors of its parts are *api.Error and *api.NoAnswer. When a context is
// done or the client is closed, they return soon, with any error.
type Transport interface {
	NewPool(address string) Pool
	Close()
}

// A Pool has the connections to one address.
type Pool interface {
	// Get returns an idle connection or a new one.
	Get(ctx context.Context, until time.Time) (Conn, error)
	// Put takes back a connection from Get, with the error of its last call.
	Put(conn Conn, err error)
	// CallOnce makes a call on a connection of its own, and does not wait for a free one.
	CallOnce(ctx context.Context, until time.Time, call api.Call) (api.Reply, error)
	// Retire closes each connection once it is idle.
	Retire()
}

// A Conn is one connection, which one goroutine uses at a time.
type Conn interface {
	Call(ctx context.Context, until time.Time, call api.Call) (api.Reply, error)
	// Peer is where the caller keeps what it knows about the other end.
	Peer() *Peer
}

// Settings are the fields of snowflaked.Config, checked and with defaults.
type Settings struct {
	Servers                     []string
	Useragent                   string
	Timeout, AttemptTimeout     time.Duration
	Prefetch                    int
	PrefetchMaxAge              time.Duration
	Ordered, FailFast, Discover bool
	OnAttempt                   func(call, server string, took time.Duration, err error) // may be nil
	Logf                        func(format string, args ...any)
}

// A Caller runs calls to completion. It is safe for concurrent use.
type Caller struct {
	settings   Settings
	life       *api.Lifetime
	transport  Transport
	servers    *servers
	identities map[api.Takes]*identities // never changed
	counters   counters
	discovery  discovery
	order      *order // nil unless IDs must rise
	ids        *merger
	loggedAt   atomic.Pointer[time.Time]
}

// NewCaller returns a Caller that has not connected yet.
func NewCaller(settings Settings, life *api.Lifetime, transport Transport) *Caller {
	c := &Caller{settings: settings, life: life, transport: transport}
	c.servers = newServers(transport, settings.Servers)
	c.identities = map[api.Takes]*identities{
		api.IDs:     {caller: c, takes: api.IDs, clash: clashForIDs},
		api.Numbers: {caller: c, takes: api.Numbers, clash: clashForCounters},
	}
	c.counters.byName = map[string]*counter{}
	if settings.Ordered {
		c.order = &order{}
	}
	one := api.GetID(settings.Useragent)
	c.ids = newMerger(c, newStock(settings.Prefetch, settings.PrefetchMaxAge), c.order, func(count int) api.Call {
		if count == 1 {
			return one
		}
		return api.GetIDs(settings.Useragent, count)
	})
	return c
}

// A budget is the time that a call has.
type budget struct {
	deadline time.Time
	total    time.Duration
}

func (c *Caller) fullBudget(now time.Time) budget {
	return budget{now.Add(c.settings.Timeout), c.settings.Timeout}
}

// admit begins a user's call, or says why it cannot begin.
func (c *Caller) admit(ctx context.Context, takes api.Takes) (budget, error) {
	now := time.Now()
	b := c.fullBudget(now)
	if deadline, ok := ctx.Deadline(); ok && deadline.Before(b.deadline) {
		b = budget{deadline, clamp(deadline.Sub(now), 0, b.total)}
	}
	if err := c.interrupted(ctx); err != nil {
		return b, err
	}
	if b.total == 0 {
		return b, report{}.conclude(0)
	}
	if takes != api.Nothing {
		return b, c.identities[takes].recheckMismatch(ctx, now, b)
	}
	return b, nil
}

// ID returns one ID, from a request that it may share with other callers.
func (c *Caller) ID(ctx context.Context) (int64, error) {
	b, err := c.admit(ctx, api.IDs)
	if err != nil {
		return 0, err
	}
	return c.ids.get(ctx, b)
}

// Do makes a call as it is.
func (c *Caller) Do(ctx context.Context, call api.Call) (api.Reply, error) {
	b, err := c.admit(ctx, call.Takes)
	if err != nil {
		return api.Reply{}, err
	}
	reply, err := c.run(ctx, b, call, false)
	if err == nil && call.Takes == api.IDs {
		c.order.returned(reply.IDs[len(reply.IDs)-1])
	}
	return reply, err
}

// Close fails the calls in progress, closes the connections, and waits for the client's goroutines.
func (c *Caller) Close() {
	c.life.End()
	c.transport.Close()
	c.life.Wait()
}

// run returns the first answer from any server, or an error by the deadline. With once, it asks none twice.
func (c *Caller) run(ctx context.Context, b budget, call api.Call, once bool) (api.Reply, error) {
	fails := failures{deadline: b.deadline, waits: call.Takes != api.Nothing, once: once}
	var floor int64
	if call.Takes == api.IDs {
		floor = c.order.floor()
	}
	for {
		now, all := time.Now(), c.servers.list()
		if err := c.interrupted(ctx); err != nil {
			return api.Reply{}, err
		}
		c.discoverIfDue(now, len(fails.report) > 0)
		if c.settings.FailFast && fails.noneAnswered(all) {
			c.servers.beginOutage(now)
		}
		if err := c.failFast(now, len(fails.report) == 0); err != nil {
			return api.Reply{}, err
		}
		due, next := fails.due(all, now)
		if !now.Before(b.deadline) && len(fails.report) == 0 {
			return api.Reply{}, c.servers.troubles().conclude(b.total)
		}
		if !now.Before(b.deadline) || len(due) == 0 && next.IsZero() {
			return api.Reply{}, fails.conclude(b.total)
		}
		if len(due) == 0 {
			c.sleep(ctx, earlier(next, b.deadline).Sub(now))
			continue
		}

		srv := c.servers.choose(due, now, c.order != nil && call.Takes == api.IDs)
		allowed := c.attemptTime(b, len(all), now)
		until := earlier(now.Add(allowed), b.deadline)
		reply, err := c.attempt(ctx, srv, until, call, floor)
		ended := time.Now()
		cutShort := c.record(ctx, srv, call, now, ended, allowed, err)
		if err == nil {
			c.logFailover(call, srv, fails.report, ended)
			return reply, nil
		}
		if !isFault(err) {
			return api.Reply{}, err
		}
		fails.add(srv, err, ended, cutShort)
	}
}

// attemptTime is how long to wait for one of that many addresses.
func (c *Caller) attemptTime(b budget, addresses int, now time.Time) time.Duration {
	if c.settings.AttemptTimeout > 0 {
		return c.settings.AttemptTimeout
	}
	allowed := c.settings.Timeout / 5
	// A lone address may be one server that holds the call for a quota, and then a retry only does harm.
	// Or it may be a balancer with a frozen server, and then only a retry helps. Each gets half the time.
	if half := b.deadline.Sub(now) / 2; addresses == 1 && half > allowed {
		allowed = half
	}
	// A short context keeps time for a second attempt. A fifth of it would fail healthy servers.
	if half := b.total / 2; half < allowed && abandonedTimesOut < allowed {
		allowed = clamp(half, abandonedTimesOut, allowed)
	}
	return allowed
}

func (c *Caller) attempt(
	ctx context.Context, srv *server, until time.Time, call api.Call, floor int64,
) (api.Reply, error) {
	for {
		conn, err := srv.pool.Get(ctx, until)
		if err != nil {
			return api.Reply{}, err
		}
		reply, err := c.exchange(ctx, srv, conn, until, call, floor)
		srv.pool.Put(conn, err)
		if noAnswer, ok := err.(*api.NoAnswer); !ok || !noAnswer.Stale || ctx.Err() != nil {
			return reply, err
		}
	}
}

// exchange makes a call on one connection. It gives no ID or number from a server that clashes with another.
func (c *Caller) exchange(
	ctx context.Context, srv *server, conn Conn, until time.Time, call api.Call, floor int64,
) (api.Reply, error) {
	if call.Takes == api.Nothing {
		return conn.Call(ctx, until, call)
	}
	identities := c.identities[call.Takes]
	if err := identities.clear(ctx, srv, conn, until, false); err != nil {
		return api.Reply{}, err
	}
	reply, err := c.idsAbove(ctx, conn, until, call, floor)
	if err != nil {
		return api.Reply{}, err
	}
	// The server may have become ready since it described itself, or been replaced while its reply was held up.
	if err := identities.clear(ctx, srv, conn, until, true); err != nil {
		return api.Reply{}, err
	}
	return reply, nil
}

// record tells the list of servers and the user's hook how an attempt ended. It reports whether the attempt
// was given up early, by its caller or for the deadline.
func (c *Caller) record(
	ctx context.Context, srv *server, call api.Call, began, ended time.Time, allowed time.Duration, err error,
) (cutShort bool) {
	took := ended.Sub(began)
	noAnswer, _ := err.(*api.NoAnswer)
	cutShort = noAnswer != nil && noAnswer.TimedOut && took < allowed
	v := failed
	switch {
	case !isFault(err):
		v = answered
	case api.KindOf(err) == api.ErrUnsupportedCall, cutShort && took < abandonedFails:
		v = unknown
	case noAnswer != nil && noAnswer.TimedOut && (!cutShort || took >= abandonedTimesOut):
		v = silent
	}
	c.servers.finish(srv, began, ended, v, err)
	if c.settings.OnAttempt != nil {
		if interruption := c.interrupted(ctx); noAnswer != nil && interruption != nil {
			err = interruption
		}
		c.settings.OnAttempt(call.Name, srv.address, took, err)
	}
	return cutShort
}

// interrupted returns the error for a closed client or a cancelled call. A context's deadline is not one:
// it is part of the budget.
func (c *Caller) interrupted(ctx context.Context) error {
	if c.life.Err() != nil {
		return api.Closed
	}
	if err := ctx.Err(); err == context.Canceled {
		return err
	}
	return nil
}

// failFast returns an error if the call must not wait for the end of an outage.
func (c *Caller) failFast(now time.Time, mayProbe bool) error {
	if !c.settings.FailFast || !c.servers.blocked(now, mayProbe) {
		return nil
	}
	err := api.Errorf(api.ErrUnavailable, "No server answers. %s", c.servers.troubles().explained())
	err.RetryAfter = probeEvery
	return err
}

// sleep returns early if the call is interrupted.
func (c *Caller) sleep(ctx context.Context, d time.Duration) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	case <-c.life.Done():
	}
}

// logFailover logs at most once a second. A call that fails is not logged: its caller gets the error.
func (c *Caller) logFailover(call api.Call, srv *server, fails report, now time.Time) {
	if len(fails) == 0 {
		return
	}
	at := now // a copy, so that only this path allocates
	if last := c.loggedAt.Load(); (last == nil || now.Sub(*last) >= time.Second) && c.loggedAt.CompareAndSwap(last, &at) {
		c.settings.Logf("snowflaked: %s failed over to %s. %s", call.Name, srv.address, fails.String())
	}
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
