package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
)

// dial resolves the name, connects, and does the TLS handshake.
func (p *pool) dial(ctx context.Context, until time.Time) (*conn, error) {
	t := p.transport
	ctx, cancel := context.WithDeadline(ctx, until)
	defer cancel()
	defer watch(t.life, cancel)()

	addresses, err := p.name.resolve(ctx)
	if err != nil {
		return nil, err
	}
	var socket net.Conn
	first := int(p.turn.Add(1) % uint32(len(addresses)))
	for i := range addresses { // a name such as localhost may have an address at which nothing listens
		address := net.JoinHostPort(addresses[(first+i)%len(addresses)], p.port)
		if socket, err = new(net.Dialer).DialContext(ctx, "tcp", address); err == nil {
			break
		}
		p.name.suspect()
	}
	if err != nil {
		return nil, explain(err, false)
	}
	t.adopt(socket)
	if t.settings.TLS == nil {
		return newConn(socket, socket), nil
	}

	config := t.settings.TLS.Clone()
	if config.ServerName == "" {
		config.ServerName = p.name.host
	}
	secure := tls.Client(socket, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		t.discard(socket)
		return nil, explain(err, true)
	}
	return newConn(socket, secure), nil
}

// watch calls interrupt if the context is done before stop is called. Once stop has returned, it does not.
func watch(ctx context.Context, interrupt func()) (stop func()) {
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		select {
		case <-ctx.Done():
			interrupt()
		case <-stopping:
		}
	}()
	return func() {
		close(stopping)
		<-stopped
	}
}

// explain converts an error of package net or, with secure, of package tls.
func explain(err error, secure bool) error {
	var netError net.Error
	var errno syscall.Errno
	switch {
	case errors.As(err, &netError) && netError.Timeout(), errors.Is(err, context.Canceled), errors.Is(err, net.ErrClosed):
		return api.TimedOut
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF),
		errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
		advice := "A balancer does that when it has no healthy server, and so does a server that is stopping" +
			" or that takes only encrypted connections."
		if secure {
			advice = "A balancer does that when it has no healthy server, and so does a server that is stopping," +
				" has no certificate, or does not trust the client's."
		}
		return &api.NoAnswer{Reason: "it closed the connection without an answer", Advice: advice, Cause: err}
	case secure && !errors.As(err, new(*os.SyscallError)):
		return api.Errorf(api.ErrTLS, "TLS failed (%v)", err)
	}
	reason := err.Error()
	if errors.As(err, &errno) {
		reason = errno.Error()
	}
	const advice = "Is a server running there? Start one with `snowflaked serve`, or correct the address."
	return &api.NoAnswer{Reason: reason, Advice: advice, Cause: err}
}
