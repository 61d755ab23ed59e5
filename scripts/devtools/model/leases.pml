/*
 * The lease rules of docs/uniqueness.md, for two servers and one slot. `scripts/check-model` tries every order of
 * the steps below, and fails if two tenures could stamp the same time.
 *
 * A server that takes no step is stopped, paused or cut off from ZooKeeper. Time is in ticks. Each reading of a
 * clock may be up to SKEW ahead of the true time, so clocks differ, and step both ways. The comments that start
 * with LIMIT mark where a run is kept out of "The limits".
 *
 * The code is in server/snowflaked/leases/rules/. Left to the simulation: copies of a state directory, the lead,
 * the clock check, unequal settings, the fence's length and standalone nodes. The code also takes an equal version
 * with another record as evidence of a loss; the model holds without that.
 */

#define SERVERS     2
#define LEASE       2
#define MARK_AHEAD  1
#define SKEW        1   /* LIMIT: the most that two trusted clocks differ, four times --max-clock-skew-ms */

/* The safety rules. A check can take one out, and must then find a duplicate. */
#define FLOOR_FROM_LEASE  (without != 1)  /* a claim starts above the lease that it replaces */
#define FLOOR_FROM_MARK   (without != 2)  /* a resume starts above the mark */
#define MARK_AS_CEILING   (without != 3)  /* nothing is stamped beyond the mark */
#define LEASE_AS_CEILING  (without != 4)  /* nothing is stamped beyond the lease */
#define COMPARE_AND_SET   (without != 5)  /* a slot is written only if it is as it was read */
#define TOKEN             (without != 6)  /* only a record with our token is renewed */
#define FLOOR_ON_DISK     (without != 7)  /* a claim's floor is in the mark before the claim is sent */
#define DISK_FIRST        (without != 8)  /* a clean stop drops the lease from the disk before it releases */
#define LEASE_NEVER_FALLS (without != 9)  /* a renewal does not shorten the lease */
#define FENCE_MARGIN      (without != 10) /* a fence allows for the difference between clocks */
#define FENCE_HIDES_SLOT  (without != 11) /* a record from before the fence counts as leased until it ends */
#define RUNNING_LEASE     (without != 12) /* a lease is taken back from a fence if it surely runs */
#define GUARDED_WRITE     (without != 13) /* a slot is written only if the cluster's record is as it was read */
#define NOTICE_LOST_WRITE (without != 14) /* a server that finds its last write gone raises a fence */
#define REMEMBER_WRITE    (without != 15) /* the disk keeps that write after a clean stop */
#define WAIT_TO_FOUND     (without != 16) /* a server waits before it founds a cluster */
#define WAIT_TO_CLAIM     (without != 17) /* a server waits before it claims */
#define WAIT_TO_RENEW     (without != 18) /* a server waits before it renews a lease that may have ended */
#define WAIT_TO_RELEASE   (without != 19) /* or releases such a lease */
#define ZOOKEEPERS_CLOCK  (without != 20) /* a restore sets the fence by ZooKeeper's clock */
#define ALL_STOPPED_FLOOR (without != 21) /* restore --all-stopped frees a slot only above every clock */
#define SAME_CONNECTION   (without != 22) /* any other lease is taken back only on the connection that renewed it */
#define UNCHANGED_SLOT    (without != 23) /* and only if the slot shows no other holder since */

/* The bounds of one check, which `init` reads from the environment. */
hidden byte without, last_tick;
hidden byte slow_marks;              /* 0: a mark rises with its lease, which leaves far fewer states */
byte crashes, stops, timeouts;       /* how many more of each may happen */
byte wipes, rollbacks, restores;
byte needless_restores;              /* into a ZooKeeper that may have lost nothing */

#define MAX(a, b) ((a) > (b) -> (a) : (b))
#define MIN(a, b) ((a) < (b) -> (a) : (b))
#define BIT(i)    (1 << (i))

/* ---- ZooKeeper ---- */

