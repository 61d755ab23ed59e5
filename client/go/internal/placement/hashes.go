package placement

import (
	"crypto/md5"
	"encoding/binary"
	"hash/crc32"
	"math"
	"unicode/utf16"
)

// A keyHash gives a key's place on a ring, from 0 to top.
type keyHash struct {
	sum func(key string) uint32
	top uint32
}

// keyHashes has them by their names in the IDL. Each must agree with the server's, bit for bit.
var keyHashes = map[string]keyHash{
	"md5":      {md5Key, math.MaxUint32},
	"fnv1_32":  {javaKey, math.MaxInt32},
	"fnv1a_64": {twemproxyKey, math.MaxUint32},
	"crc32":    {crc32Key, math.MaxUint32},
}

func md5Key(key string) uint32 {
	var stack [256]byte // []byte(key) would allocate above 32 bytes
	sum := md5.Sum(append(stack[:0], key...))
	return binary.LittleEndian.Uint32(sum[:])
}

// javaKey hashes UTF-16 code units, and mixes the result as a signed number.
func javaKey(key string) uint32 {
	const prime = 16777619
	state := uint32(2166136261)
	for _, r := range key {
		if r > math.MaxUint16 {
			high, low := utf16.EncodeRune(r)
			state, r = (state^uint32(high))*prime, low
		}
		state = (state ^ uint32(r)) * prime
	}
	h := int32(state)
	h += h << 13
	h ^= h >> 7
	h += h << 3
	h ^= h >> 17
	h += h << 5
	if h < 0 {
		h = -h // never MinInt32: only MinInt32 times 33 gives that, and the last XOR cleared the top bit
	}
	return uint32(h)
}

// twemproxyKey keeps only 32 bits, reads signed bytes, and gives 0 for an empty key, all as twemproxy does.
func twemproxyKey(key string) uint32 {
	if key == "" {
		return 0
	}
	h := uint32(0x84222325)
	for i := 0; i < len(key); i++ {
		h = (h ^ uint32(int8(key[i]))) * 0x1b3
	}
	return h
}

// crc32Key is crc32.ChecksumIEEE, which would copy the key to the heap.
func crc32Key(key string) uint32 {
	h := ^uint32(0)
	for i := 0; i < len(key); i++ {
		h = crc32.IEEETable[byte(h)^key[i]] ^ h>>8
	}
	return ^h
}
