// Package placement finds the nodes of a key in memory, as a server does.
package placement

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sort"
	"strings"

	"snowflaked.invalid/snowflaked/internal/idl"
)

// ErrUnknownHash means that a ring is newer than this library.
var ErrUnknownHash = errors.New("a key hash that this library does not know")

// A Table is one version of a ring. It never changes, so goroutines share it with no lock.
type Table struct {
	Digest  string
	Version int64
	Nodes   []string

	hash      func(key string) uint32
	tag       string   // two bytes, or none
	points    []uint32 // rising, and the last is at or above every hash
	owners    []uint16 // for each point, an index into Nodes
	zones     []int    // for each node, a number below zoneCount; nodes with no zone share one
	zoneCount int
}

// NewTable checks a server's points, so that no lookup can fail.
func NewTable(ring *idl.RingPoints) (*Table, error) {
	hash, known := keyHashes[ring.GetKeyHash()]
	count := len(ring.Points) / 4
	switch {
	case !known && ring.IsSetKeyHash():
		return nil, fmt.Errorf("%w, %.40q", ErrUnknownHash, ring.GetKeyHash())
	case !known || ring.Digest == "":
		return nil, errors.New("no key hash or no digest")
	case len(ring.GetHashTag()) != 0 && len(ring.GetHashTag()) != 2:
		return nil, errors.New("a hash tag that is not two characters")
	case count == 0 || len(ring.Points) != 4*count || len(ring.Owners) != 2*count:
		return nil, errors.New("no points, or not one owner for each")
	}
	t := &Table{
		Digest: ring.Digest, Version: ring.GetVersion(), hash: hash.sum, tag: ring.GetHashTag(),
		points: make([]uint32, count), owners: make([]uint16, count),
	}
	var last uint32
	for i := range t.points {
		t.points[i] = binary.BigEndian.Uint32(ring.Points[4*i:])
		t.owners[i] = binary.BigEndian.Uint16(ring.Owners[2*i:])
		if t.points[i] < last || int(t.owners[i]) >= len(ring.Nodes) {
			return nil, errors.New("a point that is out of order, or whose owner is not a node")
		}
		last = t.points[i]
	}
	if last < hash.top {
		return nil, errors.New("no point for the highest hashes")
	}
	zones := map[string]int{}
	for _, node := range ring.Nodes {
		if node.Name == "" {
			return nil, errors.New("a node with no name")
		}
		if _, seen := zones[node.GetZone()]; !seen {
			zones[node.GetZone()] = t.zoneCount
			t.zoneCount++
		}
		t.Nodes, t.zones = append(t.Nodes, node.Name), append(t.zones, zones[node.GetZone()])
	}
	return t, nil
}

// Owner returns the node that owns a key.
func (t *Table) Owner(key string) string { return t.Nodes[t.owners[t.position(key)]] }

// Owners returns the owner of each key.
func (t *Table) Owners(keys []string) []string {
	owners := make([]string, len(keys))
	for i, key := range keys {
		owners[i] = t.Owner(key)
	}
	return owners
}

// Replicas returns up to count nodes, clockwise from a key: the first of each zone, and then the others.
func (t *Table) Replicas(key string, count int) []string {
	if count > len(t.Nodes) {
		count = len(t.Nodes)
	}
	firsts, others := make([]string, 0, count), []string(nil)
	met := make([]bool, len(t.Nodes)+t.zoneCount)
	metNode, metZone := met[:len(t.Nodes)], met[len(t.Nodes):]
	for start, step := t.position(key), 0; len(firsts) < count; step++ {
		if len(firsts) == t.zoneCount && len(firsts)+len(others) >= count {
			break
		}
		node := step - len(t.owners) // a very light node may have no point, and such nodes come last
		if node < 0 {
			node = int(t.owners[(start+step)%len(t.owners)])
		}
		if !metZone[t.zones[node]] {
			firsts = append(firsts, t.Nodes[node])
		} else if !metNode[node] {
			others = append(others, t.Nodes[node])
		}
		metNode[node], metZone[t.zones[node]] = true, true
	}
	return append(firsts, others[:count-len(firsts)]...)
}

// position is the index of the first point at or after the hash of a key, or of its tagged part.
func (t *Table) position(key string) int {
	if t.tag != "" {
		_, rest, _ := strings.Cut(key, t.tag[:1])
		if part, _, closed := strings.Cut(rest, t.tag[1:]); closed && part != "" {
			key = part
		}
	}
	hash := t.hash(key)
	return sort.Search(len(t.points), func(i int) bool { return t.points[i] >= hash })
}