#define NONE     0     /* as a cluster's ID, or as the token of a slot that is new or released */
#define OURS     1
#define ANOTHER  2
#define FENCED   255   /* the token of a slot that is behind the fence */

typedef Cluster { byte id, fence, version }
typedef Slot    { byte token, until, fence, version }   /* version 0: there is no znode */
typedef Data    { Cluster cluster; Slot slot }

Data zk;
Data snapshot;   /* what a rollback goes back to */
Data delayed;    /* a write that timed out and may still land, with the versions that it expects */
hidden Data nothing;

#define copy(to, from) \
    to.cluster.id = from.cluster.id; to.cluster.fence = from.cluster.fence; \
    to.cluster.version = from.cluster.version; to.slot.token = from.slot.token; to.slot.until = from.slot.until; \
    to.slot.fence = from.slot.fence; to.slot.version = from.slot.version

/* ---- A server ---- */

mtype = { IDLE, CLAIMING, RECOVERING, HOLDING };   /* the holder's phases */
mtype = { READ, WRITE, RELEASE };                  /* its next call to ZooKeeper */

typedef Disk {
    byte cluster, cluster_fence;     /* the cluster's record as it was last read */
    byte mark;
    byte token, until;               /* the lease; `until` is 0 if ZooKeeper must confirm it */
    byte fence, version;             /* of the last write to the slot that ZooKeeper confirmed */
}
typedef Server {
    mtype phase = IDLE, next = READ;
    bool joined;                     /* this process has read its cluster's record, or began with a running lease */
    bool connected;                  /* on the connection of its last renewal */
    byte floor, ceiling;
    Data seen;                       /* what it has read, and then what it will write */
    byte until;                      /* the lease that this write asks for */
    bool waits;                      /* whether this write must wait first */
}

Disk disks[SERVERS];
Server servers[SERVERS];

#define disk disks[me]
#define self servers[me]

/* ---- What only the checker knows ---- */

byte tick = 1;
short stamped;       /* bit t: some tenure may have stamped time t */
bool unnoticed;      /* ZooKeeper has lost data, and no fence has been raised since */
byte witnesses;      /* bit i: server i has evidence of that loss */
byte had_round;      /* bit i: it has had a whole round with ZooKeeper since */
bool claimed;        /* the servers are alike, so the first to claim is called server 0 */

byte clock;          /* as the current step has read it */
hidden byte t;

/* An indivisible step, and one that reads a clock. */
#define STEP(guard, action) d_step { guard -> action; skip }
#define TIMED_STEP(guard, action) \
    atomic { guard -> if :: clock = tick :: clock = tick + SKEW fi; d_step { action; clock = 0 } }

/* The property. A holder is taken to stamp every time that it may, whatever its clock says. */
#define LEASE_END (disk.until + (LEASE_AS_CEILING -> 0 : 1))

inline raise_ceiling() {
    do
    :: self.ceiling < LEASE_END && (self.ceiling < disk.mark || !MARK_AS_CEILING) ->
        self.ceiling++;
        printf("server %d may stamp %d\n", me, self.ceiling);
        assert(!(stamped & BIT(self.ceiling)));
        stamped = stamped | BIT(self.ceiling)
    :: else -> break
    od
}

/*
 * LIMIT: after a loss, some server has evidence of it, and reaches ZooKeeper before another's wait is over.
 * Without the rule there is still such a server, but it may be too late.
 */
#define WAIT_IS_OVER(rule) (!unnoticed || (witnesses & (BIT(me) | had_round)) || (witnesses && !rule))

/* ---- The rules ---- */

#define LOST_THE_RECORD(i) (zk.cluster.id == NONE && servers[i].joined)
#define LOST_A_FENCE(i)    (zk.cluster.id != NONE && zk.cluster.fence < disks[i].cluster_fence)
#define LOST_A_WRITE(i) \
    (zk.cluster.id != NONE && zk.cluster.fence == disks[i].fence && zk.slot.version < disks[i].version)
#define SURELY_RUNNING     (clock + SKEW < disk.until)
#define SAW_NO_TAKEOVER    ((self.connected || !SAME_CONNECTION) && (zk.slot.token == disk.token || !UNCHANGED_SLOT))

