package snowflaked

import (
	"crypto/tls"
	"net"
	"regexp"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
	"snowflaked.invalid/snowflaked/internal/failover"
	"snowflaked.invalid/snowflaked/internal/transport"
)

// Config holds the options of a [Client]. Only Servers is required: a zero value means the default.
type Config struct {
	// Servers has the addresses of servers or balancers, each as HOST:PORT. The default port is 7609.
	Servers []string

	// Useragent names the caller in quotas, metrics and the ledger. It is a letter, then up to 127 letters,
	// digits and hyphens. The default is "go".
	Useragent string

	// Timeout is the time for a whole call, with queueing, DNS, connecting and every attempt. If the call's
	// context has an earlier deadline, that counts instead. The default is 5 s.
	Timeout time.Duration

	// AttemptTimeout is the time for one attempt on one server. Keep it above any quota's max_wait_ms.
	// The default is a fifth of Timeout or, with a single address, half of the time left if that is more.
	// A short context lowers the default to half of its time, but not below 100 ms.
	AttemptTimeout time.Duration

	// MaxConnections limits the connections to each address. The default is 16.
	MaxConnections int

	// MaxConnectionAge is when a connection is replaced, so that a balancer can choose again.
	// The default is 1 minute.
	MaxConnectionAge time.Duration

	// Prefetch makes GetID fetch this many IDs at a time, up to 10,000, and serve later calls from memory.
	// An ID's time can then be up to PrefetchMaxAge before its call. The default is not to prefetch.
	Prefetch int

	// PrefetchMaxAge is when prefetched IDs are dropped. They still count against the quota.
	// The default is 1 s.
	PrefetchMaxAge time.Duration

	// Ordered makes each ID greater than all that this client returned before the call began, even across
	// failover. The client then stays with one server.
	Ordered bool

	// FailFast makes calls return [ErrUnavailable] at once while no server answers, instead of waiting for
	// their deadlines. One call each 0.5 s tries a server again.
	FailFast bool

	// Discover makes Servers a list of seeds, from which the client learns the cluster's live servers.
	Discover bool

	// TLS turns on TLS. An empty ServerName means each server's host. For mutual TLS, set Certificates, or
	// GetClientCertificate if the certificate is renewed.
	TLS *tls.Config

	// OnAttempt is called after each attempt on a server, for metrics and traces. Merged callers share one
	// attempt, and a prefetched ID takes none.
	//
	// Hooks are called from many goroutines. They must return quickly, and must not use the client.
	OnAttempt func(Attempt)

	// Logf is told about failovers, at most once a second, about servers that clash, and when discovery or a
	// followed ring cannot be read. [log.Printf] fits. The default is to log nothing.
	Logf func(format string, args ...any)
}

// An Attempt is one try of a call on one server.
type Attempt struct {
	// Call is the call's name in the IDL, such as "get_id" or "lookup".
	Call string
	// Server is the address, as HOST:PORT.
	Server string
	// Duration includes any time for DNS and connecting.
	Duration time.Duration
	// Err is nil if the attempt succeeded. It is an [*Error] unless the network failed or the caller left.
	Err error
}

var useragentPattern = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9-]{0,127}$`)

func (c Config) check() error {
	if len(c.Servers) == 0 {
		return invalid("Config.Servers is empty. Give at least one HOST:PORT.")
	}
	if c.Useragent != "" && !useragentPattern.MatchString(c.Useragent) {
		return public(api.Errorf(ErrInvalidUserAgent,
			"%.140q is not a useragent. Use a letter, then letters, digits and hyphens, 128 characters at most.",
			c.Useragent))
	}
	for name, d := range map[string]time.Duration{
		"Timeout": c.Timeout, "AttemptTimeout": c.AttemptTimeout,
		"MaxConnectionAge": c.MaxConnectionAge, "PrefetchMaxAge": c.PrefetchMaxAge,
	} {
		if d != 0 && (d < time.Millisecond || d > 24*time.Hour) {
			return invalid("Config.%s must be from 1ms to 24h, not %v. Write it with a unit, as in 5*time.Second.", name, d)
		}
	}
	for name, count := range map[string]int{"Prefetch": c.Prefetch, "MaxConnections": c.MaxConnections} {
		if count < 0 || count > 10_000 {
			return invalid("Config.%s must be from 0 to 10,000, not %d.", name, count)
		}
	}
	return nil
}

func (c Config) failover() (failover.Settings, error) {
	s := failover.Settings{
		Useragent:      or(c.Useragent, "go"),
		Timeout:        or(c.Timeout, 5*time.Second),
		AttemptTimeout: c.AttemptTimeout,
		Prefetch:       c.Prefetch,
		PrefetchMaxAge: or(c.PrefetchMaxAge, time.Second),
		Ordered:        c.Ordered,
		FailFast:       c.FailFast,
		Discover:       c.Discover,
		Logf:           c.Logf,
	}
	if c.Logf == nil {
		s.Logf = func(string, ...any) {}
	}
	if c.OnAttempt != nil {
		s.OnAttempt = func(call, server string, took time.Duration, err error) {
			c.OnAttempt(Attempt{call, server, took, public(err)})
		}
	}
	for _, text := range c.Servers {
		address, err := api.ParseAddress(text)
		if err != nil {
			return s, public(err)
		}
		s.Servers = append(s.Servers, address)
	}
	return s, nil
}

func (c Config) transport() transport.Settings {
	return transport.Settings{
		MaxConnections:   or(c.MaxConnections, 16),
		MaxConnectionAge: or(c.MaxConnectionAge, time.Minute),
		TLS:              c.TLS.Clone(),
		LookupHost:       net.DefaultResolver.LookupHost,
	}
}

func or[T comparable](value, fallback T) T {
	var zero T
	if value == zero {
		return fallback
	}
	return value
}
