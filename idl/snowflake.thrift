/*
 * snowflaked: 64-bit, time-ordered IDs, counters and hash-ring lookups.
 *
 * One port (7609) serves both services, framed or unframed, binary or compact.
 * Generate a client for Snowflaked; it includes the calls of Snowflake.
 */

namespace c_glib Snowflaked
namespace cpp snowflaked
namespace d snowflaked
namespace go snowflaked
namespace haxe snowflaked
namespace java snowflaked
namespace netstd Snowflaked
namespace perl Snowflaked
namespace php Snowflaked
namespace py snowflaked_thrift
namespace rb SnowflakedThrift

/** The server's clock is behind its last ID, or outside the layout. Try another server. */
exception InvalidSystemClock { 1: string message }

/** A useragent must match [a-zA-Z][a-zA-Z0-9-]* and have at most 128 characters. */
exception InvalidUserAgentError { 1: string message }

/**
 * The calls of Twitter's 2010 service. They declare no exceptions, so an error arrives as a
 * TApplicationException whose message starts with the error's name and, where waiting helps,
 * ends in "retry_after_ms=N".
 */
service Snowflake {
  i64 get_worker_id()

  /** The server's wall clock, in milliseconds since 1970. */
  i64 get_timestamp()

  /** One new ID. The useragent names the caller in quotas, metrics and the ledger. */
  i64 get_id(1: string useragent)

  i64 get_datacenter_id()
}

/** The request is wrong and will fail again. For a batch, max_count is the largest size allowed. */
exception InvalidRequest { 1: string message, 2: optional i32 max_count }

/** This server cannot answer now. Try another, or this one later. */
exception Unavailable {
  1: string message
  2: optional i64 retry_after_ms
  /** True where a change may have been made all the same. Do not repeat it before you have looked. */
  3: optional bool outcome_unknown
}

/** The useragent is over its quota. */
exception RateLimited { 1: string message, 2: i64 retry_after_ms }

exception NotFound { 1: string message }

/** The ring is no longer at the version given, or the counter exists already. */
exception Conflict { 1: string message }

/** The admin token is missing or wrong. */
exception Unauthorized { 1: string message }

struct IdParts {
  /** Milliseconds since 1970. */
  1: i64 timestamp_ms
  2: i32 datacenter_id
  3: i32 worker_id
  4: i32 sequence
}

/** How an ID is packed: time since the epoch in the top bits, then these three fields. */
struct IdLayout {
  1: i64 epoch_ms
  2: i32 datacenter_bits
  3: i32 worker_bits
  4: i32 sequence_bits
}

struct ServerInfo {
  1: string version
  2: IdLayout layout
  /** Whether the server can issue an ID now. */
  3: bool ready
  /** Why it is not ready. */
  4: optional string reason
  5: i32 datacenter_id
  /** Absent while the server holds no slot. */
  6: optional i32 worker_id
  /** HOST:PORT, as the server advertises itself. */
  7: string address
  /** Absent on a standalone server. */
  8: optional string cluster_id
  /** The server's wall clock, in milliseconds since 1970. */
  9: i64 timestamp_ms
  /** A risk in how the server was started, which does not keep it from being ready. */
  10: optional string warning
}

/** What a server found wrong with itself, and what to do. New kinds may be added. */
struct HealthProblem { 1: string kind, 2: string message, 3: string fix }

struct HealthValue { 1: string name, 2: string value }

/** What `snowflaked health` and the status page ask of each server. */
struct ServerHealth {
  1: ServerInfo info
  /** A random number that names this process. */
  2: i64 run
  /** Over about ten seconds. */
  3: i64 ids_per_s
  4: list<HealthProblem> problems
  /** The settings that must be equal across a cluster, by flag. */
  5: list<HealthValue> settings
  /** A digest of each ring or, with over 32 rings, one of them all under the name "*". */
  6: list<HealthValue> rings
  /** These three are absent on a standalone server. */
  7: optional i64 lease_left_ms
  /** This clock minus the cluster's. Absent without ZooKeeper. */
  8: optional i64 clock_skew_ms
  /** Why the server has no connection to ZooKeeper. */
  9: optional string zookeeper_problem
}

struct StoredCluster {
  /** The cluster that this server's ZooKeeper holds now. Empty if it holds none, or does not answer. */
  1: string cluster_id
}

enum RingAlgorithm { KETAMA = 1, LIBMEMCACHED = 2, FNV1_32 = 3, CRC32 = 4, TWEMPROXY = 5, NGINX = 6 }