inline drop_round(server) {
    server.next = READ; server.until = 0; server.waits = false;
    copy(server.seen, nothing)
}

inline end_round() {
    drop_round(self);
    had_round = had_round | (witnesses & BIT(me))
}

inline stop_stamping() {
    self.phase = IDLE; self.floor = 0; self.ceiling = 0; self.connected = false
}

inline drop_lease() {
    disk.token = NONE; disk.until = 0
}

inline raise_mark(to) {
    disk.mark = MAX(disk.mark, MIN(to, LEASE_END));
    raise_ceiling()
}

inline hold() {
    self.phase = HOLDING;
    self.ceiling = MAX(self.ceiling, self.floor);
    raise_mark((slow_marks -> 0 : LEASE_END))
}

inline raise_fence(known_fence, length) {
    zk.cluster.fence = MAX(clock + length, MAX(known_fence, zk.cluster.fence) + 1);
    zk.cluster.id = OURS;
    zk.cluster.version++;
    unnoticed = false; witnesses = 0; had_round = 0;
    printf("the slot is fenced until %d\n", zk.cluster.fence)
}

inline prepare_write() {
    self.floor = (self.phase == HOLDING -> self.floor : MAX(self.floor, clock - 1));
    self.until = MAX(MAX(disk.until, self.floor), clock + LEASE);
    self.seen.slot.until = (LEASE_NEVER_FALLS -> MAX(self.seen.slot.until, self.until) : clock + LEASE);
    self.seen.slot.token = disk.token;
    self.seen.slot.fence = self.seen.cluster.fence;
    self.next = WRITE
}

inline new_token() {
    disk.token = 1 + me;
    do
    :: disk.token == zk.slot.token || disk.token == snapshot.slot.token || disk.token == delayed.slot.token ->
        disk.token = disk.token + SERVERS
    :: else -> break
    od
}

inline claim() {
    claimed = true;
    self.phase = CLAIMING;
    self.floor = MAX(disk.mark, (FLOOR_FROM_LEASE -> self.seen.slot.until : 0));
    new_token();
    disk.mark = MAX(disk.mark, MAX((FLOOR_ON_DISK -> self.floor : 0), clock));
    self.waits = true;
    prepare_write();
    printf("server %d, whose clock says %d, prepares a claim above %d\n", me, clock, self.floor)
}

inline renew_or_claim() {
    copy(self.seen, zk);
    if
    :: zk.slot.fence < zk.cluster.fence && FENCE_HIDES_SLOT ->
        self.seen.slot.token = FENCED; self.seen.slot.until = MAX(zk.slot.until, zk.cluster.fence)
    :: else
    fi;
    t = self.seen.slot.token;
    if
    :: self.phase == IDLE ->
        if
        :: (t == NONE || self.seen.slot.until < clock) && (me == 0 || claimed) -> claim()
        :: else -> end_round()
        fi
    :: self.phase != IDLE && t != NONE && t != FENCED && (t == disk.token || !TOKEN) ->
        if
        :: self.phase == HOLDING && disk.until >= clock + LEASE -> end_round()   /* it would add nothing */
        :: else -> self.waits = !SURELY_RUNNING; prepare_write()
        fi
    :: t == FENCED && disk.until && disk.fence < zk.cluster.fence &&
            (SURELY_RUNNING || !RUNNING_LEASE || SAW_NO_TAKEOVER) ->
        printf("server %d prepares to take the slot back from behind the fence\n", me);
        prepare_write()
    :: else ->
        printf("server %d gives up the slot\n", me);
        stop_stamping(); drop_lease(); end_round()
    fi
}

