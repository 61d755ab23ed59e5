package transport

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"net"
	"os"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"snowflaked.invalid/snowflaked/internal/api"
	"snowflaked.invalid/snowflaked/internal/failover"
	"snowflaked.invalid/snowflaked/internal/idl"
)

const (
	headerBytes = 4

	// Watching a context takes a goroutine, which costs a good part of a call on loopback. So the watch begins
	// only when a reply has taken watchAfter, or when a request is so large that writing it may block.
	watchAfter   = 5 * time.Millisecond
	smallRequest = 4096
)

// A conn is one connection, with framed binary Thrift.
//
// Thrift's runtime encodes and decodes in memory, and conn moves the frames. So a failure of the network is
// never taken for a bad reply, and no length in a reply is believed beyond the frame that holds it.
type conn struct {
	socket net.Conn // closing this never blocks
	stream net.Conn // the socket, or TLS on it
	reader *bufio.Reader
	buffer *thrift.TMemoryBuffer
	limits *thrift.TConfiguration
	stub   *idl.SnowflakedClient
	peer   failover.Peer

	generation int
	expiresAt  time.Time
	reused     bool // it has been in the pool
	wasIdle    bool // and has read nothing since
	broken     bool
	abandoned  bool // it is broken only because its caller left

	// The call in progress.
	ctx       context.Context
	until     time.Time
	stopWatch func()
	failure   error
}

// frames is the transport that Thrift sees. Flush exchanges the request in the buffer for its reply.
type frames struct {
	*thrift.TMemoryBuffer
	conn *conn
}

func (f frames) Flush(context.Context) error {
	f.conn.failure = f.conn.exchange()
	return f.conn.failure
}

func newConn(socket, stream net.Conn) *conn {
	c := &conn{socket: socket, stream: stream, buffer: thrift.NewTMemoryBuffer()}
	c.reader = bufio.NewReader(c)
	c.limits = &thrift.TConfiguration{TBinaryStrictRead: thrift.BoolPtr(true)}
	protocol := thrift.NewTBinaryProtocolConf(frames{c.buffer, c}, c.limits)
	c.stub = idl.NewSnowflakedClient(thrift.NewTStandardClient(protocol, protocol))
	return c
}

func (c *conn) Peer() *failover.Peer { return &c.peer }

func (c *conn) Call(ctx context.Context, until time.Time, call api.Call) (api.Reply, error) {
	c.ctx, c.until, c.failure = ctx, until, nil
	c.buffer.Reset()
	c.buffer.Write(make([]byte, headerBytes))
	reply, err := call.Send(context.Background(), c.stub)
	c.ctx = nil
	if err == nil {
		return reply, nil
	}
	err = c.convert(call, err)
	kind := api.KindOf(err)
	c.broken = kind == nil || kind == api.ErrProtocol || kind == api.ErrTLS
	c.abandoned = c.broken && ctx.Err() == context.Canceled
	return api.Reply{}, err
}

func (c *conn) convert(call api.Call, err error) error {
	if c.failure == nil {
		return api.FromThrift(call.Name, err)
	}
	if api.KindOf(c.failure) != nil {
		return c.failure
	}
	err = explain(c.failure, c.stream != c.socket)
	if noAnswer, ok := err.(*api.NoAnswer); ok && !noAnswer.TimedOut {
		noAnswer.Stale = c.wasIdle
	}
	return err
}

func (c *conn) exchange() error {
	request := c.buffer.Bytes()
	if len(request) > api.MaxMessageBytes {
		return api.Errorf(api.ErrInvalidRequest, "The request is over 4 MiB. Send fewer keys, or shorter ones.")
	}
	binary.BigEndian.PutUint32(request, uint32(len(request)-headerBytes))

	defer c.endWatch()
	mayCancel, small := c.ctx.Done() != nil, len(request) <= smallRequest
	readUntil := c.until
	if soon := time.Now().Add(watchAfter); mayCancel && small && soon.Before(readUntil) {
		readUntil = soon
	}
	// Each deadline is set once, because moving one back makes the runtime wake a thread.
	c.socket.SetWriteDeadline(c.until)
	c.socket.SetReadDeadline(readUntil)
	if mayCancel && !small {
		c.beginWatch()
	}
	if _, err := c.stream.Write(request); err != nil {
		return err
	}

	header, err := c.reader.Peek(headerBytes)
	if err != nil {
		return err
	}
	size := binary.BigEndian.Uint32(header)
	if size == 0 || size > api.MaxMessageBytes {
		return api.Errorf(api.ErrProtocol, "its reply is not framed Thrift: it begins with %q", header)
	}
	c.reader.Discard(headerBytes)
	c.limits.MaxMessageSize = int32(size)
	c.buffer.Reset()
	for missing := int(size); missing > 0; missing = int(size) - c.buffer.Len() {
		if missing > c.reader.Size() {
			missing = c.reader.Size()
		}
		part, err := c.reader.Peek(missing)
		if err != nil {
			return err
		}
		c.buffer.Write(part)
		c.reader.Discard(missing)
	}
	return nil
}

// Read reads from the stream for the call in progress.
func (c *conn) Read(p []byte) (int, error) {
	n, err := c.stream.Read(p)
	if errors.Is(err, os.ErrDeadlineExceeded) && c.stopWatch == nil && time.Now().Before(c.until) {
		c.socket.SetReadDeadline(c.until)
		c.beginWatch()
		if err = nil; n == 0 {
			n, err = c.stream.Read(p)
		}
	}
	c.wasIdle = c.wasIdle && n == 0
	return n, err
}

func (c *conn) beginWatch() {
	c.stopWatch = watch(c.ctx, func() { c.socket.SetDeadline(time.Unix(1, 0)) })
}

func (c *conn) endWatch() {
	if c.stopWatch != nil {
		c.stopWatch()
		c.stopWatch = nil
	}
}
