package failover

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
	"snowflaked.invalid/snowflaked/internal/idl"
)

const (
	recheckEvery = time.Second
	reachTries   = 4 // new connections with which to find one server behind a balancer
)

// A Peer is what is known about the other end of a connection. The zero value is nothing.
type Peer struct {
	cleared [api.Numbers + 1]*identity // by what a call takes
}

// An identity is what a server said about itself, and the address through which it did.
//
// A connection gives IDs only while its identity is cleared and not forgotten. An identity is cleared once
// each that clashes with it is forgotten. So two servers that clash never give IDs at the same time, even if
// one of them cannot be reached for the second question.
type identity struct {
	via       *server
	info      *idl.ServerInfo // nil for a 2010 server, which cannot say
	forgotten atomic.Bool
}

// identities finds servers that would repeat each other's IDs or, in a second instance, their counters' numbers.
type identities struct {
	caller *Caller
	takes  api.Takes
	clash  func(a, b *idl.ServerInfo) error // says why two servers must not be used together, or returns nil

	mu       sync.Mutex
	known    []*identity // oldest first
	mismatch atomic.Pointer[mismatch]
}

// A mismatch is a confirmed clash.
type mismatch struct {
	pair      [2]*identity
	err       error
	recheckAt time.Time
}

func clashForIDs(a, b *idl.ServerInfo) error {
	if *a.Layout != *b.Layout {
		return api.Errorf(api.ErrServerMismatch,
			"The servers %q and %q differ in layout (%s, and %s), so their IDs can collide."+
				" Give them one layout, or stop using one of them.", a.Address, b.Address, layout(a), layout(b))
	}
	if a.Ready && b.Ready && a.Address != b.Address && a.IsSetWorkerID() && sameSlot(a, b) {
		return api.Errorf(api.ErrServerMismatch,
			"The servers %q and %q both hold the slot %d-%d (datacenter and worker), so they can issue the same ID."+
				" Give each its own --worker-id, or join them in one cluster with --zookeeper.",
			a.Address, b.Address, a.DatacenterID, a.GetWorkerID())
	}
	return nil
}

func clashForCounters(a, b *idl.ServerInfo) error {
	if a.Address == b.Address || a.GetClusterID() != "" && a.GetClusterID() == b.GetClusterID() {
		return nil
	}
	return api.Errorf(api.ErrServerMismatch,
		"The servers %q and %q are not in one cluster, so their counters can give the same number."+
			" Join them in one cluster with --zookeeper, or use only one of them for counters.", a.Address, b.Address)
}

func unchanged(a, b *idl.ServerInfo) bool {
	return *a.Layout == *b.Layout && a.Ready == b.Ready && sameSlot(a, b) && a.GetClusterID() == b.GetClusterID()
}

func sameSlot(a, b *idl.ServerInfo) bool {
	return a.DatacenterID == b.DatacenterID && a.IsSetWorkerID() == b.IsSetWorkerID() &&
		a.GetWorkerID() == b.GetWorkerID()
}

func layout(info *idl.ServerInfo) string {
	l := info.Layout
	return fmt.Sprintf("epoch %d with %d/%d/%d bits", l.EpochMs, l.DatacenterBits, l.WorkerBits, l.SequenceBits)
}

// add records an answer to describe, and returns the earlier ones that clash with it.
func (ids *identities) add(via *server, info *idl.ServerInfo) (added *identity, rivals []*identity) {
	ids.mu.Lock()
	defer ids.mu.Unlock()
	var kept []*identity
	for i, id := range ids.known {
		switch same := id.via == via && id.info.Address == info.Address; {
		case id.forgotten.Load():
			continue
		case same && unchanged(id.info, info):
			added = id
		case same || len(ids.known)-i >= maxServers:
			id.forgotten.Store(true)
			continue
		case ids.clash(id.info, info) != nil:
			rivals = append(rivals, id)
		}
		kept = append(kept, id)
	}
	if added == nil {
		added = &identity{via: via, info: info}
		kept = append(kept, added)
	}
	ids.known = kept
	return added, rivals
}