/* The reads of a round and any repair are one step: a write that rests on older reads fails its checks. */
inline read() {
    if
    :: LOST_THE_RECORD(me) || LOST_A_FENCE(me) ||
            (LOST_A_WRITE(me) && NOTICE_LOST_WRITE && (disk.token != NONE || REMEMBER_WRITE)) ->
        printf("server %d repairs the cluster\n", me);
        raise_fence(disk.cluster_fence, LEASE + (FENCE_MARGIN -> SKEW : 0))
    :: zk.cluster.id == NONE && disk.cluster == NONE && WAIT_IS_OVER(WAIT_TO_FOUND) ->
        printf("server %d founds a cluster\n", me);
        zk.cluster.id = ANOTHER; zk.cluster.version = 1; unnoticed = false
    :: else ->
        if
        :: zk.cluster.id != NONE && (disk.cluster == NONE || disk.cluster == zk.cluster.id) ->
            self.joined = true; disk.cluster = zk.cluster.id; disk.cluster_fence = zk.cluster.fence;
            renew_or_claim()
        :: else
        fi
    fi
}

/* ZooKeeper's multi: check the version of the cluster's record, and set the slot. */
#define WOULD_LAND(write) \
    ((write.cluster.version == zk.cluster.version || !GUARDED_WRITE) && \
        (write.slot.version == zk.slot.version || !COMPARE_AND_SET))

inline land(write) {
    zk.slot.token = write.slot.token; zk.slot.until = write.slot.until; zk.slot.fence = write.slot.fence;
    zk.slot.version++;
    printf("ZooKeeper stores token %d until %d\n", zk.slot.token, zk.slot.until)
}

inline restart() {
    drop_round(self);
    stop_stamping();
    self.joined = tick < disk.until;
    if
    :: disk.token != NONE -> self.phase = RECOVERING; self.floor = (FLOOR_FROM_MARK -> disk.mark : 0)
    :: else
    fi;
    witnesses = (zk.cluster.id == NONE && !self.joined -> witnesses & ~BIT(me) : witnesses)
}

inline crash() {
    printf("server %d crashes\n", me);
    crashes--;
    restart()
}

inline write(then_crash) {
    if
    :: WOULD_LAND(self.seen) ->
        land(self.seen);
        t = disk.until; disk.until = self.until; self.connected = true;
        hold();
        if
        :: then_crash -> raise_mark(tick + SKEW + MARK_AHEAD); disk.until = t; crash()   /* the lease is not saved */
        :: else -> disk.fence = zk.slot.fence; disk.version = zk.slot.version; end_round()
        fi
    :: else ->
        if
        :: self.phase == CLAIMING -> stop_stamping(); drop_lease()
        :: else
        fi;
        drop_round(self)
    fi
}

inline time_out() {
    printf("the write of server %d times out\n", me);
    timeouts--;
    copy(delayed, self.seen); drop_round(self)
}

inline stop_cleanly() {
    t = MAX(self.floor, (self.phase == HOLDING -> MIN(clock, self.ceiling) : clock));
    printf("server %d stops cleanly, having stamped nothing after %d\n", me, t);
    stops--;
    stamped = stamped & ~(BIT(MAX(self.ceiling, t) + 1) - BIT(t + 1));
    drop_round(self); stop_stamping();
    self.next = RELEASE; self.waits = !SURELY_RUNNING; self.until = t; self.seen.slot.token = disk.token;
    if
    :: DISK_FIRST -> disk.mark = MIN(disk.mark, t); drop_lease()
    :: else
    fi
}

inline stop_with_token() {
    printf("server %d stops, and may not release the slot yet\n", me);
    stops--;
    disk.until = 0;
    restart()
}

inline release() {
    if
    :: zk.slot.token == self.seen.slot.token && (!self.waits || WAIT_IS_OVER(WAIT_TO_RELEASE)) ->
        printf("server %d releases the slot\n", me);
        zk.slot.token = NONE; zk.slot.until = MIN(zk.slot.until, self.until); zk.slot.version++;
        disk.fence = zk.slot.fence; disk.version = zk.slot.version
    :: else
    fi;
    restart()
}

#define MAY_WRITE \
    (self.next == WRITE && (!self.waits || WAIT_IS_OVER((self.phase == CLAIMING -> WAIT_TO_CLAIM : WAIT_TO_RENEW))))

