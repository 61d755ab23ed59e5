package api

import (
	"context"
	"errors"

	"snowflaked.invalid/snowflaked/internal/idl"
	"snowflaked.invalid/snowflaked/internal/placement"
)

// The limits of a server.
const (
	MaxBatch        = 10_000
	MaxMessageBytes = 4 << 20
)

// Stub is the part of the generated client that the library uses.
type Stub interface {
	GetID(ctx context.Context, useragent string) (int64, error)
	GetIds(ctx context.Context, useragent string, count int32) ([]int64, error)
	GetCounterIds(ctx context.Context, useragent, counter string, count int32) ([]int64, error)
	Describe(ctx context.Context) (*idl.ServerInfo, error)
	Lookup(ctx context.Context, ring, key string) (string, error)
	LookupMany(ctx context.Context, ring string, keys []string) ([]string, error)
	LookupReplicas(ctx context.Context, ring, key string, count int32) ([]string, error)
	GetRing(ctx context.Context, name string) (*idl.Ring, error)
	GetRingPoints(ctx context.Context, name, digest string) (*idl.RingPoints, error)
}

// Takes says what a call uses up, which must never be given twice.
type Takes int

// What a call can take.
const (
	Nothing Takes = iota
	IDs
	Numbers // of a counter
)

// A Call is one request. It must be safe to repeat.
type Call struct {
	Name  string // as in the IDL
	Takes Takes
	// Send also checks the result, because the generated code reads a missing one as zero.
	Send func(context.Context, Stub) (Reply, error)
}

// A Reply has the field that its call fills.
type Reply struct {
	IDs   []int64
	Nodes []string
	Info  *idl.ServerInfo
	Ring  RingCopy
}

// A RingCopy is a ring as one server has it.
type RingCopy struct {
	Table     *placement.Table
	ChangedMs int64 // the later of two copies has the greater value
}

// GetID asks for one ID.
func GetID(useragent string) Call {
	return Call{"get_id", IDs, func(ctx context.Context, stub Stub) (Reply, error) {
		id, err := stub.GetID(ctx, useragent)
		return checked(Reply{IDs: []int64{id}}, err, id > 0, "an ID")
	}}
}

// GetIDs asks for a batch.
func GetIDs(useragent string, count int) Call {
	return Call{"get_ids", IDs, func(ctx context.Context, stub Stub) (Reply, error) {
		ids, err := stub.GetIds(ctx, useragent, int32(count))
		return checked(Reply{IDs: ids}, err, len(ids) == count && rising(ids), "that many rising IDs")
	}}
}

// GetCounterIDs asks for numbers of a counter.
func GetCounterIDs(useragent, counter string, count int) Call {
	return Call{"get_counter_ids", Numbers, func(ctx context.Context, stub Stub) (Reply, error) {
		ids, err := stub.GetCounterIds(ctx, useragent, counter, int32(count))
		return checked(Reply{IDs: ids}, err, len(ids) == count && rising(ids), "that many rising numbers")
	}}
}

// Lookup asks for the owner of a key.
func Lookup(ring, key string) Call {
	return Call{"lookup", Nothing, func(ctx context.Context, stub Stub) (Reply, error) {
		node, err := stub.Lookup(ctx, ring, key)
		return checked(Reply{Nodes: []string{node}}, err, node != "", "a node")
	}}
}

// LookupMany asks for the owner of each key.
func LookupMany(ring string, keys []string) Call {
	return Call{"lookup_many", Nothing, func(ctx context.Context, stub Stub) (Reply, error) {
		nodes, err := stub.LookupMany(ctx, ring, keys)
		return checked(Reply{Nodes: nodes}, err, len(nodes) == len(keys), "a node for each key")
	}}
}

// LookupReplicas asks for distinct nodes for a key.
func LookupReplicas(ring, key string, count int32) Call {
	return Call{"lookup_replicas", Nothing, func(ctx context.Context, stub Stub) (Reply, error) {
		nodes, err := stub.LookupReplicas(ctx, ring, key, count)
		return checked(Reply{Nodes: nodes}, err, len(nodes) > 0, "a node")
	}}
}

// GetRingPoints asks for a ring. If the known table is not nil and is still current, the reply has that one.
func GetRingPoints(name string, known *placement.Table) Call {
	var digest string
	if known != nil {
		digest = known.Digest
	}
	return Call{"get_ring_points", Nothing, func(ctx context.Context, stub Stub) (Reply, error) {
		points, err := stub.GetRingPoints(ctx, name, digest)
		if err != nil {
			return Reply{}, err
		}
		table := known
		if known == nil || points.Digest != digest {
			table, err = placement.NewTable(points)
		}
		switch {
		case errors.Is(err, placement.ErrUnknownHash):
			return Reply{}, Errorf(ErrUnsupportedCall, "its ring has %v", err)
		case err != nil:
			return Reply{}, Errorf(ErrProtocol, "its ring has %v", err)
		}
		return Reply{Ring: RingCopy{table, points.ChangedMs}}, nil
	}}
}

// Describe asks for a server's layout and slot.
var Describe = Call{"describe", Nothing, func(ctx context.Context, stub Stub) (Reply, error) {
	info, err := stub.Describe(ctx)
	return checked(Reply{Info: info}, err, info != nil && info.Layout != nil, "a layout")
}}

// ListServers asks for the addresses of the live servers.
var ListServers = Call{"get_ring", Nothing, func(ctx context.Context, stub Stub) (reply Reply, err error) {
	ring, err := stub.GetRing(ctx, "servers")
	if err != nil {
		return Reply{}, err
	}
	for _, node := range ring.Nodes {
		reply.Nodes = append(reply.Nodes, node.Name)
	}
	return reply, nil
}}

func checked(reply Reply, err error, ok bool, wanted string) (Reply, error) {
	if err != nil {
		return Reply{}, err
	}
	if !ok {
		return Reply{}, Errorf(ErrProtocol, "its reply does not hold %s", wanted)
	}
	return reply, nil
}

func rising(ids []int64) bool {
	var last int64
	for _, id := range ids {
		if id <= last {
			return false
		}
		last = id
	}
	return true
}
