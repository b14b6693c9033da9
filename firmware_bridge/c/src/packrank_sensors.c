/* Which cells' readings cannot be believed: missing, absurd, frozen, or from a loose sense wire.
 * This is judged once a state period, so that the gateway hears of a lost cell as soon as the node refuses it.
 */
#include "packrank_internal.h"

#define WHOLE_PPM 1000000
#define SOC_DOUBT_PPM 50000
#define LEAST_TRAVEL_PPM 10000
#define LEAST_SOH_PPM 100000

/* What is kept for each cell is coarse, to spare RAM. Any plausible current fits 16 bits in these steps. */
#define CURRENT_STEP_UA (PACKRANK_PLAUSIBLE_CURRENT_HIGH_UA / INT16_MAX + 1)
#define SOC_STEP_PPM 100
#define NO_SOC (-1)
/* How far one such step moves a new cell's SOC in one state period, in parts per 10^12. */
#define STEP_TRAVEL ((int64_t)CURRENT_STEP_UA * PACKRANK_STATE_PERIOD_US * 1000 / PACKRANK_CAPACITY_MAS)
/* What one step drops across a cell, and the change that a reading must show, in picovolts. */
#define STEP_OHMIC_PV ((int64_t)CURRENT_STEP_UA * PACKRANK_CELL_UOHM)
#define FROZEN_PV (PACKRANK_FROZEN_100UV * INT64_C(100000000))

/* What has happened to a cell since its voltage reading last changed. */
typedef struct {
    int32_t charge;  /* the sum of its current at each state period */
    uint16_t last;   /* the reading's lowest bits */
    uint16_t states; /* all of the first sweep, and after it those with a current far from `current` */
    int16_t current; /* what the reading must be showing, as it had a sweep's time to */
    int16_t soc;
} standstill;

packrank_sensor_state packrank_sensors;

static const packrank_point ocv[] = PACKRANK_OCV_100UV_BY_PPM;

static standstill stills[PACKRANK_CELLS];
static packrank_cells frozen;
static unsigned quiet_states;

void packrank_sensors_start(void)
{
    for (unsigned i = 0; i < PACKRANK_CELLS; i++) stills[i].last = 0;
    quiet_states = 0;
    packrank_sensors_forget();
}

void packrank_sensors_forget(void)
{
    for (unsigned i = 0; i < PACKRANK_CELLS; i++) stills[i].states = 0;
    frozen = (packrank_cells){{0}};
    packrank_sensors = (packrank_sensor_state){0};
}

/* Whether the charge that has flowed must have moved the OCV, or has taken the cell past its end. */
static bool missed_a_drift(const standstill *still, int32_t soh_ppm)
{
    if (still->soc == NO_SOC || still->charge == 0) return false;
    uint32_t health_ppm = packrank_within(soh_ppm, LEAST_SOH_PPM, WHOLE_PPM) ? (uint32_t)soh_ppm : WHOLE_PPM;
    int64_t travel_ppm = packrank_divide(still->charge * STEP_TRAVEL, health_ppm);
    if (packrank_size(travel_ppm) < LEAST_TRAVEL_PPM) return false;
    int32_t from = still->soc * SOC_STEP_PPM;
    if (!packrank_within(from - travel_ppm, 0, WHOLE_PPM)) return true;
    int32_t to = (int32_t)(from - travel_ppm);
    return packrank_size(PACKRANK_AT(ocv, to) - PACKRANK_AT(ocv, from)) >= PACKRANK_FROZEN_100UV;
}

static bool has_missed(standstill *still, int32_t current, const packrank_cell_reading *cell)
{
    if (still->states == 0) {
        still->charge = 0;
        still->soc = packrank_within(cell->soc_ppm, 0, WHOLE_PPM) ? (int16_t)(cell->soc_ppm / SOC_STEP_PPM) : NO_SOC;
    }
    if (packrank_size((int64_t)still->charge + current) < INT32_MAX) still->charge += current;
    if (still->states < PACKRANK_SWEEP_STATES) {
        still->states++;
        still->current = (int16_t)current;
        return false;
    }
    if (packrank_size(current - still->current) * STEP_OHMIC_PV >= FROZEN_PV) still->states++;
    return still->states >= 2 * PACKRANK_SWEEP_STATES || missed_a_drift(still, cell->soh_ppm);
}