struct RingNode {
  1: string name
  /** 1 where absent. */
  2: optional i32 weight
  /** A node that is down owns no keys. Where absent: as the ring has it, or up. */
  3: optional bool down
  /** A key's replicas span as many zones as they can. Where absent: as the ring has it. Empty for none. */
  4: optional string zone
}

/**
 * A ring is of format 2 if it uses TWEMPROXY, NGINX, a hash tag, a zone or a node that is down. Only read_ring
 * and change_ring return such a ring. The other calls refuse it, because their callers may ignore those fields.
 */
struct Ring {
  1: string name
  2: list<RingNode> nodes
  /** Where absent: as the ring has it, or KETAMA for a new ring. */
  3: optional RingAlgorithm algorithm
  /** Points for each unit of weight. Where absent: as the ring has it, or 160. */
  4: optional i32 virtual_nodes
  /** From 1, in replies. In put_ring: only if the ring is still at this version. */
  5: optional i64 version
  /** Two characters around the part of a key to hash, or empty for none. Where absent: as the ring has it. */
  6: optional string hash_tag
}

/**
 * PUT, ADD and REMOVE are as put_ring, add_ring_nodes and remove_ring_nodes. UPDATE sets `down` and `zone` of
 * nodes that the ring has. All but PUT read only the name and the nodes of the ring that they are given.
 */
enum RingAction { PUT = 1, ADD = 2, REMOVE = 3, UPDATE = 4 }

/** All that a caller needs to look keys up by itself. A key belongs to the first point at or after its hash. */
struct RingPoints {
  /** A hash of the ring's content. If it is the one that the caller gave, only changed_ms is set besides. */
  1: string digest
  /** In a cluster, the later of two copies has the greater value. Otherwise 0. */
  2: i64 changed_ms
  3: optional i64 version
  /** "md5", "fnv1_32", "fnv1a_64" or "crc32". A caller must refuse one that it does not know. */
  4: optional string key_hash
  5: optional string hash_tag
  /** The nodes that are up, with their zones, in the order of their names. */
  6: optional list<RingNode> nodes
  /** Unsigned 32-bit integers, big-endian, in rising order. The last is at or above every hash. */
  7: optional binary points
  /** For each point, an index into nodes: unsigned 16-bit integers, big-endian. */
  8: optional binary owners
}

/** A limit on the IDs that one useragent takes. */
struct Quota {
  /** A useragent, a prefix such as "team-*" whose useragents share the rate, or "*" for each other one. */
  1: string useragent
  /** IDs a second. */
  2: double rate
  /** Seconds of unused rate that are saved up. 1 where absent. */
  3: optional double burst_s
  /** Seconds to go from a third of the rate to all of it. 0 where absent. */
  4: optional double warmup_s
  /** How long a call over the quota may wait before it is refused. 0 where absent. */
  5: optional i32 max_wait_ms
  /** In replies: "stored" (set with put_quota) or "settings" (this server's flags or file). */
  6: optional string source
  /** "server" (where absent) or "cluster". An older server skips this field: see put_cluster_quota. */
  7: optional string scope
}

struct QuotaRate { 1: string useragent, 2: double rate }

/** Each quota's use over about ten seconds, added up over `servers_counted` of the live `servers`. */
struct QuotaUse { 1: list<QuotaRate> ids_per_s, 2: i32 servers, 3: i32 servers_counted }

/** For servers: the IDs that one run of a server granted in the ticks after `after`, by bucket. */
struct QuotaGrants {
  1: string cluster_id
  2: i64 run
  3: i64 after
  4: i64 last
  /** No grant is older than this. */
  5: double age_s
  6: list<string> names
  7: list<i64> values
}

/** For servers: the IDs a second that one run of a server grants, by quota. */
struct QuotaRates { 1: string cluster_id, 2: i64 run, 3: list<string> names, 4: list<double> values }

/** A sequence of small, dense numbers. In create_counter, only the name is needed. */
struct Counter {
  /** 1 to 128 ASCII letters, digits and the signs _ . : - */
  1: string name
  /** The first number. 1 where absent, and always above a deleted counter of this name. */
  2: optional i64 start
  /** The last number. 2^63 - 1 where absent. */
  3: optional i64 max_value
  /** Whether numbers rise across all servers, and not only on each. */
  4: optional bool ordered
  /** The most that all servers together may reserve in a second, and at once. */
  5: optional i64 rate
  6: optional i64 burst
  /** In replies: the lowest number that no server has reserved. */
  7: optional i64 next_value
}

