/* The cell switches: from one pattern to the next in waves, each broken before it is made. */
#include "packrank_internal.h"

packrank_string_state packrank_string;

static packrank_cells series, bypass, in_dead_time;
static packrank_cells follower; /* the cell of a swap that breaks as the other makes */
static packrank_time make_at, give_up_at, next_wave_at;
static int old_count;
static bool written;

void packrank_switches_start(void)
{
    packrank_string = (packrank_string_state){0};
    in_dead_time = follower = (packrank_cells){{0}};
    make_at = next_wave_at = 0;
    give_up_at = PACKRANK_NEVER;
    written = false;
}

static uint32_t all_cells(unsigned w)
{
    return w + 1 < PACKRANK_WORDS ? UINT32_MAX : UINT32_MAX >> (32 * PACKRANK_WORDS - PACKRANK_CELLS);
}

static packrank_cells conducting(void)
{
    return packrank_without(packrank_string.feedback.series_closed, &packrank_string.feedback.bypass_closed);
}

void packrank_switches_read(void)
{
    packrank_string.feedback = (packrank_feedback){0};
    packrank_port_feedback(&packrank_string.feedback);
}

/* Keep the cells that are found in the string, which may be carrying current. */
void packrank_switches_adopt(void)
{
    packrank_string.engaged = conducting();
    old_count = packrank_count(&packrank_string.engaged);
}

/* The switches that may be closed: those whose partner reports open, and has had the dead time. */
static uint32_t break_before_make(uint32_t wanted, uint32_t partner_closed, uint32_t waiting)
{
    return wanted & ~partner_closed & ~waiting;
}

/* Whether closed bypass switches could short the DC link, as no cell is known to be in the string. */
static bool shorts_link(bool live)
{
    packrank_cells in_string = conducting();
    return live && !packrank_any(&in_string);
}

static void write_switches(bool live)
{
    const packrank_feedback *feedback = &packrank_string.feedback;
    /* Twice, because what the first pass did may show in the feedback at once and allow more. */
    for (unsigned pass = 0; pass < 2; pass++) {
        bool changed = !written, no_bypass = shorts_link(live);
        PACKRANK_EACH_WORD(w) {
            uint32_t engaged = packrank_string.engaged.word[w], bypassed = no_bypass ? 0 : all_cells(w) & ~engaged;
            uint32_t new_series = break_before_make(engaged, feedback->bypass_closed.word[w], in_dead_time.word[w]);
            uint32_t new_bypass = break_before_make(bypassed, feedback->series_closed.word[w], in_dead_time.word[w]);
            if (new_series != series.word[w] || new_bypass != bypass.word[w]) changed = true;
            series.word[w] = new_series;
            bypass.word[w] = new_bypass;
        }
        if (!changed) return;
        written = true;
        packrank_port_set_switches(&series, &bypass);
        packrank_switches_read();
    }
}

/* Whether every switch has followed, or has had its time and been given up. */
static bool confirmed(bool live, packrank_time now)
{
    const packrank_feedback *feedback = &packrank_string.feedback;
    packrank_cells in_string = conducting(), not_out;
    packrank_cells not_in = packrank_without(packrank_string.engaged, &in_string);
    bool no_bypass = shorts_link(live);
    PACKRANK_EACH_WORD(w) {
        uint32_t out = (no_bypass ? UINT32_MAX : feedback->bypass_closed.word[w]) & ~feedback->series_closed.word[w];
        not_out.word[w] = all_cells(w) & ~packrank_string.engaged.word[w] & ~out & ~packrank_string.stuck.word[w];
    }
    if (packrank_any(&not_in) || packrank_any(&not_out)) {
        if (give_up_at == PACKRANK_NEVER) give_up_at = now + PACKRANK_SWITCH_TIMEOUT_US;
        if (now < give_up_at) return false;
        PACKRANK_EACH_WORD(w) {
            packrank_string.lost.word[w] |= not_in.word[w];
            packrank_string.stuck.word[w] |= not_out.word[w];
        }
    }
    give_up_at = PACKRANK_NEVER;
    return true;
}

/* A cell in its dead time may count as in or out, depending on which diode conducts. Either way a live string
 * stays within one cell of the range from its old count to its new one, and keeps at least one.
 */
