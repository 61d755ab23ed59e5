package main

import (
	"context"
	"log"
	"net"
	"strconv"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"snowflaked.invalid/snowflaked"
	"snowflaked.invalid/snowflaked/internal/api"
	"snowflaked.invalid/snowflaked/internal/idl"
)

const plainTimeout = 2 * time.Second

// plainClient uses the generated stub, to speak the dialects that the library does not. An application has no
// need of it. It stays with one server, and tries each other one once.
type plainClient struct {
	servers []string
	dialect map[string]bool
	socket  net.Conn
	stub    *idl.SnowflakedClient
}

func newPlainClient(servers, words []string) *plainClient {
	dialect := map[string]bool{"unframed": false, "compact": false, "nonstrict": false, "multiplexed": false}
	for _, word := range words {
		if _, known := dialect[word]; !known {
			exit(2, usage)
		}
		dialect[word] = true
	}
	return &plainClient{servers: servers, dialect: dialect}
}

func requirePorts(servers []string) {
	for _, server := range servers {
		host, port, _ := net.SplitHostPort(server)
		if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 || host == "" {
			exit(2, "Error:", server, "is not HOST:PORT")
		}
	}
}

func (c *plainClient) GetID(ctx context.Context) (id int64, err error) {
	err = c.call("get_id", func() (err error) { id, err = c.stub.GetID(ctx, useragent); return })
	return id, err
}

func (c *plainClient) GetIDs(ctx context.Context, count int) (ids []int64, err error) {
	err = c.call("get_ids", func() (err error) { ids, err = c.stub.GetIds(ctx, useragent, int32(count)); return })
	return ids, err
}

func (c *plainClient) Lookup(ctx context.Context, ring, key string) (node string, err error) {
	err = c.call("lookup", func() (err error) { node, err = c.stub.Lookup(ctx, ring, key); return })
	return node, err
}

func (c *plainClient) Close() error {
	if c.socket != nil {
		c.socket.Close()
		c.socket = nil
	}
	return nil
}

func (c *plainClient) call(name string, send func() error) (err error) {
	for range c.servers {
		if err = c.connect(); err == nil {
			c.socket.SetDeadline(time.Now().Add(plainTimeout))
			if err = send(); err == nil {
				return nil
			}
			if answer := api.FromThrift(name, err); answer.Kind != api.ErrProtocol {
				if err = (&snowflaked.Error{Kind: answer.Kind, Message: answer.Message}); !api.IsRefusal(answer) {
					return err
				}
			}
		}
		log.Printf("%s failed: %v", c.servers[0], err)
		c.Close()
		c.servers = append(c.servers[1:], c.servers[0])
	}
	return err
}

func (c *plainClient) connect() (err error) {
	if c.socket != nil {
		return nil
	}
	if c.socket, err = net.DialTimeout("tcp", c.servers[0], plainTimeout); err != nil {
		return err
	}
	conf := &thrift.TConfiguration{TBinaryStrictWrite: thrift.BoolPtr(!c.dialect["nonstrict"])}
	var transport thrift.TTransport = thrift.NewStreamTransportRW(c.socket)
	if !c.dialect["unframed"] {
		transport = thrift.NewTFramedTransportConf(transport, conf)
	}
	var protocol thrift.TProtocol = thrift.NewTBinaryProtocolConf(transport, conf)
	if c.dialect["compact"] {
		protocol = thrift.NewTCompactProtocolConf(transport, conf)
	}
	if c.dialect["multiplexed"] {
		protocol = thrift.NewTMultiplexedProtocol(protocol, "Snowflaked")
	}
	c.stub = idl.NewSnowflakedClient(thrift.NewTStandardClient(protocol, protocol))
	return nil
}
