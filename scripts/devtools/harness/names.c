/* Answers look-ups of names that end in ".test" from files, so that a test can slow, break or change DNS.
 * use: LD_PRELOAD=./names NAMES_FOLDER=D program
 * D/NAME holds a delay in milliseconds and an address, or "fail", or "hang" to wait for another answer.
 * Each look-up adds one byte to D/NAME.count. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int getaddrinfo(const char *name, const char *port, const struct addrinfo *hints, struct addrinfo **found) {
  int (*true_lookup)(const char *, const char *, const struct addrinfo *, struct addrinfo **) =
      dlsym(RTLD_NEXT, "getaddrinfo");
  const char *suffix = name ? strstr(name, ".test") : NULL;
  if (!suffix || (hints && hints->ai_flags & AI_NUMERICHOST)) return true_lookup(name, port, hints, found);

  char path[4096], answer[64] = "hang";
  int length = suffix - name + strlen(".test"), delay_ms = 0;
  snprintf(path, sizeof path, "%s/%.*s.count", getenv("NAMES_FOLDER"), length, name);
  int count = open(path, O_WRONLY | O_CREAT | O_APPEND, 0600);
  if (write(count, ".", 1) != 1) abort();
  close(count);

  *strrchr(path, '.') = 0;
  while (!strcmp(answer, "hang")) {
    FILE *file = fopen(path, "r");
    if (!file) return EAI_NONAME;
    if (fscanf(file, "%d %63s", &delay_ms, answer) != 2) abort();
    fclose(file);
    usleep(1000 * (strcmp(answer, "hang") ? delay_ms : 20));
  }
  return strcmp(answer, "fail") ? true_lookup(answer, port, hints, found) : EAI_AGAIN;
}
