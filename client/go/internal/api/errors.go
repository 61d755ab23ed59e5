// Package api holds what the other packages pass to each other: calls, replies, errors and addresses.
package api

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"snowflaked.invalid/snowflaked/internal/idl"
)

// The kinds of Error. Package snowflaked exports and documents them.
var (
	ErrInvalidUserAgent   = errors.New("InvalidUserAgentError")
	ErrInvalidSystemClock = errors.New("InvalidSystemClock")
	ErrInvalidRequest     = errors.New("InvalidRequest")
	ErrUnavailable        = errors.New("Unavailable")
	ErrRateLimited        = errors.New("RateLimited")
	ErrNotFound           = errors.New("NotFound")
	ErrDeadlineExceeded   = errors.New("DeadlineExceeded")
	ErrProtocol           = errors.New("ProtocolError")
	ErrTLS                = errors.New("TlsError")
	ErrUnsupportedCall    = errors.New("UnsupportedCall")
	ErrServer             = errors.New("ServerError")
	ErrClientClosed       = errors.New("ClientClosed")
	ErrServerMismatch     = errors.New("ServerMismatch")
)

// Closed is the error of every call on a closed client.
var Closed = Errorf(ErrClientClosed, "This client is closed. Make a new one, or close it later.")

// Error has the fields of snowflaked.Error, to which it is converted for callers.
type Error struct {
	Kind       error
	Message    string
	RetryAfter time.Duration
	MaxCount   int
}

// Errorf returns an Error of that kind.
func Errorf(kind error, format string, args ...any) *Error {
	return &Error{Kind: kind, Message: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Kind.Error() + ": " + e.Message }

// KindOf returns the kind of an *Error, and nil for anything else.
func KindOf(err error) error {
	if e, ok := err.(*Error); ok {
		return e.Kind
	}
	return nil
}

// IsRefusal reports whether a server said that it cannot answer now.
func IsRefusal(err error) bool {
	kind := KindOf(err)
	return kind == ErrUnavailable || kind == ErrInvalidSystemClock
}

// NoAnswer is a failure of the network or of DNS.
type NoAnswer struct {
	Reason   string // a few words
	Advice   string // what to check
	TimedOut bool
	Stale    bool // the connection was closed while idle, which says nothing about the server now
	Cause    error
}

// TimedOut is the failure of an attempt that ran out of time.
var TimedOut = &NoAnswer{
	Reason:   "timed out",
	Advice:   "Is the server stopped, overloaded or behind a firewall, and is that its Thrift port?",
	TimedOut: true,
}

func (e *NoAnswer) Error() string { return e.Reason }

// Unwrap returns the error of package net, if there was one.
func (e *NoAnswer) Unwrap() error { return e.Cause }

// The calls of 2010 declare no exceptions, so the server names the error in the message.
var (
	namedError = regexp.MustCompile(`(?s)^(\w+): (.*?)(?: retry_after_ms=([0-9]{1,18}))?$`)
	clockWait  = regexp.MustCompile(`Refusing to generate id for ([0-9]{1,18}) milliseconds`)
)

// FromThrift converts an error of the generated client, for a reply that arrived whole.
func FromThrift(call string, err error) *Error {
	switch e := err.(type) {
	case *Error:
		return e
	case *idl.InvalidUserAgentError:
		return declared(ErrInvalidUserAgent, e.Message, 0)
	case *idl.InvalidSystemClock:
		return declared(ErrInvalidSystemClock, e.Message, 0)
	case *idl.InvalidRequest:
		return &Error{Kind: ErrInvalidRequest, Message: e.Message, MaxCount: int(e.GetMaxCount())}
	case *idl.Unavailable:
		return declared(ErrUnavailable, e.Message, e.GetRetryAfterMs())
	case *idl.RateLimited:
		return declared(ErrRateLimited, e.Message, e.RetryAfterMs)
	case *idl.NotFound:
		return declared(ErrNotFound, e.Message, 0)
	case thrift.TApplicationException:
		switch e.TypeId() {
		case thrift.UNKNOWN_METHOD:
			return Errorf(ErrUnsupportedCall, "it has no call %s", call)
		case thrift.UNKNOWN_APPLICATION_EXCEPTION, thrift.INTERNAL_ERROR:
			return fromMessage(e.Error())
		}
	}
	return Errorf(ErrProtocol, "its reply is not the answer to %s (%.200q)", call, err.Error())
}

func fromMessage(text string) *Error {
	if match := namedError.FindStringSubmatch(text); match != nil {
		for _, kind := range []error{
			ErrInvalidUserAgent, ErrInvalidSystemClock, ErrInvalidRequest, ErrUnavailable, ErrRateLimited,
		} {
			if kind.Error() == match[1] {
				waitMs, _ := strconv.ParseInt(match[3], 10, 64) // 0 where there is none
				return declared(kind, match[2], waitMs)
			}
		}
	}
	return Errorf(ErrServer, "it failed with %.300q", text)
}

func declared(kind error, message string, waitMs int64) *Error {
	if match := clockWait.FindStringSubmatch(message); match != nil && waitMs == 0 {
		waitMs, _ = strconv.ParseInt(match[1], 10, 64)
	}
	const longestMs = 100 * 365 * 86_400_000 // a Duration holds 292 years
	if waitMs > longestMs {
		waitMs = longestMs
	}
	return &Error{Kind: kind, Message: message, RetryAfter: time.Duration(waitMs) * time.Millisecond}
}
