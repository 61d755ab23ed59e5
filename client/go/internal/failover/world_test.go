package failover

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
	"snowflaked.invalid/snowflaked/internal/idl"
)

var refused = &api.NoAnswer{Reason: "connection refused"}

// A world is a Transport to servers in memory. The conformance suite has the real ones.
type world struct {
	mu    sync.Mutex
	nodes map[string]*node
	sent  []string // each request for IDs, as "ADDRESS COUNT"
}

// A node is a server, its pool and its one connection. The world's mutex guards it.
type node struct {
	api.Stub
	world   *world
	address string
	peer    Peer

	worker   int32
	cluster  *string
	unready  int    // how many more times it says so
	replying func() // runs once, while a reply with IDs is on its way
	lastID   int64
	maxCount int
	err      error
	gate     chan struct{} // if set, a call waits for a value, or until it is closed
	slowDial time.Duration // for CallOnce
	waiting  int
}

func start(t *testing.T, settings Settings) (*Caller, *world) {
	w := &world{nodes: map[string]*node{}}
	for i, address := range settings.Servers {
		w.nodes[address] = &node{world: w, address: address, worker: int32(i), lastID: int64(i) << 32}
	}
	if settings.Timeout == 0 {
		settings.Timeout = time.Minute
	}
	settings.PrefetchMaxAge, settings.Logf = time.Minute, t.Logf
	c := NewCaller(settings, api.NewLifetime(), w)
	c.servers.turn = 0
	t.Cleanup(c.Close)
	return c, w
}

func (w *world) NewPool(address string) Pool { return w.nodes[address] }
func (w *world) Close()                      {}

func (w *world) change(address string, change func(*node)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change(w.nodes[address])
}

func (w *world) freeze(address string) (thaw chan struct{}) {
	thaw = make(chan struct{})
	w.change(address, func(n *node) { n.gate = thaw })
	return thaw
}

func (w *world) requests() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return strings.Join(w.sent, ", ")
}

func (n *node) Get(context.Context, time.Time) (Conn, error) { return n, nil }
func (n *node) Put(Conn, error)                              {}
func (n *node) Retire()                                      {}
func (n *node) Peer() *Peer                                  { return &n.peer }

func (n *node) CallOnce(ctx context.Context, until time.Time, call api.Call) (api.Reply, error) {
	if time.Until(until) < n.slowDial {
		return api.Reply{}, api.TimedOut
	}
	return n.Call(ctx, until, call)
}

func (n *node) Call(ctx context.Context, until time.Time, call api.Call) (api.Reply, error) {
	n.world.mu.Lock()
	defer n.world.mu.Unlock()
	if gate := n.gate; gate != nil {
		ctx, cancel := context.WithDeadline(ctx, until)
		defer cancel()
		n.waiting++
		n.world.mu.Unlock()
		select {
		case <-gate:
		case <-ctx.Done():
		}
		n.world.mu.Lock()
		if n.waiting--; ctx.Err() != nil {
			return api.Reply{}, api.TimedOut
		}
	}
	if n.err != nil {
		return api.Reply{}, n.err
	}
	if replying := n.replying; replying != nil && call.Takes != api.Nothing {
		n.replying = nil
		defer func() {
			n.world.mu.Unlock()
			defer n.world.mu.Lock()
			replying()
		}()
	}
	return call.Send(ctx, n)
}

func (n *node) Describe(context.Context) (*idl.ServerInfo, error) {
	worker := n.worker
	n.unready--
	return &idl.ServerInfo{
		Layout: &idl.IdLayout{}, Ready: n.unready < 0, WorkerID: &worker, Address: n.address, ClusterID: n.cluster,
	}, nil
}

func (n *node) GetCounterIds(ctx context.Context, useragent, counter string, count int32) ([]int64, error) {
	if n.unready >= 0 && n.cluster == nil && counter != "served while not ready" {
		return nil, api.Errorf(api.ErrUnavailable, "joining")
	}
	return n.GetIds(ctx, useragent, count)
}

func (n *node) GetID(ctx context.Context, useragent string) (int64, error) {
	ids, _ := n.GetIds(ctx, useragent, 1)
	return ids[0], nil
}

func (n *node) GetIds(_ context.Context, _ string, count int32) (ids []int64, err error) {
	n.world.sent = append(n.world.sent, fmt.Sprint(n.address, " ", count))
	if n.maxCount > 0 && int(count) > n.maxCount {
		return nil, &api.Error{Kind: api.ErrInvalidRequest, MaxCount: n.maxCount}
	}
	for ; count > 0; count-- {
		n.lastID++
		ids = append(ids, n.lastID)
	}
	return ids, nil
}

type result struct {
	id  int64
	err error
}

func async(ctx context.Context, c *Caller) <-chan result {
	done := make(chan result, 1)
	go func() {
		id, err := c.ID(ctx)
		done <- result{id, err}
	}()
	return done
}

func mustID(t *testing.T, c *Caller) int64 {
	t.Helper()
	id, err := c.ID(context.Background())
	if err != nil {
		t.Fatal(err)
	}
	return id
}

func wantKind(t *testing.T, err, kind error) {
	t.Helper()
	if api.KindOf(err) != kind {
		t.Fatalf("got %v, want %v", err, kind)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting for %s", what)
		}
	}
}

func (w *world) awaitStuck(t *testing.T, address string, calls int) {
	t.Helper()
	eventually(t, "stuck calls", func() (ok bool) {
		w.change(address, func(n *node) { ok = n.waiting == calls })
		return ok
	})
}

// enqueue starts a call, and returns once it is in the merger's queue.
func enqueue(ctx context.Context, t *testing.T, c *Caller) <-chan result {
	t.Helper()
	queued := func() int {
		c.ids.mu.Lock()
		defer c.ids.mu.Unlock()
		return c.ids.queue.Len()
	}
	before, done := queued(), async(ctx, c)
	eventually(t, "a queued call", func() bool { return queued() > before })
	return done
}
