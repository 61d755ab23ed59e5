package api

import (
	"testing"
	"time"

	"github.com/apache/thrift/lib/go/thrift"
)

func TestParseAddress(t *testing.T) {
	for text, want := range map[string]string{
		"a": "a:7609", " a.b.:01 ": "a.b.:1", "[::1]": "[::1]:7609", "10.0.0.1:80": "10.0.0.1:80",
		"123456789012": "123456789012:7609",
		"":             "", "7609": "", "::1": "", "[a]:1": "", "[10.0.0.1]": "", "a:0": "", "a:65536": "",
		"a..b": "", "a,b": "", "http://a": "", "a\nb": "",
	} {
		if got, err := ParseAddress(text); got != want || (err == nil) == (want == "") {
			t.Errorf("%q: got %q and %v, want %q", text, got, err, want)
		}
	}
}

func TestErrorsNamedInAMessage(t *testing.T) {
	const clock = "Clock moved backwards. Refusing to generate id for 9 milliseconds"
	for text, want := range map[string]Error{
		"RateLimited: Slow down. retry_after_ms=25": {ErrRateLimited, "Slow down.", 25 * time.Millisecond, 0},
		"Unavailable: a\nb":                         {ErrUnavailable, "a\nb", 0, 0},
		"InvalidSystemClock: " + clock:              {ErrInvalidSystemClock, clock, 9 * time.Millisecond, 0},
		"KeyError: x":                               {ErrServer, `it failed with "KeyError: x"`, 0, 0},
	} {
		if got := FromThrift("get_id", thrift.NewTApplicationException(thrift.INTERNAL_ERROR, text)); *got != want {
			t.Errorf("%q: got %#v", text, got)
		}
	}
}
