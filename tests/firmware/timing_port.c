/* A port that lives in memory, for counting instructions on an emulated Cortex-M0+.
 * Its switches and converter follow at once. cortex.py fills in the readings and the frames.
 */
#include "packrank.h"

packrank_cell_reading cells[PACKRANK_CELLS];
packrank_frame inbox[8];
uint32_t waiting, frames_sent;

static packrank_feedback state = {.contactor_closed = true};
static int32_t current;

bool packrank_port_receive(packrank_frame *frame)
{
    if (waiting == 0) return false;
    *frame = inbox[--waiting];
    return true;
}

bool packrank_port_send(const packrank_frame *frame) { frames_sent++; return frame->length; }
void packrank_port_set_contactor(bool closed) { state.contactor_closed = closed; }
void packrank_port_set_precharge(bool closed) { state.precharge_closed = closed; }
void packrank_port_set_converter(int32_t current_ua, int64_t power_uw) { current = current_ua; (void)power_uw; }
void packrank_port_feedback(packrank_feedback *feedback) { *feedback = state; }
void packrank_port_measure_cell(unsigned cell, packrank_cell_reading *reading) { *reading = cells[cell]; }

void packrank_port_set_switches(const packrank_cells *series, const packrank_cells *bypass)
{
    state.series_closed = *series;
    state.bypass_closed = *bypass;
}

void packrank_port_measure_pack(packrank_pack_reading *reading)
{
    reading->current_ua = current;
    reading->pack_voltage_100uv = 33000 * (PACKRANK_CELLS - 2);
    reading->age_us = 0;
}

/* With all but the first two cells in the string. */
void start(void)
{
    for (unsigned i = 0; i < PACKRANK_CELLS; i++) packrank_add(i < 2 ? &state.bypass_closed : &state.series_closed, i);
    packrank_start_connected(1, &state.series_closed);
}