/** What raise_counter raises. An absent field stays as it is. */
struct CounterRaise {
  /** Servers issue no more numbers below this one. */
  1: optional i64 next_value
  2: optional i64 max_value
  3: optional i64 rate
  4: optional i64 burst
}

enum TraceStatus { ISSUED = 1, NOT_ISSUED = 2, UNKNOWN = 3 }

struct Trace {
  1: TraceStatus status
  /** Who was given the ID, where it was issued. */
  2: optional string useragent
}

/** Selects a part of one server's ledger. An absent field selects everything. */
struct LedgerQuery {
  1: optional string useragent
  2: optional i32 datacenter_id
  3: optional i32 worker_id
  /** First and last millisecond since 1970, both included. */
  4: optional i64 from_ms
  5: optional i64 to_ms
}

/**
 * IDs that one slot gave to one useragent. For each value v of the bitmap, with t = segment << 32 | v,
 * an ID has the time epoch_ms + (t >> sequence_bits) and the low sequence_bits of t as its sequence.
 */
struct LedgerChunk {
  1: i32 datacenter_id
  2: i32 worker_id
  3: string useragent
  4: i64 segment
  /** A portable 32-bit Roaring bitmap. */
  5: binary bitmap
}

/** The ledger has every ID that the slot issued from first_id to last_id, both included. */
struct LedgerSpan {
  1: i32 datacenter_id
  2: i32 worker_id
  3: i64 first_id
  4: i64 last_id
}

struct LedgerPage {
  1: list<LedgerChunk> chunks
  2: list<LedgerSpan> covered
  /** Pass it back for the next page. Absent on the last one. */
  3: optional string cursor
}

