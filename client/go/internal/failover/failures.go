package failover

import (
	"strings"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
)

const (
	backoffFirst, backoffMost = 20 * time.Millisecond, 500 * time.Millisecond

	// An address may be a balancer's, where a new connection can reach another server. So a call takes this
	// many refusals in quick succession before it believes them.
	quickRefusals = 16
	quickRetry    = 4 * time.Millisecond
)

// lasting has the errors after which a call does not ask that server again, and what to do about each.
var lasting = map[error]string{
	api.ErrProtocol: "Is that snowflaked's Thrift port (7609 by default), and do both sides use TLS or neither?",
	api.ErrTLS: "Check that the server uses TLS, that its certificate is for that host name and from a CA" +
		" that the client trusts, and whether it wants a client certificate.",
	api.ErrUnsupportedCall: "Upgrade the older of the server and this library. A 2010 Snowflake server only gives single IDs.",
	api.ErrServer:          "See the server's log.",
}

// isFault reports whether another server may do better. Any other error is the answer to the call.
func isFault(err error) bool {
	_, noAnswer := err.(*api.NoAnswer)
	return noAnswer || api.IsRefusal(err) || lasting[api.KindOf(err)] != ""
}

// A failure is one server's last error in a call.
type failure struct {
	server  *server
	err     error
	backoff time.Duration
	retryAt time.Time // zero if this call will not ask the server again
}

// failures decides which servers one call asks again, and when.
type failures struct {
	report
	deadline time.Time
	waits    bool // a refusal is waited out, if it ends before the deadline
	once     bool // no server is asked twice
	refusals int
}

// add records a failed attempt. With cutShort, it had too little time for a timeout to mean much.
func (f *failures) add(srv *server, err error, now time.Time, cutShort bool) {
	last := f.of(srv)
	if last == nil {
		f.report = append(f.report, failure{server: srv, err: err})
		last = &f.report[len(f.report)-1]
	} else if !cutShort {
		last.err = err
	}
	refused := api.IsRefusal(err)
	if refused {
		f.refusals++
	}
	switch {
	case f.once || lasting[api.KindOf(err)] != "":
		last.retryAt = time.Time{}
	case refused && f.refusals < quickRefusals:
		last.retryAt = now.Add(quickRetry)
	case refused && !(f.waits && now.Add(err.(*api.Error).RetryAfter).Before(f.deadline)):
		last.retryAt = time.Time{}
	default: // also before a refusal's stated wait is over, in case its cause goes away
		last.backoff = clamp(2*last.backoff, backoffFirst, backoffMost)
		last.retryAt = now.Add(api.Jitter(last.backoff, 0.5))
	}
}

// due returns the servers that may be asked now, with untried ones before any other. If there is none,
// next is when there will be one, or zero.
func (f *failures) due(all []*server, now time.Time) (due []*server, next time.Time) {
	if len(f.report) == 0 {
		return all, next
	}
	var untried []*server
	for _, srv := range all {
		switch last := f.of(srv); {
		case last == nil:
			untried = append(untried, srv)
		case last.retryAt.IsZero():
		case !last.retryAt.After(now):
			due = append(due, srv)
		case next.IsZero() || last.retryAt.Before(next):
			next = last.retryAt
		}
	}
	if untried != nil {
		return untried, next
	}
	return due, next
}

// A report is the last failure of each server.
type report []failure

func (r report) of(srv *server) *failure {
	for i := range r {
		if r[i].server == srv {
			return &r[i]
		}
	}
	return nil
}

// noneAnswered reports whether every server has failed, and one at least would be asked again but for FailFast.
func (r report) noneAnswered(all []*server) bool {
	for _, srv := range all {
		if last := r.of(srv); last == nil || api.IsRefusal(last.err) {
			return false
		}
	}
	return !r.allLasting()
}

func (r report) allLasting() bool {
	for _, f := range r {
		if lasting[api.KindOf(f.err)] == "" {
			return false
		}
	}
	return len(r) > 0
}

// String names each server and its failure.
func (r report) String() string {
	parts := make([]string, len(r))
	for i, f := range r {
		parts[i] = f.server.address + ": " + strings.TrimRight(f.err.Error(), ".")
	}
	return strings.Join(parts, "; ")
}

// explained is String, and then what to do.
func (r report) explained() string {
	if len(r) == 0 {
		return "There was no time left to ask one."
	}
	text := r.String() + "."
	for _, f := range r {
		advice := lasting[api.KindOf(f.err)]
		if noAnswer, ok := f.err.(*api.NoAnswer); ok {
			advice = noAnswer.Advice
		}
		if !strings.Contains(text, advice) {
			text += " " + advice
		}
	}
	return text
}

// conclude returns the error of a call that gives up, which had that much time.
func (r report) conclude(had time.Duration) error {
	for _, f := range r {
		if api.IsRefusal(f.err) {
			refusal := *f.err.(*api.Error)
			refusal.Message = r.explained()
			return &refusal
		}
	}
	if r.allLasting() {
		return api.Errorf(api.KindOf(r[0].err), "%s", r.explained())
	}
	return api.Errorf(api.ErrDeadlineExceeded,
		"No server answered within %v. %s", had.Round(time.Millisecond), r.explained())
}
