/* packrank's pack node for microcontrollers: C99, no heap, no operating system, no floating point.
 *
 * Write the packrank_port_ functions, call packrank_start once, then call packrank_step from the main loop.
 * Nothing here may be called from an interrupt. Current and power are positive for discharge.
 */
#ifndef PACKRANK_H
#define PACKRANK_H

#include <stdbool.h>
#include <stdint.h>

#include "packrank_codec.h"
#include "packrank_settings.h"

#define PACKRANK_NOT_MEASURED INT32_MIN
#define PACKRANK_NO_LIMIT UINT32_MAX
#define PACKRANK_WORDS ((PACKRANK_CELLS + 31) / 32)

/* A set of cells, cell 0 in the lowest bit of the first word. Bits past the last cell must be 0. */
typedef struct {
    uint32_t word[PACKRANK_WORDS];
} packrank_cells;

static inline bool packrank_has(const packrank_cells *cells, unsigned cell)
{
    return (cells->word[cell / 32] >> cell % 32 & 1u) != 0;
}

static inline void packrank_add(packrank_cells *cells, unsigned cell)
{
    cells->word[cell / 32] |= UINT32_C(1) << cell % 32;
}

typedef struct {
    uint32_t id;
    bool extended;
    uint8_t length;
    uint8_t data[8];
} packrank_frame;

/* Where the switches are. One with no feedback line reports what was set, after its operating time. */
typedef struct {
    packrank_cells series_closed;
    packrank_cells bypass_closed;
    bool contactor_closed;
    bool precharge_closed;
    bool emergency_stop;
} packrank_feedback;

typedef struct {
    int32_t current_ua;
    int32_t pack_voltage_100uv; /* on the string's side of the contactor */
    int32_t link_voltage_100uv; /* on the converter's side; without it, precharge goes by time alone */
    uint32_t age_us;            /* of the oldest reading, the cells' included; UINT32_MAX before the first */
    packrank_cells faulty;      /* cells to keep out of the string; only a runaway in them trips */
    bool alarm;                 /* the BMS asks for the pack to be disconnected */
} packrank_pack_reading;

typedef struct {
    int32_t voltage_100uv;
    int32_t soc_ppm;
    int32_t soh_ppm;
    int32_t temperature_mdegc;
} packrank_cell_reading;

/* The port. None of these may block. Each setter is called at the first step, then when its value changes.
 * A structure to fill in arrives with its readings PACKRANK_NOT_MEASURED, its age UINT32_MAX, and the rest 0.
 */
bool packrank_port_receive(packrank_frame *frame);    /* the oldest in your queue; false when it is empty */
bool packrank_port_send(const packrank_frame *frame); /* false when there is no room; it is offered again */
void packrank_port_set_switches(const packrank_cells *series, const packrank_cells *bypass);
void packrank_port_set_contactor(bool closed);
void packrank_port_set_precharge(bool closed);
void packrank_port_set_converter(int32_t current_ua, int64_t power_uw);
void packrank_port_feedback(packrank_feedback *feedback);
void packrank_port_measure_pack(packrank_pack_reading *reading);
void packrank_port_measure_cell(unsigned cell, packrank_cell_reading *reading);

/* Start in the safe sequence. `sender` should differ at each start: a boot count, or noise from an ADC. */
void packrank_start(uint16_t sender);

/* Take over a pack whose contactor is closed, as if a command for `engaged` at no current had just come. */
void packrank_start_connected(uint16_t sender, const packrank_cells *engaged);

/* Do what is due. `now_us` is a free-running count, which may wrap at any power of two that is well above the time
 * between steps. If it steps back, no time passes. Returns the longest that the next step may wait, in
 * microseconds; step sooner when a frame comes, and often enough to see the emergency stop.
 */
uint32_t packrank_step(uint32_t now_us);

/* The BMS's own limits, as sizes; PACKRANK_NO_LIMIT for none. They stand until the next call or start. The node
 * holds the set-point to them, trips if the current stays past them, and tells the gateway.
 */
void packrank_limit_current(uint32_t charge_ua, uint32_t discharge_ua);

/* True while the converter cannot be reached or reports a fault. It stops the pack. */
void packrank_report_converter(bool fault);

/* Run the safe sequence and never connect again. Step until the mode is PACKRANK_MODE_SAFE. */
void packrank_shutdown(void);

packrank_mode packrank_get_mode(void);
uint32_t packrank_get_faults(void); /* PACKRANK_FAULT_ bits */

#endif
