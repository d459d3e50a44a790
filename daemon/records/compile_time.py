"""Says about how long a first use will spend compiling. numba's compiler is mostly Python, so a short loop tells."""

import time

_LOOPS_FOR_A_SIGNAL = 1200  # compiling PRIME takes about as long as so many of the loop below


def compile_notice() -> str:
    start_s = time.thread_time()
    sorted({str(number): number for number in range(100_000)})
    seconds = _LOOPS_FOR_A_SIGNAL * (time.thread_time() - start_s)
    wait = f"{round(seconds / 60)} minutes" if seconds >= 90 else f"{max(10, round(seconds, -1)):.0f} seconds"
    return (
        f"compiling kernels for this processor, which takes up to about {wait} for each signal; only a first use waits"
    )
