package snowflaked_test

import (
	"context"
	"crypto/tls"
	"errors"
	"math"
	"reflect"
	"strings"
	"testing"
	"time"

	"snowflaked.invalid/snowflaked"
)

// The public surface. Programs rely on it, so lines here are only added.
var (
	_ func(snowflaked.Config) (*snowflaked.Client, error) = snowflaked.New
	_ interface {
		GetID(context.Context) (int64, error)
		GetIDs(context.Context, int) ([]int64, error)
		Lookup(context.Context, string, string) (string, error)
		LookupMany(context.Context, string, []string) ([]string, error)
		LookupReplicas(context.Context, string, string, int) ([]string, error)
		GetCounterID(context.Context, string) (int64, error)
		GetCounterIDs(context.Context, string, int) ([]int64, error)
		FollowRing(context.Context, string, func(*snowflaked.Ring)) (*snowflaked.Ring, error)
		Close() error
	} = (*snowflaked.Client)(nil)
	_ interface {
		Lookup(string) (string, error)
		LookupMany([]string) ([]string, error)
		LookupReplicas(string, int) ([]string, error)
		Nodes() []string
		Version() int64
		Close() error
	} = (*snowflaked.Ring)(nil)
	_ interface {
		SetRing(string, ...string)
		SetCounter(string, int64)
		FailWith(error)
	} = (*snowflaked.Fake)(nil)
	_ = snowflaked.Config{
		Servers: []string{}, Useragent: "", Timeout: time.Second, AttemptTimeout: time.Second, MaxConnections: 1,
		MaxConnectionAge: time.Second, Prefetch: 1, PrefetchMaxAge: time.Second, Ordered: true, FailFast: true,
		Discover: true, TLS: &tls.Config{}, OnAttempt: func(snowflaked.Attempt) {}, Logf: func(string, ...any) {},
	}
	_ = snowflaked.Attempt{Call: "", Server: "", Duration: time.Second, Err: nil}
	_ = snowflaked.Error{Kind: nil, Message: "", RetryAfter: time.Second, MaxCount: 1}
	_ = []error{
		snowflaked.ErrInvalidUserAgent, snowflaked.ErrInvalidSystemClock, snowflaked.ErrInvalidRequest,
		snowflaked.ErrUnavailable, snowflaked.ErrRateLimited, snowflaked.ErrNotFound,
		snowflaked.ErrDeadlineExceeded, snowflaked.ErrProtocol, snowflaked.ErrTLS, snowflaked.ErrUnsupportedCall,
		snowflaked.ErrServer, snowflaked.ErrClientClosed, snowflaked.ErrServerMismatch,
	}
)

var ctx = context.Background()

func second[T any](_ T, err error) error { return err }

func TestBadOptionsAreNamed(t *testing.T) {
	a := []string{"a"}
	for named, config := range map[string]snowflaked.Config{
		"Servers":          {},
		`"a:b"`:            {Servers: []string{"a:b"}},
		`"9lives"`:         {Servers: a, Useragent: "9lives"},
		"5*time.Second":    {Servers: a, Timeout: 5},
		"MaxConnectionAge": {Servers: a, MaxConnectionAge: -time.Second},
		"Prefetch":         {Servers: a, Prefetch: 10_001},
	} {
		var known *snowflaked.Error
		if _, err := snowflaked.New(config); !errors.As(err, &known) || !strings.Contains(known.Message, named) {
			t.Errorf("got %v, which does not name %s", err, named)
		}
	}
}

