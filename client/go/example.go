// Example gets an ID and a batch from snowflaked, and looks up a key.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"
	"time"

	"example/gen-go/snowflaked"

	"github.com/apache/thrift/lib/go/thrift"
)

const (
	usage     = "Usage: example HOST:PORT[,...] RING KEY COUNT [unframed] [compact|nonstrict] [multiplexed]"
	useragent = "example-go"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) < 5 {
		exit(2, usage)
	}
	count, err := strconv.ParseUint(os.Args[4], 10, 31)
	if err != nil {
		exit(2, usage)
	}
	servers, err := NewFailover(strings.Split(os.Args[1], ","), 2*time.Second)
	if err != nil {
		exit(2, "Error:", err)
	}
	defer servers.Close()
	servers.Dialect = dialect(os.Args[5:])

	var notFound *snowflaked.NotFound
	var invalid *snowflaked.InvalidRequest
	switch err := run(context.Background(), servers, os.Args[2], os.Args[3], int32(count)); {
	case errors.As(err, &notFound):
		exit(1, "Not found:", notFound.Message)
	case errors.As(err, &invalid):
		exit(2, "Error:", invalid.Message)
	case err != nil:
		exit(2, "Error:", err)
	}
}

func run(ctx context.Context, servers *Failover, ring, key string, count int32) error {
	id, err := Call(servers, func(c *Client) (int64, error) { return c.GetID(ctx, useragent) })
	if err != nil {
		return err
	}
	fmt.Println("id", id)

	ids, err := Call(servers, func(c *Client) ([]int64, error) { return c.GetIds(ctx, useragent, count) })
	if err != nil {
		return err
	}
	fmt.Println("ids", strings.Trim(fmt.Sprint(ids), "[]"))

	owner, err := Call(servers, func(c *Client) (string, error) { return c.Lookup(ctx, ring, key) })
	if err != nil {
		return err
	}
	fmt.Println("owner", owner)
	return nil
}

func dialect(words []string) func(thrift.TTransport) thrift.TProtocol {
	has := map[string]bool{"unframed": false, "compact": false, "nonstrict": false, "multiplexed": false}
	for _, word := range words {
		if _, known := has[word]; !known {
			exit(2, usage)
		}
		has[word] = true
	}
	conf := &thrift.TConfiguration{TBinaryStrictWrite: thrift.BoolPtr(!has["nonstrict"])}
	return func(transport thrift.TTransport) (protocol thrift.TProtocol) {
		if !has["unframed"] {
			transport = thrift.NewTFramedTransportConf(transport, conf)
		}
		if has["compact"] {
			protocol = thrift.NewTCompactProtocolConf(transport, conf)
		} else {
			protocol = thrift.NewTBinaryProtocolConf(transport, conf)
		}
		if has["multiplexed"] {
			protocol = thrift.NewTMultiplexedProtocol(protocol, "Snowflaked")
		}
		return protocol
	}
}

func exit(status int, message ...any) {
	log.Println(message...)
	os.Exit(status)
}
