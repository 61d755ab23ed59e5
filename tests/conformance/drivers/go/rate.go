package main

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"snowflaked.invalid/snowflaked/internal/idl"
)

// rate counts the IDs that the callers get in that time. Their context can be cancelled, as a request's can.
func (d *driver) rate(kind string, callers int, duration time.Duration) (int64, error) {
	getID := d.client.GetID
	if kind == "stub" {
		socket, err := net.Dial("tcp", d.config.Servers[0])
		if err != nil {
			return 0, err
		}
		defer socket.Close()
		getID = plainStub(socket, d.config.Useragent)
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()

	var count atomic.Int64
	end := time.Now().Add(duration)
	results := make(chan error, callers)
	for i := 0; i < callers; i++ {
		go func() {
			for {
				if _, err := getID(ctx); err != nil || time.Now().After(end) {
					results <- err
					return
				}
				count.Add(1)
			}
		}()
	}
	for i := 0; i < callers; i++ {
		if err := <-results; err != nil {
			return 0, err
		}
	}
	return count.Load(), nil
}

func plainStub(socket net.Conn, useragent string) func(context.Context) (int64, error) {
	if useragent == "" {
		useragent = "go-stub"
	}
	transport := thrift.NewTFramedTransportConf(thrift.NewStreamTransportRW(socket), nil)
	protocol := thrift.NewTBinaryProtocolConf(transport, nil)
	stub := idl.NewSnowflakedClient(thrift.NewTStandardClient(protocol, protocol))
	var mu sync.Mutex
	return func(ctx context.Context) (int64, error) {
		mu.Lock()
		defer mu.Unlock()
		return stub.GetID(ctx, useragent)
	}
}