func TestBadArgumentsAreRefused(t *testing.T) {
	fake := snowflaked.NewFake()
	fake.SetRing("ring", "a")
	ring, _ := fake.FollowRing(ctx, "ring", nil)
	for i, err := range []error{
		second(fake.FollowRing(ctx, "\xff", nil)),
		second(ring.Lookup("\xed\xa0\x80")), // half of a surrogate pair
		second(ring.LookupMany([]string{"key", "\xff"})),
		second(ring.LookupReplicas("\xff", 1)),
		second(ring.LookupReplicas("key", 0)),
		second(fake.GetIDs(ctx, 0)),
		second(fake.GetCounterID(ctx, "\xff")),
		second(fake.GetCounterIDs(ctx, "orders", 0)),
		second(fake.GetIDs(ctx, 10_001)),
		second(fake.Lookup(ctx, "\xff", "key")),
		second(fake.LookupMany(ctx, "ring", []string{"key", "\xff"})),
		second(fake.LookupMany(ctx, "ring", make([]string, 10_001))),
		second(fake.LookupReplicas(ctx, "ring", "key", 0)),
		second(snowflaked.Decode(-1)),
		second(snowflaked.Layout{SequenceBits: 12}.Decode(1)),
		second(snowflaked.Layout{Epoch: time.Now(), WorkerBits: 40, SequenceBits: 9}.Decode(1)),
	} {
		if !errors.Is(err, snowflaked.ErrInvalidRequest) {
			t.Errorf("case %d: got %v", i, err)
		}
	}
}

func TestFinishedContextMakesNoAttempt(t *testing.T) {
	client, _ := snowflaked.New(snowflaked.Config{
		Servers:   []string{"127.0.0.1:1"},
		OnAttempt: func(attempt snowflaked.Attempt) { t.Errorf("attempted %+v", attempt) },
	})
	expired, cancel := context.WithTimeout(ctx, 0)
	defer cancel()
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	for _, client := range []*snowflaked.Client{client, snowflaked.NewFake().Client} {
		_, err := client.GetID(expired)
		if !errors.Is(err, snowflaked.ErrDeadlineExceeded) || !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("expired: got %v", err)
		}
		if _, err := client.GetID(cancelled); err != context.Canceled {
			t.Errorf("cancelled: got %v", err)
		}
		client.Close()
		if _, err := client.GetID(ctx); !errors.Is(err, snowflaked.ErrClientClosed) {
			t.Errorf("closed: got %v", err)
		}
	}
}

func TestDecode(t *testing.T) {
	layout := snowflaked.Layout{Epoch: time.UnixMilli(1000), DatacenterBits: 2, WorkerBits: 3, SequenceBits: 4}
	want := snowflaked.Parts{Time: time.UnixMilli(1005).UTC(), DatacenterID: 2, WorkerID: 5, Sequence: 9}
	if got, err := layout.Decode(0b101_10_101_1001); got != want || err != nil {
		t.Errorf("got %+v and %v", got, err)
	}
}

func TestBoundsAreCutToTheLayout(t *testing.T) {
	epoch, far := time.UnixMilli(1288834974657), time.Unix(1<<60, 0)
	for _, test := range []struct {
		from, to        time.Time
		least, greatest int64 // both 0 for an error
	}{
		{epoch.Add(time.Millisecond), epoch.Add(2900 * time.Microsecond), 1 << 22, 3<<22 - 1},
		{time.Time{}, far, 0, math.MaxInt64},
		{time.Time{}, epoch.Add(-1), 0, 0},
		{far, far, 0, 0},
		{epoch.Add(1), epoch, 0, 0},
	} {
		least, greatest, err := snowflaked.Bounds(test.from, test.to)
		if least != test.least || greatest != test.greatest || (err != nil) != (greatest == 0) {
			t.Errorf("%+v: got %d, %d and %v", test, least, greatest, err)
		}
	}
}

func TestFakeIDsRiseAcrossFakes(t *testing.T) {
	began := time.Now().Truncate(time.Millisecond)
	ids, _ := snowflaked.NewFake().GetIDs(ctx, 10_000)
	id, _ := snowflaked.NewFake().GetID(ctx)
	parts, _ := snowflaked.Decode(id)
	if id <= ids[9_999] || parts.Time.Before(began) || parts.Time.After(time.Now().Add(time.Second)) {
		t.Errorf("got %d, of %v, after %d", id, parts.Time, ids[9_999])
	}
}

