/* A first-generation bladeRF, compiled against libbladeRF's own header. The file "newer" makes it libbladeRF 2.6. */
#include <libbladeRF.h>

#include "air.h"

static const char *sides[] = {"rx", "tx"};
static int enabled[2], formats[2], gains[2];
static bladerf_frequency tuned;

static int newer(void) { return !access(path("newer"), F_OK); }
void bladerf_version(struct bladerf_version *version) { *version = (struct bladerf_version){2, newer() ? 6 : 4, 0, ""}; }
int bladerf_is_fpga_configured(struct bladerf *d) { return !fault_is("no image"); }
int bladerf_get_frequency(struct bladerf *d, bladerf_channel c, bladerf_frequency *f) { *f = tuned; return 0; }
int bladerf_get_gain(struct bladerf *d, bladerf_channel c, bladerf_gain *gain) { *gain = gains[c]; return 0; }

int bladerf_open(struct bladerf **device, const char *identifier) {
    started = position = 0;
    return unplugged() ? BLADERF_ERR_NODEV : 0;
}
void bladerf_close(struct bladerf *device) { note("close"); }
const char *bladerf_strerror(int error) { return error == BLADERF_ERR_NODEV ? "No devices available" : "File or device I/O failure"; }
int bladerf_set_frequency(struct bladerf *d, bladerf_channel c, bladerf_frequency f) {
    return note("%s frequency %lu", sides[c], tuned = f < 237500000 ? 237500000 : f > 3800000000 ? 3800000000 : f);
}
int bladerf_set_sample_rate(struct bladerf *d, bladerf_channel c, bladerf_sample_rate r, bladerf_sample_rate *actual) {
    rate = *actual = r;
    return 0;
}
int bladerf_set_bandwidth(struct bladerf *d, bladerf_channel c, bladerf_bandwidth b, bladerf_bandwidth *actual) {
    *actual = b < 1500000 ? 1500000 : b > 28000000 ? 28000000 : b;
    return 0;
}
int bladerf_set_gain(struct bladerf *d, bladerf_channel c, bladerf_gain gain) { return note("%s gain %d", sides[c], gains[c] = gain > 66 ? 66 : gain); }
int bladerf_set_gain_mode(struct bladerf *d, bladerf_channel c, bladerf_gain_mode mode) { return mode ? 0 : BLADERF_ERR_UNSUPPORTED; }
int bladerf_get_gain_range(struct bladerf *d, bladerf_channel c, const struct bladerf_range **range) {
    static const struct bladerf_range gains = {-23000, 66000, 250, 0.001f};
    *range = &gains;
    return 0;
}
int bladerf_sync_config(struct bladerf *d, bladerf_channel_layout layout, bladerf_format format, unsigned buffers,
                        unsigned size, unsigned transfers, unsigned timeout) {
    formats[layout] = format;
    return size % 1024 || transfers >= buffers ? BLADERF_ERR_INVAL : 0;
}
int bladerf_enable_module(struct bladerf *d, bladerf_channel c, bool on) { return note("%s %s", sides[c], (enabled[c] = on) ? "on" : "off"); }
int bladerf_sync_rx(struct bladerf *d, void *samples, unsigned count, struct bladerf_metadata *metadata, unsigned timeout) {
    if (formats[0] != 1 + newer() || metadata->flags != (uint32_t)BLADERF_META_FLAG_RX_NOW) return BLADERF_ERR_INVAL;
    if (!(enabled[0] &= !fault_is("timeout"))) return BLADERF_ERR_TIMEOUT;
    int overrun = fault_is("overflow");
    metadata->timestamp = 777 + position, metadata->actual_count = count >> overrun;
    metadata->status = overrun ? BLADERF_META_STATUS_OVERRUN : 0;
    if (hear(samples, metadata->actual_count)) return BLADERF_ERR_IO;
    position += overrun * LOST_IN_OVERFLOW;
    return 0;
}
int bladerf_sync_tx(struct bladerf *d, const void *samples, unsigned count, struct bladerf_metadata *metadata, unsigned timeout) {
    if (!enabled[1]) return BLADERF_ERR_TIMEOUT;
    speak(samples, count);
    return 0;
}
