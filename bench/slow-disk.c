/*
 * Preloaded into a server, this gives its data files the latency of a network disk: a millisecond for each read that
 * shared_buffers cannot serve. Processes wait side by side, and a read that goes on through a file does not wait.
 * It holds for the processes that first read while the file SLOW_DISK exists.
 */
#define _GNU_SOURCE
#include <stdlib.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

#define BLOCK 8192
#define STRIDE (8 * BLOCK)
#define DESCRIPTORS 4096

static void travel(int descriptor, off_t position) {
  static const struct timespec latency = {.tv_nsec = 1000000};
  static off_t previous[DESCRIPTORS];
  static pid_t asked;
  static int slow;
  if (asked != getpid()) {
    asked = getpid();
    slow = getenv("SLOW_DISK") && access(getenv("SLOW_DISK"), F_OK) == 0;
  }
  if (!slow || descriptor >= DESCRIPTORS || position % BLOCK != 0) return;
  off_t step = position - previous[descriptor];
  previous[descriptor] = position;
  if (step < 0 || step > STRIDE) nanosleep(&latency, NULL);
}

ssize_t pread(int descriptor, void *buffer, size_t count, off_t position) {
  travel(descriptor, position);
  return syscall(SYS_pread64, descriptor, buffer, count, position);
}

ssize_t preadv(int descriptor, const struct iovec *buffers, int count, off_t position) {
  travel(descriptor, position);
  return syscall(SYS_preadv, descriptor, buffers, count, position, 0);
}