// clear returns nil if the connection may give IDs or numbers. With gave, it has just replied with some.
func (ids *identities) clear(ctx context.Context, srv *server, conn Conn, until time.Time, gave bool) error {
	if m := ids.mismatch.Load(); m != nil {
		return m.err
	}
	cleared := &conn.Peer().cleared[ids.takes]
	if id := *cleared; id != nil && !id.forgotten.Load() {
		return nil
	}
	reply, err := conn.Call(ctx, until, api.Describe)
	if api.KindOf(err) == api.ErrUnsupportedCall {
		*cleared = &identity{via: srv}
		return nil
	}
	if err != nil {
		return err
	}
	mayBeJoining := !reply.Info.Ready && !reply.Info.IsSetClusterID()
	if ids.takes == api.Numbers && mayBeJoining && !gave {
		return nil // a new server has no cluster yet, but gives no numbers either
	}
	id, rivals := ids.add(srv, reply.Info)
	for _, rival := range rivals {
		rival := rival
		if err := ids.caller.detached(ctx, until, func() error { return ids.confirm(rival, id) }); err != nil {
			return err
		}
	}
	if id.info.Ready || ids.takes == api.Numbers && !mayBeJoining { // or else it is asked again
		*cleared = id
	}
	return nil
}

// confirm returns the mismatch if the earlier server still clashes with the later one, or else forgets it.
func (ids *identities) confirm(earlier, later *identity) error {
	info := ids.caller.askAgain(earlier)
	if info == nil || ids.clash(info, later.info) == nil {
		earlier.forgotten.Store(true)
		return nil
	}
	m := &mismatch{[2]*identity{earlier, later}, ids.clash(info, later.info), time.Now().Add(recheckEvery)}
	if ids.mismatch.CompareAndSwap(nil, m) {
		ids.caller.settings.Logf("snowflaked: %v", m.err)
	}
	return m.err
}

// recheckMismatch returns the error of a mismatch that still holds. Once a second, one call asks both servers.
func (ids *identities) recheckMismatch(ctx context.Context, now time.Time, b budget) error {
	m := ids.mismatch.Load()
	if m == nil {
		return nil
	}
	next := &mismatch{m.pair, m.err, now.Add(recheckEvery)}
	if now.Before(m.recheckAt) || !ids.mismatch.CompareAndSwap(m, next) {
		return m.err
	}
	if ids.caller.detached(ctx, b.deadline, func() error { return ids.recheck(next) }) != nil {
		return m.err
	}
	return nil
}

func (ids *identities) recheck(m *mismatch) error {
	infos := [2]*idl.ServerInfo{ids.caller.askAgain(m.pair[0]), ids.caller.askAgain(m.pair[1])}
	if infos[0] != nil && infos[1] != nil && ids.clash(infos[0], infos[1]) != nil {
		return m.err
	}
	for i, id := range m.pair {
		id.forgotten.Store(true)
		if infos[i] != nil {
			ids.add(id.via, infos[i])
		}
	}
	ids.mismatch.Store(nil)
	return nil
}

// askAgain returns what a server says now, or nil if it cannot be reached. It takes half of an attempt, so
// that a frozen server leaves time for the call.
func (c *Caller) askAgain(id *identity) *idl.ServerInfo {
	allowed := c.settings.AttemptTimeout
	if allowed == 0 {
		allowed = c.settings.Timeout / 5
	}
	until := time.Now().Add(allowed / 2)
	for i := 0; i < reachTries; i++ {
		reply, err := id.via.pool.CallOnce(c.life, until, api.Describe)
		if err != nil {
			break
		}
		if reply.Info.Address == id.info.Address {
			return reply.Info
		}
	}
	return nil
}

// detached waits for a check that goes on if its caller leaves. Otherwise a caller with a short deadline would
// take a server that clashes for one that is gone.
func (c *Caller) detached(ctx context.Context, until time.Time, check func() error) error {
	result := make(chan error, 1)
	c.life.Go(func() { result <- check() })
	ctx, cancel := context.WithDeadline(ctx, until)
	defer cancel()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
	case <-c.life.Done():
	}
	return api.TimedOut
}
