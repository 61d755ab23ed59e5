package snowflaked

import (
	"context"
	"fmt"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
)

// The kinds of error, for use with [errors.Is]. The text of each is its name in the other libraries.
var (
	// ErrInvalidUserAgent means that the useragent does not match [a-zA-Z][a-zA-Z0-9-]* or is over 128 characters.
	ErrInvalidUserAgent = api.ErrInvalidUserAgent
	// ErrInvalidSystemClock means that the servers' clocks are behind their last IDs, or outside the layout.
	ErrInvalidSystemClock = api.ErrInvalidSystemClock
	// ErrInvalidRequest means that an argument or an option is wrong, and will fail again.
	ErrInvalidRequest = api.ErrInvalidRequest
	// ErrUnavailable means that the servers cannot answer now, or with [Config.FailFast] that none does.
	ErrUnavailable = api.ErrUnavailable
	// ErrRateLimited means that the useragent is over its quota until [Error.RetryAfter] has passed.
	ErrRateLimited = api.ErrRateLimited
	// ErrNotFound means that there is no ring or counter of that name.
	ErrNotFound = api.ErrNotFound
	// ErrDeadlineExceeded means that no server answered in time. The message names each one and its failure.
	// Such an error also matches [context.DeadlineExceeded].
	ErrDeadlineExceeded = api.ErrDeadlineExceeded
	// ErrProtocol means that what came back is not Thrift, or not the answer to the call.
	ErrProtocol = api.ErrProtocol
	// ErrTLS means that the TLS handshake failed, as it does for a certificate that is not trusted.
	ErrTLS = api.ErrTLS
	// ErrUnsupportedCall means that the servers do not have this call, or a ring is too new for this library.
	ErrUnsupportedCall = api.ErrUnsupportedCall
	// ErrServer means that the servers failed with an error that the IDL does not name.
	ErrServer = api.ErrServer
	// ErrClientClosed means that [Client.Close] or [Ring.Close] was called.
	ErrClientClosed = api.ErrClientClosed
	// ErrServerMismatch means that two servers hold one datacenter and worker ID, or differ in layout, so that
	// their IDs could collide. Calls for IDs fail until an operator has fixed that. Calls to counters fail in the
	// same way if two servers are not in one cluster.
	ErrServerMismatch = api.ErrServerMismatch
)

// Error is the type of every error of this package, for use with [errors.As]. The one exception is
// [context.Canceled], which a cancelled call returns as it is.
type Error struct {
	// Kind is one of this package's Err variables.
	Kind error
	// Message gives the cause, and what to do about it.
	Message string
	// RetryAfter is how long to wait before another call, or 0 if that is not known.
	RetryAfter time.Duration
	// MaxCount is the largest size allowed, if a batch was too large, and otherwise 0.
	MaxCount int
}

// Error returns the kind and the message.
func (e *Error) Error() string { return fmt.Sprintf("snowflaked: %v: %s", e.Kind, e.Message) }

// Unwrap returns the kind.
func (e *Error) Unwrap() error { return e.Kind }

// Is makes [ErrDeadlineExceeded] match [context.DeadlineExceeded].
func (e *Error) Is(target error) bool {
	return target == context.DeadlineExceeded && e.Kind == ErrDeadlineExceeded
}

// public converts an internal error. It copies, because merged callers share one.
func public(err error) error {
	if e, ok := err.(*api.Error); ok {
		return &Error{e.Kind, e.Message, e.RetryAfter, e.MaxCount}
	}
	return err
}

func invalid(format string, args ...any) error {
	return public(api.Errorf(ErrInvalidRequest, format, args...))
}
