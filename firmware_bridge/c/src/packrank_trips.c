/* What in the measurements and the relays' feedback must stop the pack. Empty, full, cold and hot are no faults:
 * what trips is current in an engaged cell that cannot take it.
 */
#include "packrank_internal.h"

#define WORSENING_100UV 500

packrank_reading_state packrank_readings;

static const packrank_point charge_by_temperature[] = PACKRANK_CHARGE_UA_BY_MDEGC;
static const packrank_point discharge_by_temperature[] = PACKRANK_DISCHARGE_UA_BY_MDEGC;
static const packrank_point charge_by_soc[] = PACKRANK_CHARGE_UA_BY_PPM;
static const packrank_point discharge_by_soc[] = PACKRANK_DISCHARGE_UA_BY_PPM;

static packrank_cells running_away, resting;
static int32_t best_low, best_high;

/* A reading that is missing or absurd is passed over. The numbers are of the engaged cells. */
typedef struct {
    packrank_cells unread, runaway;
    int32_t lowest_100uv, highest_100uv, coldest_mdegc, hottest_mdegc;
    uint32_t most_ua; /* in the direction of the measured current */
} survey;

void packrank_trips_start(void)
{
    packrank_limit_current(PACKRANK_NO_LIMIT, PACKRANK_NO_LIMIT);
    running_away = resting = (packrank_cells){{0}};
    packrank_sensors_start();
    packrank_tracking_start();
}

void packrank_trips_forget(void)
{
    running_away = (packrank_cells){{0}};
    packrank_sensors_forget();
}

void packrank_limit_current(uint32_t charge_ua, uint32_t discharge_ua)
{
    packrank_readings.charge_ua = charge_ua;
    packrank_readings.discharge_ua = discharge_ua;
}

static uint32_t derated(const packrank_cell_reading *cell, bool discharge)
{
    int32_t mdegc = cell->temperature_mdegc, ppm = cell->soc_ppm;
    int32_t most = discharge ? PACKRANK_AT(discharge_by_temperature, mdegc) : PACKRANK_AT(charge_by_temperature, mdegc);
    if (ppm == PACKRANK_NOT_MEASURED) return (uint32_t)most;
    int32_t by_soc = discharge ? PACKRANK_AT(discharge_by_soc, ppm) : PACKRANK_AT(charge_by_soc, ppm);
    return (uint32_t)(by_soc < most ? by_soc : most);
}

static void take_survey(const packrank_pack_reading *pack, survey *found)
{
    int32_t total = 0, counted = 0;
    *found = (survey){{{0}}, {{0}}, INT32_MAX, INT32_MIN, INT32_MAX, INT32_MIN, packrank_bms_limit(pack->current_ua)};
    for (unsigned i = 0; i < PACKRANK_CELLS; i++) {
        packrank_cell_reading cell = PACKRANK_NO_CELL_READING;
        packrank_port_measure_cell(i, &cell);
        int32_t voltage = cell.voltage_100uv, mdegc = cell.temperature_mdegc;
        bool engaged = packrank_has(&packrank_string.engaged, i) && !packrank_has(&pack->faulty, i);
        if (!packrank_within(voltage, PACKRANK_PLAUSIBLE_CELL_VOLTAGE_LOW_100UV,
                             PACKRANK_PLAUSIBLE_CELL_VOLTAGE_HIGH_100UV)) {
            packrank_add(&found->unread, i);
        } else if (engaged) {
            if (voltage < found->lowest_100uv) found->lowest_100uv = voltage;
            if (voltage > found->highest_100uv) found->highest_100uv = voltage;
            total += voltage;
            counted++;
        }
        if (!packrank_within(mdegc, PACKRANK_PLAUSIBLE_TEMPERATURE_LOW_MDEGC,
                             PACKRANK_PLAUSIBLE_TEMPERATURE_HIGH_MDEGC)) {
            packrank_add(&found->unread, i);
            /* A cell in runaway whose sensor has since failed is still hot. */
            if (packrank_has(&running_away, i)) packrank_add(&found->runaway, i);
            continue;
        }
        if (mdegc > PACKRANK_RUNAWAY_MDEGC) packrank_add(&found->runaway, i);
        if (!engaged) continue;
        if (mdegc < found->coldest_mdegc) found->coldest_mdegc = mdegc;
        if (mdegc > found->hottest_mdegc) found->hottest_mdegc = mdegc;
        uint32_t most_ua = derated(&cell, pack->current_ua > 0);
        if (most_ua < found->most_ua) found->most_ua = most_ua;
    }
    packrank_readings.mean_100uv = counted ? total / counted : 0;
}

static bool plausible_pack(const packrank_pack_reading *pack)
{
    return packrank_within(pack->current_ua, PACKRANK_PLAUSIBLE_CURRENT_LOW_UA, PACKRANK_PLAUSIBLE_CURRENT_HIGH_UA) &&
           pack->pack_voltage_100uv != PACKRANK_NOT_MEASURED;
}

static uint32_t doubt(const packrank_pack_reading *pack, const survey *cells)
{
    packrank_cells unread = packrank_without(cells->unread, &pack->faulty);
    if (packrank_stale(pack)) return PACKRANK_FAULT_MEASUREMENT_STALE;
    bool plausible = plausible_pack(pack) && 2 * packrank_count(&unread) <= PACKRANK_CELLS;
    return plausible ? 0 : PACKRANK_FAULT_MEASUREMENT_INVALID;
}

