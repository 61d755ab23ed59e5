/* Closed-loop load on 127.0.0.1, bounded in time. Prints one JSON line.
 * Exits 1 on an ID that does not rise, and on an error reply unless those are expected.
 *
 * usage: load PORT id|ids|counter|lookup|incr [KEY=VALUE]...
 *   connections=1 depth=1 seconds=1   how many calls are in flight, and for how long
 *   batch=N                           the count of get_ids
 *   counter=bench                     the counter from which each call takes one number
 *   dialect=framed|unframed|compact   for id; the others are framed binary, and incr is Redis INCR
 *   agent=load agents=1               with more agents than one, the calls take them in turn
 *   rate=N                            rounds a second, if not as many as possible
 *   tls=1                             over TLS, with no check of the certificate
 *   refusals=1                        error replies are expected, and not counted */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <endian.h>
#include <netinet/tcp.h>
#include <openssl/ssl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

enum { BUFFER = 1 << 21, MAX_SAMPLES = 1 << 24, MAX_CALL = 256, MAX_AGENTS = 10000 };
typedef unsigned char byte;
typedef struct { int fd, have, due, seqid, answered; int64_t last; double sent; byte *in; SSL *tls; } Conn;

static enum { ID, IDS, COUNTER, LOOKUP, INCR } kind;
static int batch, framed, compact, agents, refusals;
static char names[MAX_AGENTS][64];
static const char *counter;
static long served, calls;

static double now(void) { struct timespec t; clock_gettime(CLOCK_MONOTONIC, &t); return t.tv_sec + t.tv_nsec / 1e9; }
static void die(const char *why) { fprintf(stderr, "load: %s\n", why); exit(1); }
static int ascending(const void *a, const void *b) { float x = *(float *)a, y = *(float *)b; return (x > y) - (x < y); }
static byte *put32(byte *p, uint32_t v) { v = htobe32(v); memcpy(p, &v, 4); return p + 4; }
static uint32_t get32(byte *p) { uint32_t v; memcpy(&v, p, 4); return be32toh(v); }
static int64_t get64(byte *p) { uint64_t v; memcpy(&v, p, 8); return be64toh(v); }
static byte *text(byte *p, const char *s) { return mempcpy(put32(p, strlen(s)), s, strlen(s)); }
static byte *put_varint(byte *p, uint64_t v) { for (; v > 127; v >>= 7) *p++ = v | 128; *p++ = v; return p; }
static byte *get_varint(byte *p, uint64_t *v) {
  *v = 0;
  for (int shift = 0;; shift += 7) { *v |= (uint64_t)(*p & 127) << shift; if (*p++ < 128) return p; }
}

static const char *option(char **argv, const char *key, const char *otherwise) {
  for (size_t n = strlen(key); *argv; argv++) if (!strncmp(*argv, key, n) && (*argv)[n] == '=') return *argv + n + 1;
  return otherwise;
}

static int write_call(byte *out, int seqid) {
  if (kind == INCR) return stpcpy((char *)out, "*2\r\n$4\r\nINCR\r\n$2\r\nid\r\n") - (char *)out;
  const char *agent = names[calls++ % agents];
  byte *p = out + 4 * framed;
  if (compact) {
    p = mempcpy(put_varint(mempcpy(p, "\x82\x21", 2), seqid), "\6get_id\x18", 8);
    p = mempcpy(put_varint(p, strlen(agent)), agent, strlen(agent));
  } else {
    p = put32(text(put32(p, 0x80010001), kind == ID ? "get_id" : kind == IDS ? "get_ids" : kind == COUNTER ? "get_counter_ids" : "lookup"), seqid);
    p = text(mempcpy(p, "\x0b\0\1", 3), kind == LOOKUP ? "bench" : agent);
    if (kind == IDS) p = put32(mempcpy(p, "\x08\0\2", 3), batch);
    if (kind == COUNTER) p = put32(mempcpy(text(mempcpy(p, "\x0b\0\2", 3), counter), "\x08\0\3", 3), 1);
    if (kind == LOOKUP) {
      char key[32];
      sprintf(key, "key-%d", seqid);
      p = text(mempcpy(p, "\x0b\0\2", 3), key);
    }
  }
  *p++ = 0;
  if (framed) put32(out, p - out - 4);
  return p - out;
}

static void count_id(Conn *c, int64_t id) {
  if (id <= c->last) die("an ID did not rise");
  c->last = id, served++;
}