void packrank_sensors_audit(int32_t current_ua, const packrank_cells *unread)
{
    packrank_cells now_frozen = {{0}};
    int32_t current = packrank_size(current_ua) > PACKRANK_IDLE_CURRENT_UA ? current_ua / CURRENT_STEP_UA : 0;
    bool quiet = true;
    for (unsigned i = 0; i < PACKRANK_CELLS; i++) {
        packrank_cell_reading cell = PACKRANK_NO_CELL_READING;
        packrank_port_measure_cell(i, &cell);
        standstill *still = &stills[i];
        bool engaged = packrank_has(&packrank_string.engaged, i), read = !packrank_has(unread, i);
        bool moved = (uint16_t)cell.voltage_100uv != still->last;
        still->last = (uint16_t)cell.voltage_100uv;
        if (read && moved) quiet = false;
        if (moved || !read) {
            still->states = 0;
        } else if (packrank_has(&frozen, i) || has_missed(still, engaged ? current : 0, &cell)) {
            packrank_add(&now_frozen, i);
        }
    }
    if (!quiet) quiet_states = 0;
    else if (quiet_states < 2 * PACKRANK_SWEEP_STATES) quiet_states++;

    /* A reading has missed a change, and none has moved for two sweeps: the BMS is at fault. */
    packrank_cells newly = packrank_without(now_frozen, &frozen);
    bool suspected = packrank_sensors.all_frozen || packrank_any(&newly);
    packrank_sensors.all_frozen = suspected && quiet_states >= 2 * PACKRANK_SWEEP_STATES;
    frozen = now_frozen;
    packrank_sensors.distrusted = packrank_with(frozen, unread);
}

/* 1 for a reading above what the cell's SOC allows, and -1 for one below. */
static int side(unsigned i, const packrank_cell_reading *cell, int32_t ohmic_100uv)
{
    if (!packrank_within(cell->soc_ppm, 0, WHOLE_PPM)) return 0;
    int32_t voltage = cell->voltage_100uv + (packrank_has(&packrank_string.engaged, i) ? ohmic_100uv : 0);
    if (voltage > PACKRANK_AT(ocv, cell->soc_ppm + SOC_DOUBT_PPM) + PACKRANK_SENSE_WIRE_100UV) return 1;
    return voltage < PACKRANK_AT(ocv, cell->soc_ppm - SOC_DOUBT_PPM) - PACKRANK_SENSE_WIRE_100UV ? -1 : 0;
}

/* Neighbours share a sense wire. When it is loose, one reads too high and the other too low.
 * No load can do that, as it moves every cell the same way or not at all.
 */
void packrank_sensors_check_wires(int32_t current_ua, const packrank_cells *unread)
{
    int32_t ohmic_100uv = (int32_t)packrank_divide((int64_t)current_ua * PACKRANK_CELL_UOHM, 100000000);
    packrank_cell_reading neighbour = PACKRANK_NO_CELL_READING;
    for (unsigned i = 0; i < PACKRANK_CELLS; i++) {
        packrank_cell_reading cell = PACKRANK_NO_CELL_READING;
        packrank_port_measure_cell(i, &cell);
        if (i > 0 && !packrank_has(unread, i - 1) && !packrank_has(unread, i) &&
            packrank_size(cell.voltage_100uv - neighbour.voltage_100uv) > 2 * PACKRANK_SENSE_WIRE_100UV &&
            side(i - 1, &neighbour, ohmic_100uv) * side(i, &cell, ohmic_100uv) < 0) {
            packrank_add(&packrank_sensors.distrusted, i - 1);
            packrank_add(&packrank_sensors.distrusted, i);
        }
        neighbour.voltage_100uv = cell.voltage_100uv;
        neighbour.soc_ppm = cell.soc_ppm;
    }
}