proctype server(byte me) {
    do
    :: TIMED_STEP(self.next == READ, read())
    :: STEP(MAY_WRITE, write(false))
    :: TIMED_STEP(slow_marks && self.phase == HOLDING && tick <= disk.until, raise_mark(clock + MARK_AHEAD))
    :: STEP(self.phase == RECOVERING && tick < disk.until, printf("server %d resumes alone\n", me); hold())
    :: TIMED_STEP(stops && self.phase != IDLE && !(witnesses & BIT(me)), stop_cleanly())   /* after a last round */
    :: STEP(stops && self.phase != IDLE && !(witnesses & BIT(me)), stop_with_token())
    :: STEP(self.next == RELEASE, release())
    :: STEP(crashes, crash())
    :: STEP(crashes && MAY_WRITE, write(true))
    :: STEP(timeouts && MAY_WRITE && !delayed.slot.token, time_out())
    od
}

/* ---- Time, and what can happen to ZooKeeper ---- */

inline land_late() {
    if
    :: WOULD_LAND(delayed) -> land(delayed)
    :: else
    fi;
    copy(delayed, nothing)
}

/* Every connection ends, and with it every call that is under way. */
inline go_back_to(data) {
    copy(zk, data); copy(delayed, nothing); copy(snapshot, nothing);
    unnoticed = true; had_round = 0; witnesses = 0;
    for (t : 0 .. SERVERS - 1) {
        witnesses = witnesses | (LOST_THE_RECORD(t) || LOST_A_FENCE(t) || LOST_A_WRITE(t)) << t;
        drop_round(servers[t]); servers[t].connected = false
    }
}

inline restore() {
    printf("snowflaked restore\n");
    clock = (ZOOKEEPERS_CLOCK -> clock : 0);
    raise_fence(0, LEASE + SKEW)
}

/* LIMIT: every server has stopped with no lease on its disk, and none has stamped ahead of the clocks. */
#define NO_LEASE(i) (disks[i].token == NONE || servers[i].phase == RECOVERING && !disks[i].until)
#define STOPPED(i)  (NO_LEASE(i) && servers[i].next == READ)

inline restore_all_stopped() {
    restores--;
    stamped = stamped & (BIT(tick + SKEW + 1) - 1);
    restore();
    zk.slot.token = NONE; zk.slot.fence = zk.cluster.fence; zk.slot.version++;
    zk.slot.until = (ALL_STOPPED_FLOOR -> clock + SKEW : clock);
    printf("--all-stopped frees the slot above %d\n", zk.slot.until)
}

init {
    atomic {
        c_code {
            without = atoi(getenv("without")); last_tick = atoi(getenv("ticks"));
            slow_marks = atoi(getenv("slow_marks")); now.crashes = atoi(getenv("crashes"));
            now.stops = atoi(getenv("stops")); now.timeouts = atoi(getenv("timeouts"));
            now.wipes = atoi(getenv("wipes")); now.rollbacks = atoi(getenv("rollbacks"));
            now.restores = atoi(getenv("restores")); now.needless_restores = atoi(getenv("needless_restores"));
        };
        zk.cluster.id = OURS; zk.cluster.version = 1;
        run server(0); run server(1)
    }
    do
    :: STEP(tick < last_tick, tick++; printf("the time is %d\n", tick))
    :: STEP(delayed.slot.token, land_late())
    :: STEP(wipes, wipes--; printf("ZooKeeper is wiped\n"); go_back_to(nothing))
    :: STEP(rollbacks && !snapshot.cluster.id, printf("ZooKeeper takes a snapshot\n"); copy(snapshot, zk))
    :: STEP(rollbacks && snapshot.cluster.id, rollbacks--; printf("ZooKeeper is rolled back\n"); go_back_to(snapshot))
    :: TIMED_STEP(restores && unnoticed, restores--; restore())
    :: TIMED_STEP(needless_restores, needless_restores--; restore())
    :: TIMED_STEP(restores && unnoticed && STOPPED(0) && STOPPED(1), restore_all_stopped())
    od
}
