package transport

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"snowflaked.invalid/snowflaked/internal/api"
	"snowflaked.invalid/snowflaked/internal/failover"
)

func later() time.Time { return time.Now().Add(time.Minute) }

// serve returns a pool for a server on loopback that runs talk on each connection, and then closes it.
func serve(t *testing.T, talk func(net.Conn)) (*Transport, failover.Pool) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		for {
			socket, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer socket.Close()
				talk(socket)
			}()
		}
	}()
	transport := New(Settings{MaxConnections: 1, MaxConnectionAge: time.Hour}, api.NewLifetime())
	t.Cleanup(func() {
		listener.Close()
		transport.Close()
	})
	return transport, transport.NewPool(listener.Addr().String())
}

func replying(reply string) func(net.Conn) {
	return func(socket net.Conn) {
		socket.Read(make([]byte, 4096))
		io.WriteString(socket, reply)
	}
}

func sized(text string) string {
	return string(binary.BigEndian.AppendUint32(nil, uint32(len(text)))) + text
}

// frame is the reply to a connection's first call.
func frame(call, fields string) string {
	return sized("\x80\x01\x00\x02" + sized(call) + "\x00\x00\x00\x01" + fields + "\x00")
}

const seven = "\x00\x00\x00\x00\x00\x00\x00\x07"

func call(ctx context.Context, pool failover.Pool, call api.Call) (api.Reply, error) {
	conn, err := pool.Get(ctx, later())
	if err != nil {
		return api.Reply{}, err
	}
	reply, err := conn.Call(ctx, later(), call)
	pool.Put(conn, err)
	return reply, err
}

func TestBadReplyIsNeverReadAsIDs(t *testing.T) {
	const list = "\x0f\x00\x00\x0a"
	for name, test := range map[string]struct {
		call  api.Call
		reply string
	}{
		"HTTP":           {api.GetID("x"), "HTTP/1.1 400 Bad Request\r\n\r\n"},
		"no result":      {api.GetID("x"), frame("get_id", "")},
		"another call":   {api.GetID("x"), frame("get_timestamp", "\x0a\x00\x00"+seven)},
		"too few":        {api.GetIDs("x", 2), frame("get_ids", list+"\x00\x00\x00\x01"+seven)},
		"a repeat":       {api.GetIDs("x", 2), frame("get_ids", list+"\x00\x00\x00\x02"+seven+seven)},
		"a false length": {api.GetIDs("x", 2), frame("get_ids", list+"\x7f\xff\xff\xff"+seven)},
	} {
		transport, pool := serve(t, replying(test.reply))
		if _, err := call(context.Background(), pool, test.call); api.KindOf(err) != api.ErrProtocol {
			t.Errorf("%s: got %v", name, err)
		}
		if len(transport.sockets) > 0 {
			t.Errorf("%s: the connection was kept", name)
		}
	}
}

func TestOnlyAnIdleConnectionCanBeStale(t *testing.T) {
	whole := frame("get_id", "\x0a\x00\x00"+seven)
	for second, stale := range map[string]bool{"": true, whole[:10]: false} {
		second := second
		_, pool := serve(t, func(socket net.Conn) {
			replying(whole)(socket)
			replying(second)(socket)
		})
		if reply, err := call(context.Background(), pool, api.GetID("x")); err != nil || reply.IDs[0] != 7 {
			t.Fatal(reply, err)
		}
		_, err := call(context.Background(), pool, api.GetID("x"))
		if noAnswer, ok := err.(*api.NoAnswer); !ok || noAnswer.Stale != stale {
			t.Errorf("after %q: got %#v", second, err)
		}
	}
}

func TestSlowReplyArrivesWhileTheContextIsWatched(t *testing.T) {
	_, pool := serve(t, func(socket net.Conn) {
		reply := frame("get_id", "\x0a\x00\x00"+seven)
		replying(reply[:6])(socket)
		time.Sleep(4 * watchAfter)
		io.WriteString(socket, reply[6:])
	})
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	if reply, err := call(ctx, pool, api.GetID("x")); err != nil || reply.IDs[0] != 7 {
		t.Fatal(reply, err)
	}
}

func TestCancelAndCloseInterruptAFrozenServer(t *testing.T) {
	huge := api.Lookup("ring", strings.Repeat("k", api.MaxMessageBytes-100))
	for name, request := range map[string]api.Call{"cancel": api.GetID("x"), "cancel a write": huge, "close": api.GetID("x")} {
		arrived, thaw := make(chan struct{}), make(chan struct{})
		defer close(thaw)
		transport, pool := serve(t, func(socket net.Conn) {
			socket.Read(make([]byte, 1))
			close(arrived)
			<-thaw
		})
		ctx, interrupt := context.WithCancel(context.Background())
		defer interrupt()
		if name == "close" {
			interrupt = transport.Close
		}
		go func() {
			<-arrived
			interrupt()
		}()
		began := time.Now()
		if _, err := call(ctx, pool, request); err != api.TimedOut || time.Since(began) > 30*time.Second {
			t.Errorf("%s: got %v after %v", name, err, time.Since(began))
		}
	}
}

func TestOversizedRequestIsNotSent(t *testing.T) {
	_, pool := serve(t, replying(""))
	_, err := call(context.Background(), pool, api.Lookup("ring", strings.Repeat("k", api.MaxMessageBytes)))
	if api.KindOf(err) != api.ErrInvalidRequest {
		t.Errorf("got %v", err)
	}
}

func TestLookupIsSharedAndItsAnswerKept(t *testing.T) {
	var lookups atomic.Int32
	answers := make(chan []string)
	n := newName("a.test", func(context.Context, string) ([]string, error) {
		lookups.Add(1)
		return <-answers, errors.New("no such host")
	}, api.NewLifetime())
	gone, cancel := context.WithCancel(context.Background())
	cancel()
	for i := 0; i < 3; i++ {
		if _, err := n.resolve(gone); err == nil {
			t.Fatal("got an answer before there was one")
		}
	}
	answers <- []string{"127.0.0.1"}
	n.life.Wait()

	n.endedAt = n.endedAt.Add(-refreshAfter)
	during, _ := n.resolve(context.Background())
	answers <- nil
	n.life.Wait()
	if len(during) != 1 || len(n.addresses) != 1 || lookups.Load() != 2 {
		t.Errorf("got %v during the outage and %v after it, from %d lookups", during, n.addresses, lookups.Load())
	}
}
