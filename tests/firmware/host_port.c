/* The C node as a process: its port is a conversation of whole numbers with c_node.py, a line at a time. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "packrank.h"

static packrank_frame inbox[4096];
static unsigned waiting, taken;
static int64_t room;
static packrank_cell_reading readings[PACKRANK_CELLS];

static int64_t number(void)
{
    int64_t value;
    if (scanf("%" SCNd64, &value) != 1) exit(0);
    return value;
}

static void ask(const char *question)
{
    puts(question);
    fflush(stdout);
}

static void read_cells(packrank_cells *cells)
{
    for (unsigned w = 0; w < PACKRANK_WORDS; w++) cells->word[w] = (uint32_t)number();
}

static void print_cells(const packrank_cells *cells)
{
    printf(" 0x");
    for (unsigned w = PACKRANK_WORDS; w > 0; w--) printf("%08" PRIx32, cells->word[w - 1]);
}

bool packrank_port_receive(packrank_frame *frame)
{
    if (taken == waiting) return false;
    *frame = inbox[taken++];
    return true;
}

bool packrank_port_send(const packrank_frame *frame)
{
    if (room == 0) return false;
    room--;
    printf("send %" PRIu32 " 0x", frame->id);
    for (unsigned i = 0; i < frame->length; i++) printf("%02x", frame->data[i]);
    putchar('\n');
    return true;
}

void packrank_port_set_switches(const packrank_cells *series, const packrank_cells *bypass)
{
    printf("switches");
    print_cells(series);
    print_cells(bypass);
    putchar('\n');
}

void packrank_port_set_contactor(bool closed)
{
    printf("contactor %d\n", closed);
}

void packrank_port_set_precharge(bool closed)
{
    printf("precharge %d\n", closed);
}

void packrank_port_set_converter(int32_t current_ua, int64_t power_uw)
{
    printf("converter %" PRId32 " %" PRId64 "\n", current_ua, power_uw);
}

void packrank_port_feedback(packrank_feedback *feedback)
{
    ask("feedback");
    read_cells(&feedback->series_closed);
    read_cells(&feedback->bypass_closed);
    feedback->contactor_closed = number();
    feedback->precharge_closed = number();
    feedback->emergency_stop = number();
}

void packrank_port_measure_pack(packrank_pack_reading *reading)
{
    ask("measure");
    reading->current_ua = (int32_t)number();
    reading->pack_voltage_100uv = (int32_t)number();
    reading->link_voltage_100uv = (int32_t)number();
    reading->age_us = (uint32_t)number();
    read_cells(&reading->faulty);
    reading->alarm = number();
    uint32_t charge_ua = (uint32_t)number(), discharge_ua = (uint32_t)number();
    packrank_limit_current(charge_ua, discharge_ua);
    packrank_report_converter(number());
    for (unsigned i = 0; i < PACKRANK_CELLS; i++) {
        readings[i].voltage_100uv = (int32_t)number();
        readings[i].soc_ppm = (int32_t)number();
        readings[i].soh_ppm = (int32_t)number();
        readings[i].temperature_mdegc = (int32_t)number();
    }
}

void packrank_port_measure_cell(unsigned cell, packrank_cell_reading *reading)
{
    *reading = readings[cell];
}

static void step(void)
{
    uint32_t now_us = (uint32_t)number();
    room = number();
    if (taken == waiting) taken = waiting = 0;
    for (int64_t left = number(); left > 0; left--) {
        packrank_frame *frame = &inbox[waiting++];
        frame->id = (uint32_t)number();
        frame->extended = number();
        frame->length = (uint8_t)number();
        for (unsigned i = 0; i < sizeof frame->data; i++) frame->data[i] = (uint8_t)number();
    }
    uint32_t wait_us = packrank_step(now_us);
    printf("done %" PRIu32 " %d %" PRIu32 "\n", wait_us, (int)packrank_get_mode(), packrank_get_faults());
    fflush(stdout);
}

int main(void)
{
    enum { START, START_CONNECTED, STEP, SHUTDOWN };
    packrank_cells engaged;
    for (;;) {
        switch (number()) {
        case START: packrank_start((uint16_t)number()); break;
        case START_CONNECTED:
            read_cells(&engaged);
            packrank_start_connected((uint16_t)number(), &engaged);
            break;
        case STEP: step(); break;
        case SHUTDOWN: packrank_shutdown(); break;
        default: return 1;
        }
    }
}