/* A current that the sensor does not show still shows as a cell that keeps getting worse. */
static void watch_drift(const survey *cells, bool at_rest, bool *rising, bool *falling)
{
    bool same = at_rest;
    PACKRANK_EACH_WORD(w) {
        uint32_t now_resting = at_rest ? packrank_string.engaged.word[w] : 0;
        if (now_resting != resting.word[w]) same = false;
        resting.word[w] = now_resting;
    }
    int32_t lowest = cells->lowest_100uv, highest = cells->highest_100uv;
    if (!same || lowest >= PACKRANK_CELL_VOLTAGE_LOW_100UV) best_low = INT32_MIN;
    if (!same || highest <= PACKRANK_CELL_VOLTAGE_HIGH_100UV) best_high = INT32_MAX;
    if (lowest < PACKRANK_CELL_VOLTAGE_LOW_100UV && lowest > best_low) best_low = lowest;
    if (highest > PACKRANK_CELL_VOLTAGE_HIGH_100UV && highest < best_high) best_high = highest;
    *rising = highest > (int64_t)best_high + WORSENING_100UV;
    *falling = lowest < (int64_t)best_low - WORSENING_100UV;
}

static uint32_t cell_voltage(const survey *cells, bool charging, bool discharging)
{
    uint32_t faults = 0;
    if (discharging && cells->lowest_100uv < PACKRANK_TRIP_CELL_VOLTAGE_LOW_100UV) {
        faults |= PACKRANK_FAULT_CELL_UNDERVOLTAGE;
    }
    if (charging && cells->highest_100uv > PACKRANK_TRIP_CELL_VOLTAGE_HIGH_100UV) {
        faults |= PACKRANK_FAULT_CELL_OVERVOLTAGE;
    }
    return faults;
}

static uint32_t temperature(const survey *cells, bool charging, bool discharging)
{
    if (!charging && !discharging) return 0;
    int32_t low = charging ? PACKRANK_TRIP_CHARGE_TEMPERATURE_LOW_MDEGC : PACKRANK_TRIP_TEMPERATURE_LOW_MDEGC;
    int32_t high = charging ? PACKRANK_TRIP_CHARGE_TEMPERATURE_HIGH_MDEGC : PACKRANK_TRIP_TEMPERATURE_HIGH_MDEGC;
    return (cells->hottest_mdegc > high ? PACKRANK_FAULT_OVERTEMPERATURE : 0) |
           (cells->coldest_mdegc < low ? PACKRANK_FAULT_UNDERTEMPERATURE : 0);
}

/* A string that is too low may rest or be charged. One that is too high has cells to spare. */
static uint32_t pack_voltage(int32_t voltage_100uv, bool discharging)
{
    bool past = voltage_100uv > PACKRANK_TRIP_PACK_VOLTAGE_HIGH_100UV ||
                (discharging && voltage_100uv < PACKRANK_TRIP_PACK_VOLTAGE_LOW_100UV);
    return past ? PACKRANK_FAULT_PACK_VOLTAGE : 0;
}

static bool past_derating(int32_t current_ua, uint32_t most_ua)
{
    int64_t beyond_idle = packrank_size(current_ua) - PACKRANK_IDLE_CURRENT_UA;
    return 1000 * beyond_idle > (int64_t)most_ua * (1000 + PACKRANK_CURRENT_MARGIN_PERMILLE);
}

static uint32_t of_string(const packrank_pack_reading *pack, const survey *cells, bool connected)
{
    bool rising, falling;
    watch_drift(cells, connected && packrank_size(pack->current_ua) <= PACKRANK_IDLE_CURRENT_UA, &rising, &falling);
    if (!connected || !packrank_any(&packrank_string.engaged)) return 0;

    /* Both hold while a converter turns round. */
    int32_t asked_ua = PACKRANK_LOAD_LEADS ? 0 : packrank_set_point.current_ua;
    bool charging = asked_ua < 0 || pack->current_ua < -PACKRANK_IDLE_CURRENT_UA;
    bool discharging = asked_ua > 0 || pack->current_ua > PACKRANK_IDLE_CURRENT_UA;
    return cell_voltage(cells, charging || rising, discharging || falling) |
           temperature(cells, charging, discharging) | pack_voltage(pack->pack_voltage_100uv, discharging) |
           (past_derating(pack->current_ua, cells->most_ua) ? PACKRANK_PAST_DERATING : 0);
}

/* An overcurrent, whether or not the readings are plausible: a dead short gives absurd ones too. */
bool packrank_trips_surge(const packrank_pack_reading *pack)
{
    if (packrank_stale(pack) || pack->current_ua == PACKRANK_NOT_MEASURED) return false;
    return !packrank_within(pack->current_ua, PACKRANK_TRIP_CURRENT_LOW_UA, PACKRANK_TRIP_CURRENT_HIGH_UA);
}

/* The conditions that hold. Readings that cannot be trusted raise one that does not latch, alone. */
uint32_t packrank_trips_readings(const packrank_pack_reading *pack, bool connected, bool audit, packrank_time now)
{
    survey cells;
    take_survey(pack, &cells);
    uint32_t conditions = doubt(pack, &cells);
    if (audit && !conditions) {
        packrank_sensors_audit(pack->current_ua, &cells.unread);
        packrank_sensors_check_wires(pack->current_ua, &cells.unread);
    }
    if (!conditions && packrank_sensors.all_frozen) conditions = PACKRANK_FAULT_MEASUREMENT_FROZEN;

    bool tracked = !conditions && connected && !PACKRANK_LOAD_LEADS;
    if (!tracked) packrank_tracking_pause(now);
    if (conditions) return conditions;

    running_away = cells.runaway;
    if (packrank_any(&running_away)) conditions |= PACKRANK_FAULT_OVERTEMPERATURE;
    if (packrank_trips_surge(pack)) conditions |= PACKRANK_FAULT_OVERCURRENT;
    if (tracked) conditions |= packrank_tracking_judge(pack, now);
    return conditions | of_string(pack, &cells, connected);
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
