/* Samples a Python process by its processor time, and notes who holds the interpreter's lock.
 *
 * Python cannot do this itself, because its signal handlers first take the lock. Load this with
 * LD_PRELOAD. It keeps four counters in a file named after the process, in the folder SAMPLES:
 * samples[whether on the main thread][whether holding the lock].
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/time.h>
#include <unistd.h>

/* These are weak, so that a child process that is not Python still starts. */
__attribute__((weak)) int Py_IsInitialized(void), PyGILState_Check(void);

static uint64_t (*samples)[2];

/* The kernel sends SIGPROF to the thread that was running. */
static void sample(int signal) {
    int holds_lock = Py_IsInitialized() && PyGILState_Check();
    __atomic_fetch_add(&samples[gettid() == getpid()][holds_lock], 1, __ATOMIC_RELAXED);
}

__attribute__((constructor)) static void start(void) {
    char path[4096];
    if (!PyGILState_Check) return;
    snprintf(path, sizeof path, "%s/%d", getenv("SAMPLES"), getpid());
    int file = open(path, O_RDWR | O_CREAT, 0600);
    if (ftruncate(file, 2 * sizeof *samples)) abort();
    samples = mmap(NULL, 2 * sizeof *samples, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    close(file);
    sigaction(SIGPROF, &(struct sigaction){.sa_handler = sample, .sa_flags = SA_RESTART}, NULL);
    setitimer(ITIMER_PROF, &(struct itimerval){{0, 1000}, {0, 1000}}, NULL);
}
