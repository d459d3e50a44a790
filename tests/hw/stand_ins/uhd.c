/* A USRP N210 whose board tunes up to 2.2 GHz, compiled against UHD's own header. */
#include <math.h>
#include <uhd.h>

#include "air.h"

static double frequency, stamp, gain_now, ends;
static int code, streaming;
static char antenna[64];

#define HANDLE(kind) \
    uhd_error uhd_##kind##_make(uhd_##kind##_handle *h) { *h = malloc(1); return 0; } FREE(kind)
#define FREE(kind) \
    uhd_error uhd_##kind##_free(uhd_##kind##_handle *h) { free(*h); return note("free " #kind); }
#define SIDE(x) \
    uhd_error uhd_usrp_set_##x##_subdev_spec(uhd_usrp_handle h, uhd_subdev_spec_handle s, size_t m) { return note(#x " subdevice %s", s); } \
    uhd_error uhd_usrp_set_##x##_antenna(uhd_usrp_handle h, const char *name, size_t c) { return note(#x " antenna %s", strcpy(antenna, name)); } \
    uhd_error uhd_usrp_get_##x##_antenna(uhd_usrp_handle h, size_t c, char *out, size_t size) { strcpy(out, antenna); return 0; } \
    uhd_error uhd_usrp_set_##x##_rate(uhd_usrp_handle h, double r, size_t c) { rate = 1e8 / (int)(1e8 / r + 0.5); return 0; } \
    uhd_error uhd_usrp_get_##x##_rate(uhd_usrp_handle h, size_t c, double *out) { *out = rate; return 0; } \
    uhd_error uhd_usrp_set_##x##_freq(uhd_usrp_handle h, uhd_tune_request_t *r, size_t c, uhd_tune_result_t *result) { \
        return note(#x " frequency %.0f", frequency = r->target_freq > 2.2e9 ? 2.2e9 : r->target_freq); } \
    uhd_error uhd_usrp_get_##x##_freq(uhd_usrp_handle h, size_t c, double *out) { *out = frequency; return 0; } \
    uhd_error uhd_usrp_set_##x##_gain(uhd_usrp_handle h, double gain, size_t c, const char *name) { \
        return note(now() < ends ? #x " gain %g before the end" : #x " gain %g", gain_now = gain); } \
    uhd_error uhd_usrp_get_##x##_gain(uhd_usrp_handle h, size_t c, const char *name, double *out) { *out = gain_now; return 0; } \
    uhd_error uhd_usrp_get_##x##_bandwidth(uhd_usrp_handle h, size_t c, double *out) { *out = 40e6; return 0; } \
    uhd_error uhd_usrp_get_##x##_gain_range(uhd_usrp_handle h, const char *n, size_t c, uhd_meta_range_handle r) { return 0; } \
    uhd_error uhd_usrp_set_##x##_bandwidth(uhd_usrp_handle h, double b, size_t c) { return 0; } \
    uhd_error uhd_usrp_get_##x##_stream(uhd_usrp_handle h, uhd_stream_args_t *a, uhd_##x##_streamer_handle s) { \
        return strcmp(a->cpu_format, "sc16") || a->n_channels != 1 || a->channel_list[0]; }

HANDLE(meta_range) HANDLE(rx_streamer) HANDLE(tx_streamer) HANDLE(rx_metadata) HANDLE(async_metadata)
FREE(usrp) FREE(subdev_spec) FREE(tx_metadata) SIDE(rx) SIDE(tx)

uhd_error uhd_get_last_error(char *out, size_t size) { snprintf(out, size, "LookupError: KeyError: No devices found"); return 0; }
uhd_error uhd_usrp_make(uhd_usrp_handle *h, const char *args) {
    *h = malloc(1), started = position = 0;
    return unplugged() ? UHD_ERROR_KEY : note("open %s", args);
}
uhd_error uhd_subdev_spec_make(uhd_subdev_spec_handle *h, const char *markup) { *h = (void *)strdup(markup); return 0; }
uhd_error uhd_meta_range_start(uhd_meta_range_handle h, double *out) { *out = 0; return 0; }
uhd_error uhd_meta_range_stop(uhd_meta_range_handle h, double *out) { *out = 30; return 0; }
uhd_error uhd_rx_streamer_issue_stream_cmd(uhd_rx_streamer_handle h, const uhd_stream_cmd_t *command) {
    streaming = command->stream_mode == UHD_STREAM_MODE_START_CONTINUOUS && command->stream_now;
    return 0;
}
uhd_error uhd_rx_streamer_recv(uhd_rx_streamer_handle h, void **buffers, size_t count, uhd_rx_metadata_handle *md,
                               double timeout, bool one_packet, size_t *received) {
    *received = 0, stamp = 1000.25 + position / rate;
    streaming &= !fault_is("timeout");
    if (fault_is("overflow")) code = UHD_RX_METADATA_ERROR_CODE_OVERFLOW, position += LOST_IN_OVERFLOW;
    else if (!streaming || hear(buffers[0], count)) code = UHD_RX_METADATA_ERROR_CODE_TIMEOUT;
    else code = UHD_RX_METADATA_ERROR_CODE_NONE, *received = count;
    return 0;
}
uhd_error uhd_rx_metadata_error_code(uhd_rx_metadata_handle h, uhd_rx_metadata_error_code_t *out) { *out = code; return 0; }
uhd_error uhd_rx_metadata_time_spec(uhd_rx_metadata_handle h, int64_t *whole, double *fraction) {
    *whole = stamp, *fraction = stamp - *whole;
    return 0;
}
uhd_error uhd_tx_metadata_make(uhd_tx_metadata_handle *h, bool timed, int64_t whole, double fraction, bool start, bool end) {
    *h = (void *)strdup(end ? "end" : "");
    return 0;
}
uhd_error uhd_tx_streamer_send(uhd_tx_streamer_handle h, const void **buffers, size_t count, uhd_tx_metadata_handle *md,
                               double timeout, size_t *sent) {
    speak(buffers[0], *sent = count > 10000 ? 10000 : count);
    if (*(char *)*md) ends = now() + 0.2; /* the host runs ahead */
    return *(char *)*md ? note("tx off") : 0;
}
uhd_error uhd_tx_streamer_recv_async_msg(uhd_tx_streamer_handle h, uhd_async_metadata_handle *md, double timeout, bool *valid) {
    usleep(timeout * 1e5), *valid = true;
    return 0;
}
uhd_error uhd_async_metadata_event_code(uhd_async_metadata_handle h, uhd_async_metadata_event_code_t *out) {
    *out = now() < ends ? UHD_ASYNC_METADATA_EVENT_CODE_UNDERFLOW : UHD_ASYNC_METADATA_EVENT_CODE_BURST_ACK;
    return 0;
}
