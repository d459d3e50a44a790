"""GNU Radio's side of the comparisons. Debian's own Python runs this file; it prints the best CPU time."""

import json
import sys
import time

from gnuradio import blocks, digital, fec, filter, gr

REPEATS = 5
FRAME_BITS = 8192


def viterbi():
    # GNU Radio writes the generators 171 and 133 mirrored.
    decoder = fec.cc_decoder.make(FRAME_BITS, 7, 2, [79, 109], 0, -1, fec.CC_TERMINATED, False)
    return gr.sizeof_char, [fec.decoder(decoder, gr.sizeof_char, gr.sizeof_char)], gr.sizeof_char


def qpsk():
    matched = filter.fft_filter_ccf(1, filter.firdes.root_raised_cosine(1, 8, 1, 0.35, 81))
    timing = digital.symbol_sync_cc(digital.TED_GARDNER, 8, 0.01, 1.0, 1.0, 0.01, 1)
    return gr.sizeof_gr_complex, [matched, timing, digital.costas_loop_cc(0.03, 4)], gr.sizeof_gr_complex


def qpsk_polyphase():
    """Quicker: the matched filter is the synchroniser's interpolator, so it runs only where a symbol is."""
    taps = filter.firdes.root_raised_cosine(32, 32 * 8, 1, 0.35, 32 * 80)
    points = digital.constellation_qpsk().base()
    timing = digital.symbol_sync_cc(
        digital.TED_MUELLER_AND_MULLER, 8, 0.01, 1.0, 1.0, 0.01, 1, points, digital.IR_PFB_MF, 32, taps
    )
    return gr.sizeof_gr_complex, [timing, digital.costas_loop_cc(0.03, 4)], gr.sizeof_gr_complex


def seconds(chain, source, target):
    in_size, middle, out_size = chain()
    top, sink = gr.top_block(), blocks.file_sink(out_size, target)
    top.connect(blocks.file_source(in_size, source), *middle, sink)
    start = time.process_time()
    top.run()
    sink.close()
    return time.process_time() - start


def nothing(chain):
    """The same file read, with no work done on it."""
    size = chain()[0]
    return lambda: (size, [blocks.keep_one_in_n(size, 1 << 20)], size)


name, source, target = sys.argv[1:]
chain = {"viterbi": viterbi, "qpsk": qpsk, "qpsk_polyphase": qpsk_polyphase}[name]
reading = min(seconds(nothing(chain), source, target) for _ in range(REPEATS))
print(json.dumps(min(seconds(chain, source, target) for _ in range(REPEATS)) - reading))