service Snowflaked extends Snowflake {
  /** From 1 to 10,000 new IDs, in rising order. */
  list<i64> get_ids(1: string useragent, 2: i32 count) throws (
    1: InvalidUserAgentError bad_agent, 2: InvalidSystemClock bad_clock,
    3: InvalidRequest bad_request, 4: Unavailable unavailable, 5: RateLimited limited)

  /** Splits an ID by this server's layout. */
  IdParts decode_id(1: i64 id) throws (1: InvalidRequest bad_request)

  /** The server's version, layout, slot and readiness. */
  ServerInfo describe()

  /** describe, with the lease, the rate and the server's own problems. */
  ServerHealth read_health()

  /** The node that owns a key. */
  string lookup(1: string ring, 2: string key) throws (
    1: InvalidRequest bad_request, 2: NotFound not_found, 3: Unavailable unavailable)

  /** The owners of up to 10,000 keys, in the keys' order, all from one version of the ring. */
  list<string> lookup_many(1: string ring, 2: list<string> keys) throws (
    1: InvalidRequest bad_request, 2: NotFound not_found, 3: Unavailable unavailable)

  /** Distinct nodes that are up, clockwise from a key: the first of each zone, then others; all where fewer exist. */
  list<string> lookup_replicas(1: string ring, 2: string key, 3: i32 count) throws (
    1: InvalidRequest bad_request, 2: NotFound not_found, 3: Unavailable unavailable)

  Ring get_ring(1: string name) throws (
    1: InvalidRequest bad_request, 2: NotFound not_found, 3: Unavailable unavailable)

  /** As get_ring. `format` is the newest that the caller knows: 2 for this IDL. */
  Ring read_ring(1: string name, 2: i32 format) throws (
    1: InvalidRequest bad_request, 2: NotFound not_found, 3: Unavailable unavailable)

  /** The ring's points, unless they still have the digest given. It is cheap enough to poll. */
  RingPoints get_ring_points(1: string name, 2: string digest) throws (
    1: InvalidRequest bad_request, 2: NotFound not_found, 3: Unavailable unavailable)

  list<string> list_rings() throws (1: Unavailable unavailable)

  /** The quotas in force on this server. */
  list<Quota> list_quotas() throws (1: Unavailable unavailable)

  /** The use of each quota across the cluster. It waits up to half a second for the other servers. */
  QuotaUse get_quota_use()

  /** Servers call these two on each other. They change nothing. */
  QuotaGrants read_quota_grants(1: i64 run, 2: i64 after)
  QuotaRates read_quota_rates()
  /** A server asks its peers for this before it repairs a ZooKeeper that seems empty. */
  StoredCluster read_cluster()

  /** From 1 to 10,000 new numbers of a counter, in rising order. They need not be consecutive. */
  list<i64> get_counter_ids(1: string useragent, 2: string counter, 3: i32 count) throws (
    1: InvalidUserAgentError bad_agent, 2: NotFound not_found,
    3: InvalidRequest bad_request, 4: Unavailable unavailable, 5: RateLimited limited)

  Counter get_counter(1: string name) throws (
    1: InvalidRequest bad_request, 2: NotFound not_found, 3: Unavailable unavailable)

  /** Up to 500 counters in the order of their names, from the first name after this one. */
  list<Counter> list_counters(1: string after) throws (1: Unavailable unavailable)

  // Calls that change something, or reveal who was given what, take the admin token.

  /** Creates or replaces a ring, and returns it as stored. */
  Ring put_ring(1: string token, 2: Ring ring) throws (
    1: InvalidRequest bad_request, 2: Conflict conflict, 3: Unauthorized denied, 4: Unavailable unavailable)

  /** Deletes a ring if it is still at the version given; absent or 0 means any. */
  void delete_ring(1: string token, 2: string name, 3: i64 version) throws (
    1: InvalidRequest bad_request, 2: NotFound not_found, 3: Unauthorized denied, 4: Unavailable unavailable,
    5: Conflict conflict)

  /** Adds nodes to a ring, or sets their weights. Concurrent changes all survive. */
  Ring add_ring_nodes(1: string token, 2: string name, 3: list<RingNode> nodes) throws (
    1: InvalidRequest bad_request, 2: NotFound not_found, 3: Unauthorized denied, 4: Unavailable unavailable,
    5: Conflict conflict)

  /** Takes nodes out of a ring. Concurrent changes all survive. */
  Ring remove_ring_nodes(1: string token, 2: string name, 3: list<string> nodes) throws (
    1: InvalidRequest bad_request, 2: NotFound not_found, 3: Unauthorized denied, 4: Unavailable unavailable,
    5: Conflict conflict)

  /** Changes a ring of any format up to `format`, and returns it as stored. */
  Ring change_ring(1: string token, 2: RingAction action, 3: Ring ring, 4: i32 format) throws (
    1: InvalidRequest bad_request, 2: NotFound not_found, 3: Unauthorized denied, 4: Unavailable unavailable,
    5: Conflict conflict)

  /** Stores a quota for every server of the cluster, and returns it with its defaults filled in. */
  Quota put_quota(1: string token, 2: Quota quota) throws (
    1: InvalidRequest bad_request, 2: Unauthorized denied, 3: Unavailable unavailable)

  /** put_quota with the scope "cluster". An older server refuses it, where put_quota would drop the scope. */
  Quota put_cluster_quota(1: string token, 2: Quota quota) throws (
    1: InvalidRequest bad_request, 2: Unauthorized denied, 3: Unavailable unavailable)

  /** Deletes a stored quota. */
  void delete_quota(1: string token, 2: string useragent) throws (
    1: InvalidRequest bad_request, 2: NotFound not_found, 3: Unauthorized denied, 4: Unavailable unavailable)

  /** Creates a counter, and returns it with its defaults filled in. */
  Counter create_counter(1: string token, 2: Counter counter) throws (
    1: InvalidRequest bad_request, 2: Conflict conflict, 3: Unauthorized denied, 4: Unavailable unavailable)

  /** Raises a counter's next number or its limits. */
  Counter raise_counter(1: string token, 2: string name, 3: CounterRaise least) throws (
    1: InvalidRequest bad_request, 2: NotFound not_found, 3: Unauthorized denied, 4: Unavailable unavailable)

  /** Deletes a counter. Its highest number is remembered. */
  void delete_counter(1: string token, 2: string name) throws (
    1: InvalidRequest bad_request, 2: NotFound not_found, 3: Unauthorized denied, 4: Unavailable unavailable)

  /** Whether this server issued an ID, and to whom. */
  Trace trace_id(1: string token, 2: i64 id) throws (
    1: InvalidRequest bad_request, 2: Unauthorized denied, 3: Unavailable unavailable)

  /** One page of this server's ledger. The cursor is absent or empty for the first. */
  LedgerPage read_ledger(1: string token, 2: LedgerQuery query, 3: string cursor) throws (
    1: InvalidRequest bad_request, 2: Unauthorized denied, 3: Unavailable unavailable)
}
