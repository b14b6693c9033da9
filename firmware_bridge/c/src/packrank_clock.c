/* From the port's counter to a time that never goes back, and never runs ahead when the counter misbehaves.
 * Time that is counted but did not pass would cut a dead time short, so what is in doubt is not counted.
 */
#include "packrank_internal.h"

/* A longer gap between two steps could not be told from a counter that has gone back. */
#define LONGEST_GAP_US (UINT32_MAX / 2)

static uint32_t last_us, seen_bits, expected_us, behind_us;

void packrank_clock_start(uint32_t now_us)
{
    last_us = seen_bits = now_us;
    behind_us = 0;
}

/* The time that has passed if the counter is just wide enough for its values so far, and has wrapped. */
static uint32_t across_a_wrap(uint32_t now_us)
{
    uint32_t top = seen_bits;
    for (unsigned shift = 1; shift < 32; shift *= 2) top |= top >> shift;
    return (now_us - last_us) & top;
}

uint32_t packrank_clock_elapsed(uint32_t now_us)
{
    uint32_t elapsed_us = now_us - last_us;
    if (elapsed_us > LONGEST_GAP_US) {
        elapsed_us = across_a_wrap(now_us);
        if (elapsed_us > expected_us + PACKRANK_POLL_US) {
            behind_us = last_us - now_us;
            elapsed_us = 0;
        }
    } else if (elapsed_us >= behind_us) {
        /* A counter that was misread comes forward again by as much as it went back. */
        elapsed_us -= behind_us;
        behind_us = 0;
    }
    last_us = now_us;
    seen_bits |= now_us;
    return elapsed_us;
}

uint32_t packrank_clock_expect(packrank_time wait_us)
{
    expected_us = wait_us < LONGEST_GAP_US / 2 ? (uint32_t)wait_us : LONGEST_GAP_US / 2;
    return expected_us;
}
