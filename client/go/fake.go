package snowflaked

import (
	"context"
	"crypto/sha256"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
)

// A Fake is a client for an application's own tests. It needs no server, and opens no socket.
//
// Its IDs have the default layout, and rise across all the fakes of a process. A key's owner is stable, but is
// not the one that a server would choose.
type Fake struct {
	// Client answers from memory. Pass it to the code under test.
	*Client
	memory *memory
}

// NewFake returns a fake with no rings.
func NewFake() *Fake {
	m := &memory{rings: map[string][]string{}}
	return &Fake{&Client{caller: m}, m}
}

// SetRing creates or replaces a ring. With no nodes, it deletes the ring.
func (f *Fake) SetRing(name string, nodes ...string) {
	f.memory.mu.Lock()
	defer f.memory.mu.Unlock()
	f.memory.rings[name] = append([]string(nil), nodes...)
}

// FailWith makes every call return err, such as &Error{Kind: ErrUnavailable}, until it is called with nil.
func (f *Fake) FailWith(err error) {
	f.memory.mu.Lock()
	defer f.memory.mu.Unlock()
	f.memory.err = err
}

var lastFakeID atomic.Int64

// memory stands in for both the caller and the server.
type memory struct {
	api.Stub // for the calls that a Client does not make itself

	mu     sync.Mutex
	rings  map[string][]string
	err    error
	closed bool
}

func (m *memory) ID(ctx context.Context) (int64, error) {
	reply, err := m.Do(ctx, api.GetIDs("", 1))
	if err != nil {
		return 0, err
	}
	return reply.IDs[0], nil
}

func (m *memory) Do(ctx context.Context, call api.Call) (api.Reply, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.closed:
		return api.Reply{}, api.Closed
	case ctx.Err() == context.DeadlineExceeded:
		return api.Reply{}, api.Errorf(ErrDeadlineExceeded, "The context's deadline has passed.")
	case ctx.Err() != nil:
		return api.Reply{}, ctx.Err()
	case m.err != nil:
		return api.Reply{}, m.err
	}
	return call.Send(ctx, m)
}

func (m *memory) Close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closed = true
}

func (m *memory) GetIds(_ context.Context, _ string, count int32) ([]int64, error) {
	least := defaultLayout.ticks(time.Now()) << defaultLayout.timeShift()
	if last := lastFakeID.Load(); last < least {
		lastFakeID.CompareAndSwap(last, least) // if this loses, another fake has just moved it
	}
	next := lastFakeID.Add(int64(count)) - int64(count) + 1
	ids := make([]int64, count)
	for i := range ids {
		ids[i] = next + int64(i)
	}
	return ids, nil
}

func (m *memory) Lookup(ctx context.Context, ring, key string) (string, error) {
	nodes, err := m.LookupReplicas(ctx, ring, key, 1)
	if err != nil {
		return "", err
	}
	return nodes[0], nil
}

func (m *memory) LookupMany(ctx context.Context, ring string, keys []string) ([]string, error) {
	if _, err := m.Lookup(ctx, ring, ""); err != nil {
		return nil, err
	}
	owners := make([]string, len(keys))
	for i, key := range keys {
		owners[i], _ = m.Lookup(ctx, ring, key)
	}
	return owners, nil
}

// LookupReplicas ranks nodes by rendezvous hashing, so a new node takes keys only for itself, as on a real ring.
func (m *memory) LookupReplicas(_ context.Context, ring, key string, count int32) ([]string, error) {
	var nodes []string
	scores := map[string]string{}
	for _, node := range m.rings[ring] {
		if _, seen := scores[node]; !seen {
			score := sha256.Sum256([]byte(node + "\x00" + key))
			scores[node], nodes = string(score[:]), append(nodes, node)
		}
	}
	if len(nodes) == 0 {
		return nil, api.Errorf(ErrNotFound, "There is no ring %q. Give the fake one with SetRing.", ring)
	}
	sort.Slice(nodes, func(i, j int) bool { return scores[nodes[i]] > scores[nodes[j]] })
	if int(count) < len(nodes) {
		nodes = nodes[:count]
	}
	return nodes, nil
}
