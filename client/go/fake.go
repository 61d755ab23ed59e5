package snowflaked

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"log"
	"math"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
	"snowflaked.invalid/snowflaked/internal/idl"
	"snowflaked.invalid/snowflaked/internal/placement"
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

// NewFake returns a fake with no rings and no counters.
func NewFake() *Fake {
	m := &memory{life: api.NewLifetime(), rings: map[string]*placement.Table{}, counters: map[string]int64{}}
	return &Fake{&Client{caller: m, life: m.life, logf: log.Printf}, m}
}

// SetRing creates or replaces a ring. With no nodes, it deletes the ring. Each [Ring] that follows it has the
// new nodes when SetRing returns, and its onChange is called soon after. It panics for an empty node name.
func (f *Fake) SetRing(name string, nodes ...string) {
	m := f.memory
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(nodes) == 0 {
		delete(m.rings, name)
		return
	}
	m.version++
	table, err := placement.NewTable(fakePoints(m.version, nodes))
	if err != nil {
		panic(fmt.Sprintf("snowflaked: SetRing was given %v", err))
	}
	m.rings[name] = table
	for _, follower := range m.followers {
		if follower.name == name && follower.ctx.Err() == nil {
			follower.swap(table)
		}
	}
}

// SetCounter creates a counter, or moves one, so that it gives next as its next number. It panics below 1.
func (f *Fake) SetCounter(name string, next int64) {
	if next < 1 {
		panic("snowflaked: SetCounter needs a number of 1 or more")
	}
	f.memory.mu.Lock()
	defer f.memory.mu.Unlock()
	f.memory.counters[name] = next - 1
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

	life *api.Lifetime

	mu        sync.Mutex
	rings     map[string]*placement.Table
	counters  map[string]int64 // the last number of each
	version   int64            // of the ring that was set last
	followers []follower
	err       error
}

type follower struct {
	ctx  context.Context
	name string
	swap func(*placement.Table)
}

func (m *memory) ID(ctx context.Context) (int64, error) {
	return single(m.Do(ctx, api.GetIDs("", 1)))
}

func (m *memory) Number(ctx context.Context, counter string) (int64, error) {
	return single(m.Do(ctx, api.GetCounterIDs("", counter, 1)))
}

func single(reply api.Reply, err error) (int64, error) {
	if err != nil {
		return 0, err
	}
	return reply.IDs[0], nil
}

func (m *memory) Do(ctx context.Context, call api.Call) (api.Reply, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.life.Err() != nil:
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

func (m *memory) Follow(ctx context.Context, name string, first api.RingCopy, swap func(*placement.Table)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.followers = append(m.followers, follower{ctx, name, swap})
	if table := m.rings[name]; table != nil && table.Digest != first.Table.Digest {
		swap(table)
	}
}

func (m *memory) Close() { m.life.End() }

func (m *memory) GetIds(_ context.Context, _ string, count int32) ([]int64, error) {
	least := defaultLayout.ticks(time.Now()) << defaultLayout.timeShift()
	if last := lastFakeID.Load(); last < least {
		lastFakeID.CompareAndSwap(last, least) // if this loses, another fake has just moved it
	}
	return endingAt(lastFakeID.Add(int64(count)), count), nil
}

func (m *memory) GetCounterIds(_ context.Context, _, counter string, count int32) ([]int64, error) {
	last, found := m.counters[counter]
	if !found {
		return nil, api.Errorf(ErrNotFound, "There is no counter %q. Give the fake one with SetCounter.", counter)
	}
	if last > math.MaxInt64-int64(count) {
		return nil, api.Errorf(ErrInvalidRequest, "Counter %q has too few numbers left.", counter)
	}
	m.counters[counter] += int64(count)
	return endingAt(m.counters[counter], count), nil
}

func endingAt(last int64, count int32) []int64 {
	ids := make([]int64, count)
	for i := range ids {
		ids[i] = last - int64(len(ids)-1-i)
	}
	return ids
}

func (m *memory) Lookup(_ context.Context, ring, key string) (string, error) {
	table, err := m.ring(ring)
	if err != nil {
		return "", err
	}
	return table.Owner(key), nil
}

func (m *memory) LookupMany(_ context.Context, ring string, keys []string) ([]string, error) {
	table, err := m.ring(ring)
	if err != nil {
		return nil, err
	}
	return table.Owners(keys), nil
}

func (m *memory) LookupReplicas(_ context.Context, ring, key string, count int32) ([]string, error) {
	table, err := m.ring(ring)
	if err != nil {
		return nil, err
	}
	return table.Replicas(key, int(count)), nil
}

func (m *memory) GetRingPoints(_ context.Context, ring, _ string) (*idl.RingPoints, error) {
	table, err := m.ring(ring)
	if err != nil {
		return nil, err
	}
	return fakePoints(table.Version, table.Nodes), nil
}

func (m *memory) ring(name string) (*placement.Table, error) {
	if table := m.rings[name]; table != nil {
		return table, nil
	}
	return nil, api.Errorf(ErrNotFound, "There is no ring %q. Give the fake one with SetRing.", name)
}

// fakePoints makes what a server would send for a ring, with points of its own.
func fakePoints(version int64, nodes []string) *idl.RingPoints {
	const pointsPerNode = 160
	keyHash := "md5"
	ring := &idl.RingPoints{Digest: fmt.Sprint(version), Version: &version, KeyHash: &keyHash}
	nodes = append([]string(nil), nodes...)
	sort.Strings(nodes)
	var entries []uint64 // a point, and then 16 bits for its owner
	for i, node := range nodes {
		if i > 0 && node == nodes[i-1] {
			continue
		}
		for j := 0; j < pointsPerNode; j++ {
			sum := sha256.Sum256(fmt.Append(nil, node, "#", j))
			entries = append(entries, uint64(binary.BigEndian.Uint32(sum[:]))<<16|uint64(len(ring.Nodes)))
		}
		ring.Nodes = append(ring.Nodes, &idl.RingNode{Name: node})
	}
	sort.Slice(entries, func(i, j int) bool { return entries[i] < entries[j] })
	for _, entry := range append(entries, math.MaxUint32<<16|entries[0]) {
		ring.Points = binary.BigEndian.AppendUint32(ring.Points, uint32(entry>>16))
		ring.Owners = binary.BigEndian.AppendUint16(ring.Owners, uint16(entry))
	}
	return ring
}
