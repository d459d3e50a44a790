/* What the radio stand-ins share. RADIO names a folder:
     air.bin     int16 I and Q, heard over and over in real time; without it the device is unplugged
     fault       if present, "overflow" or "timeout"; it happens once
     calls.txt   gets a line for each setting
     sent.bin    gets what is transmitted */
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { LOST_IN_OVERFLOW = 12345 };
static double rate, started;
static uint64_t position;

static const char *path(const char *name) {
    static __thread char text[4096];
    snprintf(text, sizeof text, "%s/%s", getenv("RADIO"), name);
    return text;
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

static int note(const char *format, ...) {
    va_list values;
    va_start(values, format);
    FILE *log = fopen(path("calls.txt"), "a");
    vfprintf(log, format, values), fputc('\n', log), fclose(log);
    va_end(values);
    return 0;
}

static int unplugged(void) { return access(path("air.bin"), R_OK); }

static int fault_is(const char *kind) {
    char word[16] = "";
    FILE *file = fopen(path("fault"), "r");
    if (file) fgets(word, sizeof word, file), fclose(file);
    return !strcmp(word, kind) && !unlink(path("fault"));
}

static void pass_time(size_t count) {
    if (!started) started = now();
    position += count;
    double early = started + position / rate - now();
    if (early > 0) usleep(early * 1e6);
}

static int hear(void *samples, size_t count) {
    FILE *file = fopen(path("air.bin"), "rb");
    if (!file) return -1;
    fseek(file, 0, SEEK_END);
    fseek(file, position * 4 % ftell(file), SEEK_SET);
    for (size_t done = 0; (done += fread((int32_t *)samples + done, 4, count - done, file)) < count;) rewind(file);
    fclose(file), pass_time(count);
    return 0;
}

static void speak(const void *samples, size_t count) {
    FILE *file = fopen(path("sent.bin"), "ab");
    fwrite(samples, 4, count, file), fclose(file), pass_time(count);
}
