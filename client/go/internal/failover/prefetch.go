package failover

import (
	"sort"
	"time"
)

// A stock holds prefetched IDs, in rising order. Its merger's mutex guards it.
type stock struct {
	size    int // the least that a request takes; 1 without prefetch
	maxAge  time.Duration
	ids     []int64
	staleAt time.Time
}

func newStock(size int, maxAge time.Duration) stock {
	if size < 1 {
		size = 1
	}
	return stock{size: size, maxAge: maxAge}
}

// fill replaces the stock. None of the IDs is older than askedAt.
func (s *stock) fill(ids []int64, askedAt time.Time) {
	if s.size > 1 {
		s.ids, s.staleAt = ids, askedAt.Add(s.maxAge)
	}
}

// take returns a fresh ID above the floor, if there is one.
func (s *stock) take(floor int64) (id int64, ok bool) {
	if len(s.ids) > 0 && s.ids[0] <= floor {
		s.ids = s.ids[sort.Search(len(s.ids), func(i int) bool { return s.ids[i] > floor }):]
	}
	if len(s.ids) == 0 || !time.Now().Before(s.staleAt) {
		s.ids = nil
		return 0, false
	}
	id, s.ids = s.ids[0], s.ids[1:]
	return id, true
}