static packrank_cells next_wave(const packrank_cells *target, bool live, bool keep_count, packrank_time now)
{
    const packrank_cells *engaged = &packrank_string.engaged;
    packrank_cells wave;

    /* The string is open at a lost cell, or already without it. */
    PACKRANK_EACH_WORD(w) wave.word[w] = engaged->word[w] & packrank_string.lost.word[w];
    if (packrank_any(&wave) || (live && now < next_wave_at)) return wave;

    int present = packrank_count(engaged), new_count = packrank_count(target);
    int fewest = (old_count < new_count ? old_count : new_count) - 1;
    int may_leave = present - (fewest > 1 ? fewest : 1);
    int may_join = (old_count > new_count ? old_count : new_count) + 1 - present;
    if (PACKRANK_WAVE_INTERVAL_US != 0 && may_leave > 1) may_leave = 1;
    if (PACKRANK_WAVE_INTERVAL_US != 0 && may_join > 1) may_join = 1;
    for (unsigned cell = 0; cell < PACKRANK_CELLS; cell++) {
        bool in = packrank_has(engaged, cell);
        if (in == packrank_has(target, cell)) continue;
        if (!live || (in ? may_leave-- : may_join--) > 0) packrank_add(&wave, cell);
    }
    return keep_count && packrank_count(&wave) < 2 ? (packrank_cells){{0}} : wave;
}

static bool stands(const packrank_cells *target)
{
    PACKRANK_EACH_WORD(w) {
        if (packrank_string.engaged.word[w] != target->word[w]) return false;
    }
    return true;
}

/* In its dead time a cell's diodes leave it out of a discharge, and put it into a charge. So a swap keeps the
 * string's voltage if the cell that is already so goes first, and the other follows.
 */
static packrank_cells follower_in(const packrank_cells *wave, int32_t current_ua)
{
    packrank_cells joining = packrank_without(*wave, &packrank_string.engaged);
    packrank_cells leaving = packrank_without(*wave, &joining), none = {{0}};
    if (!packrank_any(&leaving) || !packrank_any(&joining) || current_ua == PACKRANK_NOT_MEASURED) return none;
    if (current_ua > PACKRANK_IDLE_CURRENT_UA) return leaving;
    return current_ua < -PACKRANK_IDLE_CURRENT_UA ? joining : none;
}

static void break_cells(packrank_cells cells, packrank_time now)
{
    next_wave_at = now + PACKRANK_WAVE_INTERVAL_US;
    PACKRANK_EACH_WORD(w) packrank_string.engaged.word[w] ^= cells.word[w];
    in_dead_time = cells;
    if (PACKRANK_DEAD_TIME_US != 0) make_at = PACKRANK_NEVER;
}

/* With `keep_count`, cells only change places. */
void packrank_switches_move(const packrank_cells *wanted, bool live, bool keep_count, int32_t current_ua,
                            packrank_time now)
{
    const bool staggers = PACKRANK_HOLDS_COUNT && PACKRANK_DEAD_TIME_US != 0;
    packrank_string.settled = false;
    /* Dead time counts from the step after the break, as the break came some time after its step's `now`. */
    packrank_time broke_at = next_wave_at - PACKRANK_WAVE_INTERVAL_US;
    if (make_at == PACKRANK_NEVER && now > broke_at) make_at = now + PACKRANK_DEAD_TIME_US;
    if (now >= make_at) {
        in_dead_time = (packrank_cells){{0}};
        if (staggers && packrank_any(&follower)) {
            break_cells(follower, now);
            follower = (packrank_cells){{0}};
        }
    }
    for (;;) {
        write_switches(live);
        if (packrank_any(&in_dead_time) || !confirmed(live, now)) return;
        packrank_cells target = packrank_without(*wanted, &packrank_string.lost);
        if (stands(&target)) {
            old_count = packrank_count(&packrank_string.engaged);
            packrank_string.settled = true;
            return;
        }
        packrank_cells wave = next_wave(&target, live, keep_count, now);
        if (!packrank_any(&wave)) return;
        if (staggers && live) {
            follower = follower_in(&wave, current_ua);
            wave = packrank_without(wave, &follower);
        }
        break_cells(wave, now);
        write_switches(live);
        if (PACKRANK_DEAD_TIME_US != 0) return;
        in_dead_time = (packrank_cells){{0}};
    }
}

packrank_time packrank_switches_timer(packrank_time now)
{
    if (packrank_any(&in_dead_time)) return make_at == PACKRANK_NEVER ? now + 1 : make_at;
    if (give_up_at != PACKRANK_NEVER) return give_up_at;
    return packrank_string.settled ? PACKRANK_NEVER : next_wave_at;
}

bool packrank_switches_awaiting_feedback(void)
{
    return !packrank_string.settled && !packrank_any(&in_dead_time);
}
