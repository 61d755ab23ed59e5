package failover

import (
	"context"
	"testing"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
	"snowflaked.invalid/snowflaked/internal/placement"
)

const ms = time.Millisecond

func TestAttemptTime(t *testing.T) {
	now := time.Now()
	for _, test := range []struct {
		addresses               int
		option, total, left, is time.Duration
	}{
		{3, 0, 5000 * ms, 5000 * ms, 1000 * ms},
		{1, 0, 5000 * ms, 5000 * ms, 2500 * ms},
		{1, 0, 5000 * ms, 1200 * ms, 1000 * ms},
		{3, 0, 500 * ms, 500 * ms, 250 * ms},
		{3, 0, 20 * ms, 20 * ms, 100 * ms},
		{3, 400 * ms, 500 * ms, 500 * ms, 400 * ms},
	} {
		c := Caller{settings: Settings{Timeout: 5 * time.Second, AttemptTimeout: test.option}}
		if got := c.attemptTime(budget{now.Add(test.left), test.total}, test.addresses, now); got != test.is {
			t.Errorf("%+v: got %v", test, got)
		}
	}
}

func TestHowLongAServerIsAvoided(t *testing.T) {
	for _, test := range []struct {
		err           error
		took, avoided time.Duration
	}{
		{api.TimedOut, 5 * ms, 0},
		{api.TimedOut, 50 * ms, avoidFirst},
		{api.TimedOut, 150 * ms, avoidSilentFirst},
		{refused, 0, avoidFirst},
		{api.Errorf(api.ErrUnavailable, ""), 0, avoidFirst},
		{api.Errorf(api.ErrRateLimited, ""), 0, 0},
		{api.Errorf(api.ErrUnsupportedCall, ""), 0, 0},
	} {
		c, _ := start(t, Settings{Servers: []string{"a"}})
		srv, began := c.servers.all[0], time.Now()
		for i := 0; i < 3; i++ { // attempts that fail together count once
			c.record(context.Background(), srv, api.Call{}, began, began.Add(test.took), time.Second, test.err)
		}
		if srv.avoidFor != test.avoided {
			t.Errorf("%+v: avoided for %v", test, srv.avoidFor)
		}
	}
}

func TestOneCallProbesAnAvoidedServer(t *testing.T) {
	c, _ := start(t, Settings{Servers: []string{"a", "b"}})
	s, now := c.servers, time.Now()
	chosen := func(at time.Time) (addresses string) {
		for i := 0; i < 4; i++ {
			addresses += s.choose(s.all, at, false).address
		}
		return addresses
	}
	s.finish(s.choose(s.all, now, false), now, now, failed, refused)
	if got := chosen(now) + " " + chosen(now.Add(avoidFirst)); got != "bbbb abbb" {
		t.Errorf("chose %s", got)
	}
}

func TestRefusalIsWaitedOutOnlyIfItEndsInTime(t *testing.T) {
	now, all := time.Now(), []*server{{}}
	for wait, goesOn := range map[time.Duration]bool{time.Second: true, time.Hour: false} {
		f := failures{deadline: now.Add(time.Minute), waits: true}
		for i := 1; i <= quickRefusals; i++ {
			f.add(all[0], &api.Error{Kind: api.ErrUnavailable, RetryAfter: wait}, now, false)
			if _, next := f.due(all, now); next.IsZero() == (goesOn || i < quickRefusals) {
				t.Errorf("after %d refusals for %v, the next attempt is at %v", i, wait, next)
			}
		}
	}
}

func TestFailFastAsksEveryServerBeforeItGivesUp(t *testing.T) {
	c, w := start(t, Settings{Servers: []string{"a", "b"}, FailFast: true})
	w.nodes["a"].err = refused
	mustID(t, c)
	w.nodes["a"].err, w.nodes["b"].err = nil, refused
	mustID(t, c) // from a, which is still being avoided

	w.nodes["a"].err = refused
	_, err := c.ID(context.Background())
	wantKind(t, err, api.ErrUnavailable)
	w.nodes["b"].err = nil
	eventually(t, "a probe of b", func() bool {
		_, err := c.ID(context.Background())
		return err == nil
	})
}

func TestReplacedServerIsNoMismatchUnlessItComesBack(t *testing.T) {
	c, w := start(t, Settings{Servers: []string{"a", "b"}})
	mustID(t, c)
	w.nodes["a"].err, w.nodes["b"].worker = refused, 0
	mustID(t, c)
	w.nodes["a"].err = nil
	_, err := c.ID(context.Background()) // on the connection that a had before
	wantKind(t, err, api.ErrServerMismatch)
}

func TestServerThatBecomesReadyAfterDescribeIsChecked(t *testing.T) {
	c, w := start(t, Settings{Servers: []string{"a", "b"}})
	w.nodes["b"].worker, w.nodes["b"].unready = 0, 1
	mustID(t, c)
	_, err := c.ID(context.Background())
	wantKind(t, err, api.ErrServerMismatch)
}

func TestLateReplyOfAReplacedServerIsChecked(t *testing.T) {
	c, w := start(t, Settings{Servers: []string{"a", "b"}})
	a, b := w.nodes["a"], w.nodes["b"]
	b.worker, b.lastID = a.worker, a.lastID
	var fromB int64
	a.replying = func() {
		a.err = refused
		fromB = mustID(t, c)
		a.err = nil
	}
	if id, err := c.ID(context.Background()); api.KindOf(err) != api.ErrServerMismatch {
		t.Errorf("got %d and %v, and another caller got %d", id, err, fromB)
	}
}

func TestServerWithNoClusterYetClashesOnlyIfItGivesNumbers(t *testing.T) {
	for counter, want := range map[string]error{"orders": nil, "served while not ready": api.ErrServerMismatch} {
		c, w := start(t, Settings{Servers: []string{"a", "b"}})
		cluster := "one"
		w.nodes["a"].cluster, w.nodes["b"].unready = &cluster, 100
		c.Number(context.Background(), counter)
		_, err := c.Number(context.Background(), counter)
		wantKind(t, err, want)
		if len(c.counters.byName) > 0 {
			t.Errorf("kept %v with no call in progress", c.counters.byName)
		}
	}
}

func TestShortContextDoesNotHideAMismatch(t *testing.T) {
	c, w := start(t, Settings{Servers: []string{"a", "b"}})
	w.nodes["a"].slowDial, w.nodes["b"].worker = 4*time.Second, 0
	mustID(t, c)
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	_, err := c.ID(ctx)
	wantKind(t, err, api.ErrServerMismatch)

	c.identities[api.IDs].mismatch.Load().recheckAt = time.Now()
	_, err = c.ID(ctx)
	wantKind(t, err, api.ErrServerMismatch)
}

func TestOlderCopyOfARingIsTakenOnlyOnceNoServerConfirms(t *testing.T) {
	began := time.Now()
	ring := held{api.RingCopy{Table: &placement.Table{Digest: "a"}, ChangedMs: 1}, began}
	for _, step := range []struct {
		at        time.Duration
		digest    string
		changedMs int64
		taken     bool
	}{
		{1000 * ms, "a", 3, false}, // it was changed to b and back between two polls
		{2000 * ms, "a", 1, false},
		{6999 * ms, "b", 2, false},
		{7000 * ms, "b", 2, true},
		{7001 * ms, "a", 1, false},
		{7002 * ms, "c", 2, true},
	} {
		seen := api.RingCopy{Table: &placement.Table{Digest: step.digest}, ChangedMs: step.changedMs}
		if ring.update(seen, began.Add(step.at)) != step.taken {
			t.Fatalf("%+v went the other way", step)
		}
	}
}
