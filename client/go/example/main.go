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

	"snowflaked.invalid/snowflaked"
)

const (
	usage     = "Usage: example HOST:PORT[,...] RING KEY COUNT [unframed] [compact|nonstrict] [multiplexed]"
	useragent = "example-go"
)

// client is the part of *snowflaked.Client that this program uses.
type client interface {
	GetID(ctx context.Context) (int64, error)
	GetIDs(ctx context.Context, count int) ([]int64, error)
	Lookup(ctx context.Context, ring, key string) (string, error)
	Close() error
}

func main() {
	log.SetFlags(0)
	if len(os.Args) < 5 {
		exit(2, usage)
	}
	servers, ring, key, dialect := strings.Split(os.Args[1], ","), os.Args[2], os.Args[3], os.Args[5:]
	count, err := strconv.ParseUint(os.Args[4], 10, 31)
	if err != nil {
		exit(2, usage)
	}
	requirePorts(servers)

	var c client
	if len(dialect) > 0 {
		c = newPlainClient(servers, dialect)
	} else {
		c, err = snowflaked.New(snowflaked.Config{Servers: servers, Useragent: useragent, Logf: log.Printf})
		check(err)
	}
	defer c.Close()
	ctx := context.Background()

	id, err := c.GetID(ctx)
	check(err)
	fmt.Println("id", id)

	ids, err := c.GetIDs(ctx, int(count))
	check(err)
	fmt.Println("ids", strings.Trim(fmt.Sprint(ids), "[]"))

	owner, err := c.Lookup(ctx, ring, key)
	check(err)
	fmt.Println("owner", owner)
}

func check(err error) {
	var known *snowflaked.Error
	switch {
	case errors.As(err, &known) && known.Kind == snowflaked.ErrNotFound:
		exit(1, "Not found:", known.Message)
	case known != nil:
		exit(2, "Error:", known.Kind.Error()+":", known.Message)
	case err != nil:
		exit(2, "Error:", err)
	}
}

func exit(status int, message ...any) {
	log.Println(message...)
	os.Exit(status)
}
