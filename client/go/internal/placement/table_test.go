package placement

import (
	"strings"
	"testing"

	"github.com/apache/thrift/lib/go/thrift"

	"snowflaked.invalid/snowflaked/internal/idl"
)

// The conformance suite checks the owners and replicas against a server's.

func twoNodes() *idl.RingPoints {
	return &idl.RingPoints{
		Digest: "d", KeyHash: thrift.StringPtr("md5"), HashTag: thrift.StringPtr("{}"),
		Nodes:  []*idl.RingNode{{Name: "a"}, {Name: "b"}},
		Points: []byte{1, 0, 0, 0, 2, 0, 0, 0, 255, 255, 255, 255},
		Owners: []byte{0, 0, 0, 1, 0, 0},
	}
}

func TestBadPointsAreRefused(t *testing.T) {
	for name, spoil := range map[string]func(*idl.RingPoints){
		"no digest":     func(r *idl.RingPoints) { r.Digest = "" },
		"no key hash":   func(r *idl.RingPoints) { r.KeyHash = nil },
		"short tag":     func(r *idl.RingPoints) { *r.HashTag = "{" },
		"no points":     func(r *idl.RingPoints) { r.Points, r.Owners = nil, nil },
		"part of point": func(r *idl.RingPoints) { r.Points = append(r.Points, 0) },
		"few owners":    func(r *idl.RingPoints) { r.Owners = r.Owners[:4] },
		"out of order":  func(r *idl.RingPoints) { r.Points[0] = 3 },
		"low top":       func(r *idl.RingPoints) { r.Points[11] = 254 },
		"no such owner": func(r *idl.RingPoints) { r.Owners[3] = 2 },
		"no name":       func(r *idl.RingPoints) { r.Nodes[1].Name = "" },
	} {
		ring := twoNodes()
		spoil(ring)
		if _, err := NewTable(ring); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}

func TestOwnerDoesNotAllocate(t *testing.T) {
	key := strings.Repeat("🙂", 60)
	for name := range keyHashes {
		ring := twoNodes()
		*ring.KeyHash = name
		table, err := NewTable(ring)
		if err != nil {
			t.Fatal(err)
		}
		if allocations := testing.AllocsPerRun(100, func() { table.Owner(key) }); allocations > 0 {
			t.Errorf("%s: %v allocations", name, allocations)
		}
	}
}
