package main

import (
	"context"
	"fmt"
	"strconv"
	"sync/atomic"

	"snowflaked.invalid/snowflaked"
)

type followed struct {
	*snowflaked.Ring
	changes atomic.Int64
}

func (d *driver) follow(ctx context.Context, name string) (err error) {
	var ring followed
	if ring.Ring, err = d.client.FollowRing(ctx, name, func(*snowflaked.Ring) { ring.changes.Add(1) }); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.rings[name] = &ring
	return nil
}

func (d *driver) onRing(command, name string, args []string) ([]string, error) {
	d.mu.Lock()
	ring := d.rings[name]
	d.mu.Unlock()
	if ring == nil {
		return nil, fmt.Errorf("the ring %q is not followed", name)
	}
	switch command {
	case "unfollow":
		return nil, ring.Close()
	case "changes":
		return texts(ring.changes.Load()), nil
	case "local_replicas":
		count, err := strconv.Atoi(args[1])
		if err != nil {
			return nil, err
		}
		return ring.LookupReplicas(args[0], count)
	}
	if len(args) == 1 {
		node, err := ring.Lookup(args[0])
		return []string{node}, err
	}
	return ring.LookupMany(args)
}