/* Size of the first whole reply in p, or 0 where more bytes are needed. */
static int read_reply(Conn *c, byte *p, int have) {
  if (kind == INCR) {
    byte *end = memchr(p, '\n', have);
    if (end && *p != ':') die("error reply");
    return end ? served++, end - p + 1 : 0;
  }
  int size = framed ? (have < 4 ? BUFFER : 4 + (int)get32(p)) : 30;
  if (have < size) return 0;
  p += 4 * framed;
  if (compact) {
    uint64_t value;
    if (p[1] != 0x41) die("error reply");
    get_varint(get_varint(p + 2, &value) + 9, &value);
    return count_id(c, value >> 1), size;
  }
  byte *field = p + 12 + get32(p + 4);
  if (get32(p) != 0x80010002 || field[2]) return refusals ? size : (die("error reply"), 0);
  if (kind == ID) count_id(c, get64(field + 3));
  if (kind == COUNTER) count_id(c, get64(field + 8));
  if (kind == LOOKUP) served++;
  if (kind == IDS && (int)get32(field + 4) != batch) die("short batch");
  for (int i = 0; kind == IDS && i < batch; i++) count_id(c, get64(field + 8 + 8 * i));
  return size;
}

int main(int argc, char **argv) {
  if (argc < 3) die("usage: load PORT id|ids|counter|lookup|incr [KEY=VALUE]...");
  kind = !strcmp(argv[2], "id") ? ID : !strcmp(argv[2], "ids") ? IDS : !strcmp(argv[2], "lookup") ? LOOKUP : INCR;
  if (!strcmp(argv[2], "counter")) kind = COUNTER, counter = option(argv, "counter", "bench");
  int count = atoi(option(argv, "connections", "1")), depth = atoi(option(argv, "depth", "1"));
  double seconds = atof(option(argv, "seconds", "1")), rate = atof(option(argv, "rate", "0"));
  batch = atoi(option(argv, "batch", "0")), agents = atoi(option(argv, "agents", "1"));
  refusals = atoi(option(argv, "refusals", "0"));
  framed = !!strcmp(option(argv, "dialect", ""), "unframed"), compact = !strcmp(option(argv, "dialect", ""), "compact");
  if (agents < 1 || agents > MAX_AGENTS) die("agents must be from 1 to 10000");
  for (int i = 0; i < agents; i++) snprintf(names[i], sizeof *names, i ? "%s-%d" : "%s", option(argv, "agent", "load"), i);

  SSL_CTX *tls = atoi(option(argv, "tls", "0")) ? SSL_CTX_new(TLS_client_method()) : NULL;
  if (tls) SSL_CTX_set_read_ahead(tls, 1);
  prctl(PR_SET_TIMERSLACK, 1); /* or paced calls would go out in bursts */
  int poll = epoll_create1(0), one = 1;
  byte *out = malloc(MAX_CALL * depth);
  float *samples = malloc(MAX_SAMPLES * sizeof *samples);
  long taken = 0, rounds = 0;
  Conn *conns = calloc(count, sizeof *conns);
  struct epoll_event *ready = calloc(count, sizeof *ready);
  struct sockaddr_in to = {.sin_family = AF_INET, .sin_port = htons(atoi(argv[1])), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
  for (int i = 0; i < count; i++) {
    Conn *c = ready[i].data.ptr = conns + i;
    *c = (Conn){.fd = socket(AF_INET, SOCK_STREAM, 0), .seqid = i, .in = malloc(BUFFER)};
    if (connect(c->fd, (void *)&to, sizeof to)) die("cannot connect");
    setsockopt(c->fd, IPPROTO_TCP, TCP_NODELAY, &one, sizeof one);
    if (tls && (!SSL_set_fd(c->tls = SSL_new(tls), c->fd) || SSL_connect(c->tls) != 1)) die("no TLS");
    epoll_ctl(poll, EPOLL_CTL_ADD, c->fd, &(struct epoll_event){EPOLLIN, {.ptr = c}});
  }
  double start = now();
  for (int n = count; now() < start + seconds; n = epoll_wait(poll, ready, count, 100))
    for (int i = 0; i < n; i++) {
      Conn *c = ready[i].data.ptr;
      if (c->due) {
        int room = BUFFER - c->have, at = 0, size;
        int got = tls ? SSL_read(c->tls, c->in + c->have, room) : read(c->fd, c->in + c->have, room);
        if (got <= 0) die("connection closed");
        c->have += got;
        while (c->due && (size = read_reply(c, c->in + at, c->have - at))) at += size, c->due--;
        if (at) memmove(c->in, c->in + at, c->have -= at);
        if (c->due) continue;
        if (c->answered++ && taken < MAX_SAMPLES) /* the first includes the wait to be accepted */
          samples[taken++] = (now() - c->sent) * 1e6;
      }
      double early = rate ? start + rounds++ / rate - now() : 0;
      if (early > 0) usleep(early * 1e6);
      int size = 0;
      for (int k = 0; k < depth; k++) size += write_call(out + size, ++c->seqid);
      c->due = depth, c->sent = now();
      if ((tls ? SSL_write(c->tls, out, size) : write(c->fd, out, size)) != size) die("short write");
    }
  double took = now() - start;
  if (!taken) die("no reply");
  qsort(samples, taken, sizeof *samples, ascending);
  printf("{\"per_s\": %.0f, \"served\": %ld, \"p50_us\": %.1f, \"p99_us\": %.1f}\n", served / took, served,
         samples[taken / 2], samples[taken * 99 / 100]);
}
