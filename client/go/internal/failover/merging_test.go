package failover

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
)

// busy returns a client with one place for requests, held by a call that is stuck until the gate opens.
func busy(t *testing.T) (c *Caller, w *world, gate chan struct{}) {
	c, w = start(t, Settings{Servers: []string{"a"}})
	c.ids.free = 1
	mustID(t, c)
	gate = w.freeze("a")
	async(context.Background(), c)
	w.awaitStuck(t, "a", 1)
	return c, w, gate
}

func TestMergedBatchShrinksAndServesOldestFirst(t *testing.T) {
	c, w, gate := busy(t)
	w.change("a", func(n *node) { n.maxCount = 2 })
	var calls []<-chan result
	for i := 0; i < 5; i++ {
		calls = append(calls, enqueue(context.Background(), t, c))
	}
	close(gate)
	for i, call := range calls {
		if got := <-call; got != (result{id: int64(3 + i)}) {
			t.Errorf("caller %d got %v", i, got)
		}
	}
	if got, want := w.requests(), "a 1, a 1, a 5, a 2, a 2, a 1"; got != want {
		t.Errorf("sent %s, want %s", got, want)
	}
}

func TestMergedRequestLastsUntilItsLastCallerLeaves(t *testing.T) {
	for _, lastLeaves := range []bool{false, true} {
		c, w, gate := busy(t)
		first, cancelFirst := context.WithCancel(context.Background())
		last, cancelLast := context.WithCancel(context.Background())
		defer cancelLast()
		firstDone, lastDone := enqueue(first, t, c), enqueue(last, t, c)
		gate <- struct{}{}
		eventually(t, "the first reply", func() bool { return w.requests() == "a 1, a 1" })
		w.awaitStuck(t, "a", 1)

		cancelFirst()
		if got := <-firstDone; got.err != context.Canceled {
			t.Fatalf("the cancelled caller got %v", got)
		}
		if lastLeaves {
			cancelLast()
			w.awaitStuck(t, "a", 0)
			continue
		}
		close(gate)
		if got := <-lastDone; got.err != nil {
			t.Fatalf("the other caller got %v", got)
		}
	}
}

func TestQueuedCallerKeepsItsDeadlineAndLearnsWhy(t *testing.T) {
	c, _, gate := busy(t)
	defer close(gate)
	ctx, cancel := context.WithTimeout(context.Background(), 200*time.Millisecond)
	defer cancel()
	_, err := c.ID(ctx)
	wantKind(t, err, api.ErrDeadlineExceeded)
	if !strings.Contains(err.Error(), "a: timed out") {
		t.Errorf("%v does not name the server", err)
	}
}

func TestCloseFailsQueuedCallers(t *testing.T) {
	c, _, gate := busy(t)
	defer close(gate)
	queued := enqueue(context.Background(), t, c)
	c.Close()
	wantKind(t, (<-queued).err, api.ErrClientClosed)
}

func TestPanicInHookDoesNotUseUpRequests(t *testing.T) {
	panics := maxRequests
	c, _ := start(t, Settings{Servers: []string{"a"}, Timeout: 5 * time.Second,
		OnAttempt: func(string, string, time.Duration, error) {
			if panics--; panics >= 0 {
				panic("as an HTTP handler may")
			}
		}})
	for i := 0; i < maxRequests; i++ {
		func() {
			defer func() { _ = recover() }()
			c.ID(context.Background())
		}()
	}
	mustID(t, c)
}

func TestOrderedIDsRiseWithPrefetchAndBatches(t *testing.T) {
	c, _ := start(t, Settings{Servers: []string{"a"}, Ordered: true, Prefetch: 50})
	mustID(t, c)
	var highest atomic.Int64
	var seen sync.Map
	var callers sync.WaitGroup
	for i := 0; i < 8; i++ {
		callers.Add(1)
		go func(i int) {
			defer callers.Done()
			for j := 0; j < 200; j++ {
				var id int64
				var err error
				floor := highest.Load()
				if (i+j)%10 == 0 {
					var reply api.Reply
					if reply, err = c.Do(context.Background(), api.GetIDs("", 1)); err == nil {
						id = reply.IDs[0]
					}
				} else {
					id, err = c.ID(context.Background())
				}
				if _, repeated := seen.LoadOrStore(id, true); repeated || id <= floor || err != nil {
					t.Errorf("got %d after %d (repeated: %v, error: %v)", id, floor, repeated, err)
					return
				}
				highest.Store(id)
			}
		}(i)
	}
	callers.Wait()
}

func TestStaleStockIsDropped(t *testing.T) {
	s := newStock(10, time.Minute)
	s.fill([]int64{1, 2, 3}, time.Now())
	if id, _ := s.take(1); id != 2 {
		t.Errorf("got %d above the floor 1", id)
	}
	s.fill([]int64{4}, time.Now().Add(-time.Minute))
	if id, ok := s.take(0); ok {
		t.Errorf("got the stale ID %d", id)
	}
}
