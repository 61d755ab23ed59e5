package failover

import (
	"container/list"
	"context"
	"sync"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
)

const (
	maxRequests      = 4           // in flight for one merger
	rememberMaxCount = time.Minute // a quota can be raised
)

// A merger gives out single values from one source of batches.
//
// A caller that finds a request free makes it on its own goroutine. The others queue. When a request ends,
// its place passes to a goroutine that sends one request for the whole queue. That request has a context of
// its own, so one caller's deadline or cancellation does not fail the others.
type merger struct {
	caller  *Caller
	order   *order
	request func(count int) api.Call

	mu         sync.Mutex
	free       int       // how many more requests may be in flight
	queue      list.List // of *waiter, oldest first
	stock      stock
	maxCount   int // the largest batch that a server allowed, at maxCountAt
	maxCountAt time.Time
}

// A waiter is a queued caller. The merger's mutex guards it.
type waiter struct {
	budget  budget
	done    chan struct{}
	id      int64
	err     error
	settled bool          // it has its result, or has left
	place   *list.Element // nil once it is in a batch
	batch   *batch
}

// A batch is the waiters of one request.
type batch struct {
	waiters []*waiter
	waiting int
	cancel  context.CancelFunc
}

func newMerger(caller *Caller, stock stock, order *order, request func(count int) api.Call) *merger {
	m := &merger{caller: caller, order: order, request: request, free: maxRequests, stock: stock}
	if stock.size > 1 {
		m.free = 1 // a second refill would waste the first
	}
	return m
}

func (m *merger) get(ctx context.Context, b budget) (int64, error) {
	m.mu.Lock()
	if id, ok := m.stock.take(m.order.floor()); ok {
		m.order.returned(id)
		m.mu.Unlock()
		return id, nil
	}
	if m.free > 0 {
		m.free--
		m.mu.Unlock()
		return m.getAlone(ctx, b)
	}
	if err := m.caller.failFast(time.Now(), false); err != nil {
		m.mu.Unlock()
		return 0, err
	}
	w := &waiter{budget: b, done: make(chan struct{})}
	w.place = m.queue.PushBack(w)
	m.mu.Unlock()
	return m.wait(ctx, w)
}

func (m *merger) getAlone(ctx context.Context, b budget) (int64, error) {
	defer m.passOn() // also if a hook panics
	ids, askedAt, err := m.fetch(ctx, b, 1)
	if err != nil {
		return 0, err
	}
	m.order.returned(ids[0])
	if len(ids) > 1 {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.restock(ids[1:], askedAt)
	}
	return ids[0], nil
}

// passOn gives the place of a request that has ended to the queue.
func (m *merger) passOn() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.queue.Len() == 0 {
		m.free++
		return
	}
	m.caller.life.Go(func() {
		for m.serveQueue() {
		}
	})
}

func (m *merger) wait(ctx context.Context, w *waiter) (int64, error) {
	timer := time.NewTimer(time.Until(w.budget.deadline))
	defer timer.Stop()
	select {
	case <-w.done:
		return w.id, w.err
	case <-timer.C:
	case <-ctx.Done():
	case <-m.caller.life.Done():
	}
	err := m.caller.interrupted(ctx)
	if err == nil {
		err = m.caller.servers.troubles().conclude(w.budget.total)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.settle(w, 0, err)
	return w.id, w.err
}

// serveQueue makes one request for the oldest waiters. If there are none, it frees its place and returns false.
func (m *merger) serveQueue() bool {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	b, longest := m.nextBatch(cancel)
	if b == nil {
		return false
	}
	ids, askedAt, err := m.fetch(ctx, longest, len(b.waiters))

	m.mu.Lock()
	defer m.mu.Unlock()
	oldest := m.queue.Front()
	for _, w := range b.waiters {
		switch {
		case w.settled:
		case err != nil:
			m.settle(w, 0, err)
		case len(ids) > 0:
			m.settle(w, ids[0], nil)
			ids = ids[1:]
		case oldest == nil: // the batch shrank, so the rest go back to the head of the queue
			w.batch, w.place = nil, m.queue.PushBack(w)
		default:
			w.batch, w.place = nil, m.queue.InsertBefore(w, oldest)
		}
	}
	m.restock(ids, askedAt)
	return true
}

// nextBatch takes waiters from the queue. Their request lasts for as long as any of them waits.
func (m *merger) nextBatch(cancel context.CancelFunc) (b *batch, longest budget) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.queue.Len() == 0 {
		m.free++
		return nil, longest
	}
	b = &batch{waiting: clamp(m.queue.Len(), 1, m.limit()), cancel: cancel}
	b.waiters = make([]*waiter, b.waiting)
	for i := range b.waiters {
		w := m.queue.Remove(m.queue.Front()).(*waiter)
		b.waiters[i], w.batch, w.place = w, b, nil
		if w.budget.deadline.After(longest.deadline) {
			longest = w.budget
		}
	}
	return b, longest
}

// settle gives a waiter its result, unless it has one. The mutex must be held.
func (m *merger) settle(w *waiter, id int64, err error) {
	if w.settled {
		return
	}
	m.order.returned(id)
	w.settled, w.id, w.err = true, id, err
	close(w.done)
	if w.place != nil {
		m.queue.Remove(w.place)
	} else if w.batch.waiting--; w.batch.waiting == 0 {
		w.batch.cancel()
	}
}

// restock keeps spare IDs if the client prefetches, and serves the queue from them. The mutex must be held.
func (m *merger) restock(ids []int64, askedAt time.Time) {
	m.stock.fill(ids, askedAt)
	for m.queue.Len() > 0 {
		id, ok := m.stock.take(m.order.floor())
		if !ok {
			return
		}
		m.settle(m.queue.Front().Value.(*waiter), id, nil)
	}
}

// limit is the largest batch to ask for. The mutex must be held.
func (m *merger) limit() int {
	if m.maxCount > 0 && time.Since(m.maxCountAt) < rememberMaxCount {
		return m.maxCount
	}
	return api.MaxBatch
}

// fetch gets at least one ID, and as many as the callers and the stock want if a server gives that many.
func (m *merger) fetch(ctx context.Context, b budget, callers int) (ids []int64, askedAt time.Time, err error) {
	m.mu.Lock()
	count := clamp(clamp(callers, m.stock.size, api.MaxBatch), 1, m.limit())
	m.mu.Unlock()
	for {
		askedAt = time.Now()
		reply, err := m.caller.run(ctx, b, m.request(count), false)
		refused, _ := err.(*api.Error)
		switch {
		case refused == nil || count == 1:
			return reply.IDs, askedAt, err
		case refused.Kind == api.ErrRateLimited: // the batch was our idea, and a smaller one may fit
			count = clamp(count/10, 1, count)
		case refused.Kind == api.ErrInvalidRequest && 0 < refused.MaxCount && refused.MaxCount < count:
			count = m.learnLimit(refused.MaxCount)
		case refused.Kind == api.ErrUnsupportedCall: // a 2010 server
			count = m.learnLimit(1)
		default:
			return nil, askedAt, err
		}
	}
}

func (m *merger) learnLimit(count int) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.maxCount, m.maxCountAt = count, time.Now()
	return count
}
