package snowflaked

import (
	"math"
	"time"
)

// A Layout says how an ID is packed: the milliseconds since the epoch in the top bits, then three fields.
// It must be the servers' layout. [Decode] and [Bounds] use the default one.
type Layout struct {
	// Epoch is the time of the ID 0.
	Epoch time.Time
	// The widths of the fields, from the top down. They are 48 or less in all.
	DatacenterBits, WorkerBits, SequenceBits int
}

// Parts is what an ID holds.
type Parts struct {
	// Time is when the ID was issued, to the millisecond and in UTC.
	Time time.Time
	// DatacenterID and WorkerID name the server that issued it.
	DatacenterID, WorkerID int64
	// Sequence tells apart that server's IDs of one millisecond.
	Sequence int64
}

var defaultLayout = Layout{time.UnixMilli(1288834974657), 5, 5, 12}

// Decode is [Layout.Decode] for the servers' default layout.
func Decode(id int64) (Parts, error) { return defaultLayout.Decode(id) }

// Bounds is [Layout.Bounds] for the servers' default layout.
func Bounds(from, to time.Time) (least, greatest int64, err error) {
	return defaultLayout.Bounds(from, to)
}

// Decode splits an ID, with no call. It returns [ErrInvalidRequest] for a negative ID or a bad layout.
func (l Layout) Decode(id int64) (Parts, error) {
	if err := l.check(); err != nil {
		return Parts{}, err
	}
	if id < 0 {
		return Parts{}, invalid("An ID cannot be negative, as %d is.", id)
	}
	ms := l.Epoch.UnixMilli() + id>>l.timeShift()
	if ms < l.Epoch.UnixMilli() {
		return Parts{}, invalid("The time of the ID %d is out of range. Check the layout.", id)
	}
	return Parts{
		Time:         time.UnixMilli(ms).UTC(),
		DatacenterID: id >> (l.SequenceBits + l.WorkerBits) & (1<<l.DatacenterBits - 1),
		WorkerID:     id >> l.SequenceBits & (1<<l.WorkerBits - 1),
		Sequence:     id & (1<<l.SequenceBits - 1),
	}, nil
}

// Bounds returns the least and the greatest ID of a time span, for SQL's BETWEEN, with no call. Both ends are
// included, to the millisecond. It returns [ErrInvalidRequest] if the layout has no ID in that span.
func (l Layout) Bounds(from, to time.Time) (least, greatest int64, err error) {
	if err := l.check(); err != nil {
		return 0, 0, err
	}
	if from.After(to) {
		return 0, 0, invalid("from is after to. Swap them.")
	}
	shift := l.timeShift()
	first, last, end := l.ticks(from), l.ticks(to), int64(math.MaxInt64)>>shift
	if last < 0 || first > end {
		return 0, 0, invalid("No ID falls in that span. Check the times, the layout and its epoch.")
	}
	if first < 0 {
		first = 0
	}
	if last > end {
		last = end
	}
	return first << shift, last<<shift | (1<<shift - 1), nil
}

// ticks is the milliseconds from the epoch to t. It saturates where UnixMilli would overflow.
func (l Layout) ticks(t time.Time) int64 {
	const far = 1 << 52 // seconds
	switch seconds := t.Unix(); {
	case seconds > far:
		return math.MaxInt64
	case seconds < -far:
		return math.MinInt64
	}
	return t.UnixMilli() - l.Epoch.UnixMilli()
}

func (l Layout) timeShift() int { return l.DatacenterBits + l.WorkerBits + l.SequenceBits }

func (l Layout) check() error {
	for _, bits := range [...]int{l.DatacenterBits, l.WorkerBits, l.SequenceBits, l.timeShift()} {
		if bits < 0 || bits > 48 {
			return invalid("The three bit widths must each be 0 or more, and 48 or less in all.")
		}
	}
	if year := l.Epoch.Year(); l.Epoch.IsZero() || year < 0 || year > 6000 {
		return invalid("The layout's Epoch is missing or millennia away. Give it as time.UnixMilli(epoch_ms).")
	}
	return nil
}
