/* A stand-in for BitLib with the same calls. It samples the float32 file BITLIB_LINE, looped at 250 kS/s by the
   monotonic clock. A link that ends in "9" gets the simulated scope, as a failed link does from the real library. */
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static float line[1 << 22];
static long length, first, intro;
static int size, edge, state;
static double rate, level;
static bool simulated;

static long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (time.tv_sec + time.tv_nsec * 1e-9) * rate;
}

void BL_Initialize(void) {
    FILE *file = fopen(getenv("BITLIB_LINE"), "rb");
    length = fread(line, sizeof *line, sizeof line / sizeof *line, file);
    fclose(file);
}
int BL_Open(const char *links, int count) {
    simulated = strncmp(links, "USB:/", 5) || links[strlen(links) - 1] == '9';
    return count;
}
int BL_Select(int kind, int index) { return index; }
const char *BL_ID(void) { return simulated ? "SIMULATE" : "AB12CD34"; }
const char *BL_Version(int kind) { return "BS000501"; }
int BL_Count(int kind) { return kind == 3 ? 5 : 1; }
int BL_Mode(int mode) { return mode; }
double BL_Range(int index) { return (double[]){0.52, 1.1, 3.5, 5.2, 11}[index]; }
double BL_Offset(double volts) { return volts; }
bool BL_Enable(bool enabled) { return enabled; }
double BL_Rate(double hertz) { return rate = 250e3; }
int BL_Size(int samples) { return size = samples; }
bool BL_Trigger(double volts, int kind) { level = volts, edge = kind; return true; }
double BL_Intro(double seconds) { intro = seconds * rate; return seconds; }
int BL_State(void) { return state == 1 && now() >= first + size ? state = 2 : state; }
bool BL_Trace(double timeout, bool async) {
    first = now(), state = 1;
    for (long tried = 0; edge == 0 && tried < 20 * rate && line[(first + intro) % length] < level; tried++) first++;
    while (!async && BL_State() == 1) usleep(200);
    return true;
}
bool BL_Halt(void) { state = 0; return true; }
int BL_Acquire(int count, double *samples) {
    if (getenv("BITLIB_CRASH")) abort();
    usleep(60000);
    for (int n = 0; n < count; n++) samples[n] = line[(first + n) % length];
    return count;
}
void BL_Close(void) {}
