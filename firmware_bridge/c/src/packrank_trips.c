/* What in the measurements and the relays' feedback must stop the pack, and how long it must last first. */
#include "packrank_internal.h"

static bool plausible_cell(const packrank_cell_reading *cell)
{
    return packrank_within(cell->voltage_100uv, PACKRANK_PLAUSIBLE_CELL_VOLTAGE_LOW_100UV,
                           PACKRANK_PLAUSIBLE_CELL_VOLTAGE_HIGH_100UV) &&
           packrank_within(cell->temperature_mdegc, PACKRANK_PLAUSIBLE_TEMPERATURE_LOW_MDEGC,
                           PACKRANK_PLAUSIBLE_TEMPERATURE_HIGH_MDEGC);
}

static bool plausible_pack(const packrank_pack_reading *pack)
{
    return packrank_within(pack->current_ua, PACKRANK_PLAUSIBLE_CURRENT_LOW_UA, PACKRANK_PLAUSIBLE_CURRENT_HIGH_UA) &&
           pack->pack_voltage_100uv != PACKRANK_NOT_MEASURED;
}

/* Only current that makes it worse trips: an empty cell may be charged, and a full one discharged. */
static uint32_t cell_voltage(int32_t voltage_100uv, int32_t current_ua, int32_t set_point_ua)
{
    bool discharging = set_point_ua > 0 || current_ua > PACKRANK_IDLE_CURRENT_UA;
    bool charging = set_point_ua < 0 || current_ua < -PACKRANK_IDLE_CURRENT_UA;
    if (discharging && voltage_100uv < PACKRANK_TRIP_CELL_VOLTAGE_LOW_100UV) return PACKRANK_FAULT_CELL_UNDERVOLTAGE;
    if (charging && voltage_100uv > PACKRANK_TRIP_CELL_VOLTAGE_HIGH_100UV) return PACKRANK_FAULT_CELL_OVERVOLTAGE;
    return 0;
}

/* A bypassed cell trips only when it is so hot that bypassing is no longer enough. */
static uint32_t temperature(int32_t mdegc, bool engaged)
{
    if (mdegc > PACKRANK_RUNAWAY_MDEGC) return PACKRANK_FAULT_OVERTEMPERATURE;
    if (engaged && mdegc > PACKRANK_TRIP_TEMPERATURE_HIGH_MDEGC) return PACKRANK_FAULT_OVERTEMPERATURE;
    if (engaged && mdegc < PACKRANK_TRIP_TEMPERATURE_LOW_MDEGC) return PACKRANK_FAULT_UNDERTEMPERATURE;
    return 0;
}

/* An overcurrent, whether or not the readings are plausible: a dead short gives absurd ones too. */
bool packrank_trips_surge(const packrank_pack_reading *pack)
{
    if (packrank_stale(pack) || pack->current_ua == PACKRANK_NOT_MEASURED) return false;
    return !packrank_within(pack->current_ua, PACKRANK_TRIP_CURRENT_LOW_UA, PACKRANK_TRIP_CURRENT_HIGH_UA);
}

/* Readings that cannot be trusted raise a fault of their own, which does not latch, and no other. */
uint32_t packrank_trips_readings(const packrank_pack_reading *pack, bool loaded, int32_t set_point_ua)
{
    if (packrank_stale(pack)) return PACKRANK_FAULT_MEASUREMENT_STALE;
    if (!plausible_pack(pack)) return PACKRANK_FAULT_MEASUREMENT_INVALID;

    uint32_t faults = 0;
    for (unsigned i = 0; i < PACKRANK_CELLS; i++) {
        if (packrank_has(&pack->faulty, i)) continue;
        packrank_cell_reading cell = PACKRANK_NO_CELL_READING;
        packrank_port_measure_cell(i, &cell);
        if (!plausible_cell(&cell)) return PACKRANK_FAULT_MEASUREMENT_INVALID;
        bool engaged = loaded && packrank_has(&packrank_string.engaged, i);
        if (engaged) faults |= cell_voltage(cell.voltage_100uv, pack->current_ua, set_point_ua);
        faults |= temperature(cell.temperature_mdegc, engaged);
    }
    if (packrank_trips_surge(pack)) faults |= PACKRANK_FAULT_OVERCURRENT;
    if (loaded && !packrank_within(pack->pack_voltage_100uv, PACKRANK_TRIP_PACK_VOLTAGE_LOW_100UV,
                                   PACKRANK_TRIP_PACK_VOLTAGE_HIGH_100UV)) {
        faults |= PACKRANK_FAULT_PACK_VOLTAGE;
    }
    return faults;
}

uint32_t packrank_trips_relays(const packrank_outputs *outputs)
{
    const packrank_feedback *feedback = &packrank_string.feedback;
    uint32_t faults = 0;
    if (outputs->contactor && !feedback->contactor_closed) faults |= PACKRANK_FAULT_CONTACTOR_OPEN;
    if (!outputs->contactor && feedback->contactor_closed) faults |= PACKRANK_FAULT_CONTACTOR_WELDED;
    if (!outputs->precharge && feedback->precharge_closed) faults |= PACKRANK_FAULT_CONTACTOR_WELDED;
    return faults;
}

/* The slow delay leaves the controller time to see a cell's trouble and bypass it. */
static const struct {
    uint32_t fault;
    uint32_t delay_us;
} delayed[] = {
    {PACKRANK_FAULT_CELL_OVERVOLTAGE, PACKRANK_TRIP_DELAY_US},
    {PACKRANK_FAULT_CELL_UNDERVOLTAGE, PACKRANK_TRIP_DELAY_US},
    {PACKRANK_FAULT_OVERTEMPERATURE, PACKRANK_TRIP_DELAY_US},
    {PACKRANK_FAULT_UNDERTEMPERATURE, PACKRANK_TRIP_DELAY_US},
    {PACKRANK_FAULT_PACK_VOLTAGE, PACKRANK_TRIP_DELAY_US},
    {PACKRANK_FAULT_OVERCURRENT, PACKRANK_FAST_TRIP_DELAY_US},
    {PACKRANK_FAULT_MEASUREMENT_INVALID, PACKRANK_FAST_TRIP_DELAY_US},
    {PACKRANK_FAULT_CONTACTOR_OPEN, PACKRANK_CONTACTOR_TIMEOUT_US},
    {PACKRANK_FAULT_CONTACTOR_WELDED, PACKRANK_CONTACTOR_TIMEOUT_US},
};

#define DELAYED (sizeof delayed / sizeof delayed[0])

static packrank_time due[DELAYED];

void packrank_debounce_start(void)
{
    for (unsigned i = 0; i < DELAYED; i++) due[i] = PACKRANK_NEVER;
}

/* A condition becomes a fault once it has lasted its delay without a break. */
uint32_t packrank_debounce(uint32_t conditions, packrank_time now)
{
    for (unsigned i = 0; i < DELAYED; i++) {
        if (!(conditions & delayed[i].fault)) due[i] = PACKRANK_NEVER;
        else if (due[i] == PACKRANK_NEVER) due[i] = now + delayed[i].delay_us;
        if (now < due[i]) conditions &= ~delayed[i].fault;
    }
    return conditions;
}

packrank_time packrank_debounce_next_step(packrank_time now)
{
    packrank_time next = PACKRANK_NEVER;
    for (unsigned i = 0; i < DELAYED; i++) {
        if (now < due[i] && due[i] < next) next = due[i];
    }
    return next;
}
