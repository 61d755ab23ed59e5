/*
 * The rules of docs/counters.md, for two servers and one counter. A check tries every order of the steps below, and
 * fails if a number can be issued twice. `scripts/check-model --case counters` runs it.
 *
 * A range counts as issued unless it is given back, which covers both kinds. Clocks are exact, and there is one rollback:
 * tests/counters/test_rules.py and the simulation cover skew, bursts, raises and repeated losses.
 */

#define SERVERS 2
/* A range and the burst are one number, and the rate is one a tick. */
#define TICKS   3
#define NUMBERS 8

/* The safety rules. A check can take one out, and must then find a duplicate. */
#define COMPARE_AND_SET (without != 1)  /* a counter is written only if it is as it was read */
#define CONFIRMED       (without != 2)  /* a range is used only after its write is confirmed */
#define LAST_RANGE      (without != 3)  /* only the last range is given back */
#define DROP_FIRST      (without != 4)  /* a range is dropped before it is given back */
#define RATE_LIMIT      (without != 5)  /* no reservation overdraws the bucket */
#define JUMP            (without != 6)  /* a record from under an older fence jumps before it is used */
#define ELAPSED_TIME    (without != 7)  /* the jump allows for the time since the known state */
#define NOTICE          (without != 8)  /* a server whose copy is ahead of ZooKeeper raises the fence */
#define SAVE_FIRST      (without != 9)  /* the copy is on disk before the range is used */
#define WAIT            (without != 10) /* after a new connection, servers let each other check before they write */

hidden byte without;

typedef Record { byte next, at, changed; bit fence }  /* the bucket was empty at `at` */
typedef Server {
  Record copy, disk, write;
  byte high;          /* the end of its last range, or 0 */
  bit writing, stale; /* a write is under way; the znode has changed since its read */
  bit unchecked       /* it has not read the counter on this connection */
}

Record znode, snapshot;
Server server[SERVERS];
bit fence, has_snapshot, rolled_back, ended;
byte now;
short issued;  /* a bit for each number that a server may have issued */
hidden byte i, n;

#define me             server[_pid - 1]
#define BEHIND(a, b)   (a.fence < b.fence || a.fence == b.fence && \
                        (a.changed < b.changed || a.changed == b.changed && a.next < b.next))
#define MAX(a, b)      ((a) > (b) -> (a) : (b))
#define CREDIT         (now > znode.at)
#define SHOWS_LOSS     (NOTICE && me.copy.fence == fence && BEHIND(znode, me.copy))
/* LIMIT: every server that saw a lost write is back within the wait. */
#define SETTLED        (!me.unchecked && (!WAIT || fence || !(server[0].unchecked || server[1].unchecked)))
#define MAY_WRITE      (SETTLED && !me.writing && !SHOWS_LOSS)
#define MUST_JUMP      (JUMP && znode.fence < fence)

inline assign(to, from) {
  to.next = from.next; to.at = from.at; to.changed = from.changed; to.fence = from.fence
}

inline forget_write(s) {
  s.write.next = 0; s.write.at = 0; s.write.changed = 0; s.write.fence = 0;
  s.writing = 0; s.stale = 0
}

inline mark_stale() {
  for (i : 0 .. SERVERS - 1) { server[i].stale = server[i].writing }
}

inline jump_from(base) {
  n = base.next + (ELAPSED_TIME -> now - base.at : 1);
  znode.next = MAX(n, znode.next); znode.at = now; znode.fence = fence
}

proctype counter_server() {
  do
  :: d_step { me.unchecked || BEHIND(me.copy, znode) || SHOWS_LOSS ->
       if
       :: SHOWS_LOSS -> fence = 1; printf("server %d raises the fence\n", _pid)
       :: !SHOWS_LOSS && znode.fence == fence -> assign(me.copy, znode)
       :: else
       fi;
       me.unchecked = 0 }
  :: d_step { MAY_WRITE && MUST_JUMP ->
       if
       :: BEHIND(znode, me.copy) -> jump_from(me.copy)
       :: else -> jump_from(znode)
       fi;
       mark_stale(); assign(me.copy, znode); printf("server %d jumps to %d\n", _pid, znode.next) }
  :: d_step { MAY_WRITE && !MUST_JUMP && znode.next < NUMBERS && (CREDIT || !RATE_LIMIT) ->
       assign(me.write, znode); me.write.next++; me.write.at = now; me.write.fence = fence;
       me.writing = 1 }
  :: atomic { me.writing ->  /* the write arrives, and its reply may be lost */
       n = !(COMPARE_AND_SET && me.stale);
       if
       :: n -> assign(znode, me.write); mark_stale()
       :: else
       fi;
       if
       :: (n || !CONFIRMED) && me.write.fence == fence ->
          me.high = (_pid == 1 && !ended -> me.write.next : 0); assign(me.copy, me.write);
          if
          :: SAVE_FIRST && _pid == 1 && !ended -> assign(me.disk, me.copy)
          :: else
          fi;
          printf("server %d may issue %d\n", _pid, me.write.next - 1);
          assert(!(issued & 1 << me.write.next));
          issued = issued | 1 << me.write.next
       :: true
       fi;
       forget_write(me) }
  :: d_step { _pid == 1 && !ended && MAY_WRITE && !MUST_JUMP && me.high && (!LAST_RANGE || znode.next == me.high) ->
       ended = 1; znode.next = me.high - 1; znode.changed++; mark_stale();
       assign(me.copy, znode); printf("server %d gives back %d\n", _pid, znode.next);
       issued = (DROP_FIRST -> issued & ~(1 << me.high) : issued); me.high = 0 }
  :: d_step { _pid == 1 && !ended ->  /* the servers are alike, so only the first ends */
       ended = 1; assign(me.copy, me.disk); forget_write(me);
       me.high = 0; printf("server %d crashes\n", _pid) }
  od
}

init {
  atomic {
    c_code { without = atoi(getenv("without")); };
    run counter_server(); run counter_server()
  }
  do
  :: d_step { now < TICKS -> now++ }
  :: d_step { !has_snapshot -> has_snapshot = 1; assign(snapshot, znode) }
  :: atomic { has_snapshot && !rolled_back ->
       rolled_back = 1; assign(znode, snapshot); snapshot.next = 0; snapshot.at = 0; snapshot.changed = 0;
       printf("ZooKeeper is rolled back\n");
       for (i : 0 .. SERVERS - 1) { forget_write(server[i]); server[i].unchecked = 1 }
       if
       :: fence = 1; printf("a restore raises the fence\n")
       :: true
       fi }
  od
}
