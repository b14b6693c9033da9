/* The least that links the node for a Cortex-M with no C library: a main loop and a port.
 * Every port function goes through a volatile register, so that the compiler can drop nothing.
 */
#include <stddef.h>

#include "packrank.h"

#define REGISTER (*(volatile uint8_t *)0x40000000u)

static void in(void *to, size_t size)
{
    for (uint8_t *at = to; size > 0; size--) *at++ = REGISTER;
}

static void out(const void *from, size_t size)
{
    for (const uint8_t *at = from; size > 0; size--) REGISTER = *at++;
}

bool packrank_port_receive(packrank_frame *frame) { in(frame, sizeof *frame); return REGISTER; }
bool packrank_port_send(const packrank_frame *frame) { out(frame, sizeof *frame); return REGISTER; }
void packrank_port_set_contactor(bool closed) { REGISTER = closed; }
void packrank_port_set_precharge(bool closed) { REGISTER = closed; }
void packrank_port_feedback(packrank_feedback *feedback) { in(feedback, sizeof *feedback); }
void packrank_port_measure_pack(packrank_pack_reading *reading) { in(reading, sizeof *reading); }

void packrank_port_measure_cell(unsigned cell, packrank_cell_reading *reading)
{
    REGISTER = (uint8_t)cell;
    in(reading, sizeof *reading);
}

void packrank_port_set_switches(const packrank_cells *series, const packrank_cells *bypass)
{
    out(series, sizeof *series);
    out(bypass, sizeof *bypass);
}

void packrank_port_set_converter(int32_t current_ua, int64_t power_uw)
{
    out(&current_ua, sizeof current_ua);
    out(&power_uw, sizeof power_uw);
}

void reset(void)
{
    packrank_start(REGISTER);
    for (;;) {
        uint32_t now_us;
        in(&now_us, sizeof now_us);
        if (REGISTER) packrank_shutdown();
        packrank_limit_current(REGISTER, REGISTER);
        packrank_report_converter(REGISTER);
        REGISTER = (uint8_t)packrank_step(now_us);
    }
}
