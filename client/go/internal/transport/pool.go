// Package transport does the client's I/O: DNS, sockets, TLS and pools of connections.
package transport

import (
	"context"
	"crypto/tls"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
	"snowflaked.invalid/snowflaked/internal/failover"
)

// Settings are the fields of snowflaked.Config that concern connections, checked and with defaults.
type Settings struct {
	MaxConnections   int
	MaxConnectionAge time.Duration
	TLS              *tls.Config
	LookupHost       func(ctx context.Context, host string) ([]string, error)
}

// A Transport has all the sockets of one client.
type Transport struct {
	settings Settings
	life     *api.Lifetime

	mu      sync.Mutex
	names   map[string]*name
	sockets map[net.Conn]struct{} // nil once it is closed
}

// New returns a Transport that has not connected yet.
func New(settings Settings, life *api.Lifetime) *Transport {
	return &Transport{settings: settings, life: life, names: map[string]*name{}, sockets: map[net.Conn]struct{}{}}
}

// NewPool returns an empty pool for an address from api.ParseAddress.
func (t *Transport) NewPool(address string) failover.Pool {
	host, port, _ := net.SplitHostPort(address)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.names[host] == nil {
		t.names[host] = newName(host, t.settings.LookupHost, t.life)
	}
	t.names[host].pools++
	return &pool{transport: t, name: t.names[host], port: port, gate: make(chan struct{}, t.settings.MaxConnections)}
}

// Close closes every socket, in use or not.
func (t *Transport) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for socket := range t.sockets {
		socket.Close()
	}
	t.sockets = nil
}

// adopt takes in a new socket, or closes it if it comes after Close.
func (t *Transport) adopt(socket net.Conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.sockets == nil {
		socket.Close()
		return
	}
	t.sockets[socket] = struct{}{}
}

func (t *Transport) discard(socket net.Conn) {
	socket.Close()
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.sockets, socket)
}

// A pool keeps the connections to one address for reuse.
type pool struct {
	transport *Transport
	name      *name
	port      string
	gate      chan struct{} // holds a token for each connection in use
	turn      atomic.Uint32 // among the name's addresses

	mu         sync.Mutex
	idle       []*conn
	generation int // connections of an earlier one are not used again
	retired    bool
}

func (p *pool) Get(ctx context.Context, until time.Time) (failover.Conn, error) {
	select {
	case p.gate <- struct{}{}:
	default:
		if err := p.queue(ctx, until); err != nil {
			return nil, err
		}
	}
	c, generation := p.takeIdle()
	if c != nil {
		return c, nil
	}
	c, err := p.dial(ctx, until)
	if err != nil {
		<-p.gate
		return nil, err
	}
	c.generation = generation
	c.expiresAt = time.Now().Add(api.Jitter(p.transport.settings.MaxConnectionAge, 0.25))
	return c, nil
}

func (p *pool) queue(ctx context.Context, until time.Time) error {
	timer := time.NewTimer(time.Until(until))
	defer timer.Stop()
	select {
	case p.gate <- struct{}{}:
		return nil
	case <-timer.C:
	case <-ctx.Done():
	case <-p.transport.life.Done():
	}
	return api.TimedOut
}

// takeIdle returns the connection that was used last, or nil, and closes those that have expired.
func (p *pool) takeIdle() (c *conn, generation int) {
	now := time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	fresh := p.idle[:0]
	for _, c := range p.idle {
		if now.Before(c.expiresAt) {
			fresh = append(fresh, c)
		} else {
			p.transport.discard(c.socket)
		}
	}
	p.idle = fresh
	if last := len(fresh) - 1; last >= 0 {
		c, p.idle = fresh[last], fresh[:last]
		c.reused, c.wasIdle = true, true
	}
	return c, p.generation
}

func (p *pool) Put(held failover.Conn, err error) {
	c := held.(*conn)
	defer func() { <-p.gate }()
	p.mu.Lock()
	defer p.mu.Unlock()
	current := c.generation == p.generation && !p.retired
	if !c.broken && !api.IsRefusal(err) && current {
		p.idle = append(p.idle, c)
		return
	}
	p.transport.discard(c.socket)
	if !current || c.abandoned {
		return
	}
	p.name.suspect()
	// Behind a balancer, only a new connection can reach another server. If this one worked before, the others
	// may lead to the same server, and go too. If it is new, they stay, or a busy client would never settle.
	if c.reused {
		p.dropAll()
	}
}

func (p *pool) CallOnce(ctx context.Context, until time.Time, call api.Call) (api.Reply, error) {
	c, err := p.dial(ctx, until)
	if err != nil {
		return api.Reply{}, err
	}
	defer p.transport.discard(c.socket)
	return c.Call(ctx, until, call)
}

func (p *pool) Retire() {
	p.mu.Lock()
	p.retired = true
	p.dropAll()
	p.mu.Unlock()

	t := p.transport
	t.mu.Lock()
	defer t.mu.Unlock()
	if p.name.pools--; p.name.pools == 0 {
		delete(t.names, p.name.host)
	}
}

// dropAll closes the idle connections now, and the others as they come back. The mutex must be held.
func (p *pool) dropAll() {
	for _, c := range p.idle {
		p.transport.discard(c.socket)
	}
	p.idle = nil
	p.generation++
}
