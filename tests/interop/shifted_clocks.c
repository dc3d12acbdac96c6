/* Loaded with LD_PRELOAD, this moves a process's clocks by the two numbers of seconds in the file
   that SHIFTED_CLOCKS names: the wall clock, and the clock that counts time asleep. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    int (*real)(clockid_t, struct timespec *) = dlsym(RTLD_NEXT, "clock_gettime");
    int result = real(clock, time);
    long wall, boot;
    FILE *shifts;
    if ((clock == CLOCK_REALTIME || clock == CLOCK_BOOTTIME) &&
        (shifts = fopen(getenv("SHIFTED_CLOCKS"), "r"))) {
        if (fscanf(shifts, "%ld %ld", &wall, &boot) == 2)
            time->tv_sec += clock == CLOCK_REALTIME ? wall : boot;
        fclose(shifts);
    }
    return result;
}
