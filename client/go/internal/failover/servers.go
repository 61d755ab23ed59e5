package failover

import (
	"sync"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
)

// How long later calls avoid a server: the first time, and at most. It doubles in between.
const (
	avoidFirst, avoidMost             = 100 * time.Millisecond, 2 * time.Second
	avoidSilentFirst, avoidSilentMost = 15 * time.Second, time.Minute // asking again costs a whole attempt
)

// probeEvery is how often a client that fails fast lets one call through.
const probeEvery = 500 * time.Millisecond

// A server is one address, which may be a balancer's. The mutex of servers guards the fields that change.
type server struct {
	address string
	pool    Pool

	reserve    bool // a seed that discovery does not list
	inFlight   int
	askedAt    time.Time
	failedAt   time.Time
	lastError  error // nil while it is healthy
	avoidFor   time.Duration
	avoidUntil time.Time
}

// servers is the list of addresses, their health, and the choice among them.
type servers struct {
	transport Transport
	seeds     []string

	mu      sync.Mutex
	all     []*server // replaced, never changed
	turn    int
	current *server   // where an ordered client stays
	outage  bool      // with FailFast: no address answers
	probeAt time.Time // when a call may next be let through in an outage
}

func newServers(transport Transport, seeds []string) *servers {
	s := &servers{transport: transport, seeds: seeds, turn: int(api.Random() * (1 << 20))}
	s.replace(seeds)
	return s
}

func (s *servers) list() []*server {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.all
}

// replace sets the list, with the other seeds in reserve. A server that stays keeps its record.
func (s *servers) replace(listed []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := map[string]*server{}
	for _, srv := range s.all {
		old[srv.address] = srv
	}
	s.all = nil
	added := map[string]bool{}
	for i, address := range append(listed[:len(listed):len(listed)], s.seeds...) {
		if added[address] {
			continue
		}
		added[address] = true
		srv := old[address]
		if srv == nil {
			srv = &server{address: address, pool: s.transport.NewPool(address)}
			s.outage = false
		}
		srv.reserve = i >= len(listed)
		s.all = append(s.all, srv)
	}
	for address, srv := range old {
		if !added[address] {
			srv.pool.Retire()
		}
	}
}

// choose picks a server for an attempt, which must end with finish. With stay, it keeps to one server for as
// long as no other is healthier.
func (s *servers) choose(among []*server, now time.Time, stay bool) *server {
	s.mu.Lock()
	defer s.mu.Unlock()
	var best *server
	var bestAt int
	for i := range among {
		at := (s.turn + i) % len(among)
		if best == nil || s.better(among[at], best, now, stay) {
			best, bestAt = among[at], at
		}
	}
	if len(among) == len(s.all) {
		s.turn = bestAt + 1
	}
	if stay {
		s.current = best
	}
	if best.lastError != nil && !best.avoided(now) {
		best.avoid(now) // one call finds out whether it is back, while the others keep away
	}
	best.inFlight++
	best.askedAt = now
	return best
}

func (s *servers) better(a, b *server, now time.Time, stay bool) bool {
	switch {
	case s.outage:
		return a.askedAt.Before(b.askedAt)
	case a.avoided(now) || b.avoided(now):
		return a.avoidUntil.Before(b.avoidUntil)
	case a.reserve != b.reserve:
		return b.reserve
	case stay && (a == s.current || b == s.current):
		return a == s.current
	}
	return a.inFlight < b.inFlight
}

// A verdict is what an attempt showed about its server.
type verdict int

const (
	unknown verdict = iota
	answered
	failed
	silent
)

// finish records the end of an attempt.
func (s *servers) finish(srv *server, began, now time.Time, v verdict, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	srv.inFlight--
	if v == answered || api.IsRefusal(err) {
		s.outage = false
	}
	switch v {
	case answered:
		srv.lastError, srv.avoidFor, srv.avoidUntil = nil, 0, time.Time{}
	case failed, silent:
		first, most := avoidFirst, avoidMost
		if v == silent {
			first, most = avoidSilentFirst, avoidSilentMost
		}
		if began.After(srv.failedAt) { // attempts that fail together count once
			srv.avoidFor *= 2
		}
		srv.avoidFor = clamp(srv.avoidFor, first, most)
		srv.lastError, srv.failedAt = err, now
		srv.avoid(now)
	}
}

// beginOutage makes calls fail fast, until a server answers.
func (s *servers) beginOutage(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, srv := range s.all {
		if srv.lastError == nil {
			return // it has answered another call since
		}
	}
	if !s.outage {
		s.outage, s.probeAt = true, now.Add(probeEvery)
	}
}

// blocked reports whether a call must fail fast. With mayProbe, it lets one through now and then.
func (s *servers) blocked(now time.Time, mayProbe bool) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.outage && mayProbe && !now.Before(s.probeAt) {
		s.probeAt = now.Add(probeEvery)
		return false
	}
	return s.outage
}

// troubles is what other calls have seen, for the error of a call that made no attempt of its own.
func (s *servers) troubles() (seen report) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, srv := range s.all {
		if srv.lastError != nil {
			seen = append(seen, failure{server: srv, err: srv.lastError})
		} else if srv.inFlight > 0 {
			seen = append(seen, failure{server: srv, err: api.TimedOut})
		}
	}
	return seen
}

func (srv *server) avoided(now time.Time) bool { return now.Before(srv.avoidUntil) }

func (srv *server) avoid(now time.Time) { srv.avoidUntil = now.Add(api.Jitter(srv.avoidFor, 0.25)) }

func clamp[T ~int | ~int64](value, least, most T) T {
	if value < least {
		return least
	}
	if value > most {
		return most
	}
	return value
}