func TestFakeCounters(t *testing.T) {
	fake := snowflaked.NewFake()
	if _, err := fake.GetCounterID(ctx, "orders"); !errors.Is(err, snowflaked.ErrNotFound) {
		t.Errorf("with no counter: got %v", err)
	}
	fake.SetCounter("orders", math.MaxInt64-2)
	first, _ := fake.GetCounterID(ctx, "orders")
	rest, _ := fake.GetCounterIDs(ctx, "orders", 2)
	if first != math.MaxInt64-2 || !reflect.DeepEqual(rest, []int64{first + 1, first + 2}) {
		t.Errorf("got %d and then %d", first, rest)
	}
	if _, err := fake.GetCounterID(ctx, "orders"); !errors.Is(err, snowflaked.ErrInvalidRequest) {
		t.Errorf("at the end: got %v", err)
	}
}

func TestFakeRings(t *testing.T) {
	fake := snowflaked.NewFake()
	if _, err := fake.LookupMany(ctx, "cache", nil); !errors.Is(err, snowflaked.ErrNotFound) {
		t.Errorf("with no ring: got %v", err)
	}
	fake.SetRing("cache", "a", "b", "c", "a")
	replicas, _ := fake.LookupReplicas(ctx, "cache", "key", 9)
	owner, _ := fake.Lookup(ctx, "cache", "key")
	owners, _ := fake.LookupMany(ctx, "cache", []string{"key", "key"})
	if len(replicas) != 3 || replicas[0] != owner || !reflect.DeepEqual(owners, []string{owner, owner}) {
		t.Errorf("got the replicas %v, the owner %v and the owners %v", replicas, owner, owners)
	}
}

func TestFollowedRingAgreesWithItsClientUntilClosed(t *testing.T) {
	fake := snowflaked.NewFake()
	fake.SetRing("cache", "old")
	ring, _ := fake.FollowRing(ctx, "cache", nil)
	closed, _ := fake.FollowRing(ctx, "cache", nil)
	closed.Close()
	fake.SetRing("cache", "c", "a", "b")
	keys := strings.Split("abcdefghijklmnopqrstuvwxyz", "")
	want, _ := fake.LookupMany(ctx, "cache", keys)
	fake.SetRing("cache")

	ring.Nodes()[0] = "a copy"
	if got, _ := ring.LookupMany(keys); !reflect.DeepEqual(got, want) {
		t.Errorf("got the owners %v, want %v", got, want)
	}
	if nodes := strings.Join(ring.Nodes(), ""); nodes != "abc" || ring.Version() != 2 {
		t.Errorf("got the nodes %s at version %d", nodes, ring.Version())
	}
	if allocations := testing.AllocsPerRun(100, func() { ring.Lookup("key") }); allocations > 0 {
		t.Errorf("a lookup makes %v allocations", allocations)
	}
	first := second(closed.Lookup("key"))
	fake.Close()
	for _, err := range []error{first, second(ring.Lookup("key"))} {
		if !errors.Is(err, snowflaked.ErrClientClosed) {
			t.Errorf("closed: got %v", err)
		}
	}
}

func TestListenerMayPanicBlockAndClose(t *testing.T) {
	fake := snowflaked.NewFake()
	fake.SetRing("cache", "a")
	calls, resume := make(chan string), make(chan struct{})
	ring, _ := fake.FollowRing(ctx, "cache", func(ring *snowflaked.Ring) {
		node := ring.Nodes()[0]
		if node == "b" {
			calls <- node
			<-resume
			panic("on purpose")
		}
		fake.Close()
		calls <- node
	})
	fake.SetRing("cache", "b")
	<-calls
	fake.SetRing("cache", "c")
	fake.SetRing("cache", "d")
	if node, err := ring.Lookup("key"); node != "d" {
		t.Errorf("while the listener blocks: got %q and %v", node, err)
	}
	close(resume)
	if node := <-calls; node != "d" {
		t.Errorf("the listener saw %s", node)
	}
}
