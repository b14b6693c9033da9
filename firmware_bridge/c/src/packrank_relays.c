/* The contactor and the precharge relay, whose feedback is believed only once they have had time to move. */
#include "packrank_internal.h"

packrank_relay_state packrank_relays;

static packrank_time written_at, moved_at, arc_out_at;
static bool written, contactor_coil, precharge_coil;

void packrank_relays_start(void)
{
    packrank_relays = (packrank_relay_state){0};
    arc_out_at = PACKRANK_NEVER;
    written = false;
}

static void write_coils(bool contactor, bool precharge, packrank_time now)
{
    if (!written || contactor != contactor_coil) packrank_port_set_contactor(contactor);
    if (!written || precharge != precharge_coil) packrank_port_set_precharge(precharge);
    written = true;
    contactor_coil = contactor;
    precharge_coil = precharge;
    written_at = now;
    moved_at = PACKRANK_NEVER;
    packrank_switches_read();
}

void packrank_relays_drive(bool contactor, bool precharge, packrank_time now)
{
    const packrank_feedback *feedback = &packrank_string.feedback;
    if (!written || contactor != contactor_coil || precharge != precharge_coil) write_coils(contactor, precharge, now);

    /* Timed from the next step, as the coil was changed some time after its own step's `now`. */
    if (moved_at == PACKRANK_NEVER && now > written_at) moved_at = now + PACKRANK_RELAY_TIME_US;
    packrank_relays.moved = PACKRANK_RELAY_TIME_US == 0 || now >= moved_at;
    if (contactor || precharge || !packrank_relays.moved || feedback->contactor_closed || feedback->precharge_closed) {
        arc_out_at = PACKRANK_NEVER;
    } else if (arc_out_at == PACKRANK_NEVER) {
        arc_out_at = now + PACKRANK_ARC_TIME_US;
    }
    packrank_relays.isolated = now >= arc_out_at;
}

packrank_time packrank_relays_timer(packrank_time now)
{
    if (packrank_relays.moved) return arc_out_at;
    return moved_at == PACKRANK_NEVER ? now + 1 : moved_at;
}
