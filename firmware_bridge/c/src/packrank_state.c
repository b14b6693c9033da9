/* The state set, behind a detail set if the BMS gives limits.
 * It is encoded at one instant, then sent as fast as the port takes it.
 */
#include "packrank_internal.h"

enum {
    DETAIL_HEADER,
    DETAIL_LIMITS,
    DETAIL_TRAILER,
    HEADER,
    PACK,
    CELLS,
    VOLTAGES = CELLS + PACKRANK_CELLS,
    TRAILER = VOLTAGES + (PACKRANK_CELLS + 2) / 3,
    FRAMES
};

static uint64_t word[FRAMES];
static unsigned sent;
static uint32_t counter;
static uint16_t own_number;

void packrank_state_start(uint16_t sender)
{
    own_number = sender;
    counter = 0;
    sent = FRAMES;
}

/* A reading in the nearest whole number of the signal's steps, given the port's units in one step. */
static int64_t steps(int32_t reading, uint32_t per_step)
{
    if (reading == PACKRANK_NOT_MEASURED) return PACKRANK_NO_VALUE;
    if (per_step == 1) return reading;
    uint32_t size = ((uint32_t)(reading < 0 ? -reading : reading) + per_step / 2) / per_step;
    return reading < 0 ? -(int64_t)size : (int64_t)size;
}

static uint64_t put_voltage(unsigned place, int32_t voltage_100uv)
{
    int64_t voltage = steps(voltage_100uv, 10000 / PACKRANK_STATE_VOLTAGES_VOLTAGE0_PER_UNIT);
    if (place == 0) return packrank_put_state_voltages_voltage0(voltage);
    return place == 1 ? packrank_put_state_voltages_voltage1(voltage) : packrank_put_state_voltages_voltage2(voltage);
}

static void encode_cells(bool stale, const packrank_cells *lost)
{
    for (unsigned i = VOLTAGES; i < TRAILER; i++) word[i] = packrank_put_state_voltages_index(i - VOLTAGES);
    uint64_t *voltages = &word[VOLTAGES];
    for (unsigned i = 0, place = 0; i < 3 * (TRAILER - VOLTAGES); i++) {
        packrank_cell_reading cell = PACKRANK_NO_CELL_READING;
        if (i < PACKRANK_CELLS && !stale) packrank_port_measure_cell(i, &cell);
        *voltages |= put_voltage(place, cell.voltage_100uv);
        if (++place == 3) {
            place = 0;
            voltages++;
        }
        if (i >= PACKRANK_CELLS) continue;

        uint64_t *out = &word[CELLS + i];
        *out = packrank_put_state_cell_index(i);
        *out |= packrank_put_state_cell_soc(steps(cell.soc_ppm, 1000000 / PACKRANK_STATE_CELL_SOC_PER_UNIT));
        *out |= packrank_put_state_cell_soh(steps(cell.soh_ppm, 1000000 / PACKRANK_STATE_CELL_SOH_PER_UNIT));
        *out |= packrank_put_state_cell_temperature(
            steps(cell.temperature_mdegc, 1000 / PACKRANK_STATE_CELL_TEMPERATURE_PER_UNIT));
        *out |= packrank_put_state_cell_engaged(packrank_has(&packrank_string.feedback.series_closed, i));
        *out |= packrank_put_state_cell_lost(packrank_has(lost, i));
    }
}

static int64_t limit_steps(uint32_t most_ua)
{
    if (most_ua == PACKRANK_NO_LIMIT) return PACKRANK_NO_VALUE;
    return most_ua / (1000000 / PACKRANK_DETAIL_LIMITS_CHARGE_PER_UNIT);
}

static void encode_details(void)
{
    uint64_t tag = packrank_put_detail_trailer_tag(counter);
    word[DETAIL_HEADER] = packrank_put_detail_header_counter(counter) | packrank_put_detail_header_sender(own_number) |
                          packrank_put_detail_header_version(PACKRANK_VERSION);
    word[DETAIL_LIMITS] = tag | packrank_put_detail_limits_charge(limit_steps(packrank_readings.charge_ua)) |
                          packrank_put_detail_limits_discharge(limit_steps(packrank_readings.discharge_ua));
    word[DETAIL_TRAILER] = tag | packrank_put_detail_trailer_crc(packrank_set_crc(word, DETAIL_TRAILER, tag));
}

void packrank_state_encode(const packrank_pack_reading *pack, const packrank_cells *lost)
{
    /* An old reading under a new counter would pass for a fresh one. */
    bool stale = packrank_stale(pack);
    int32_t current_ua = stale ? PACKRANK_NOT_MEASURED : pack->current_ua;
    int32_t voltage_100uv = stale ? PACKRANK_NOT_MEASURED : pack->pack_voltage_100uv;

    word[HEADER] = packrank_put_state_header_counter(counter) | packrank_put_state_header_sender(own_number) |
                   packrank_put_state_header_count(PACKRANK_CELLS) |
                   packrank_put_state_header_version(PACKRANK_VERSION);
    word[PACK] = packrank_put_state_pack_current(steps(current_ua, 1000000 / PACKRANK_STATE_PACK_CURRENT_PER_UNIT));
    word[PACK] |= packrank_put_state_pack_voltage(steps(voltage_100uv, 10000 / PACKRANK_STATE_PACK_VOLTAGE_PER_UNIT));
    encode_cells(stale, lost);
    word[TRAILER] = packrank_put_state_trailer_mode(packrank_get_mode()) |
                    packrank_put_state_trailer_contactor(packrank_string.feedback.contactor_closed) |
                    packrank_put_state_trailer_faults(packrank_get_faults());
    for (unsigned i = HEADER; i < FRAMES; i++) word[i] |= packrank_put_state_trailer_tag(counter);
    word[TRAILER] |= packrank_put_state_trailer_crc(packrank_set_crc(&word[HEADER], TRAILER - HEADER, word[TRAILER]));
    bool limited = packrank_readings.charge_ua != PACKRANK_NO_LIMIT ||
                   packrank_readings.discharge_ua != PACKRANK_NO_LIMIT;
    sent = limited && !stale ? DETAIL_HEADER : HEADER;
    if (sent == DETAIL_HEADER) encode_details();
    counter++;
}

static uint32_t id_of(unsigned place)
{
    if (place == DETAIL_HEADER) return PACKRANK_ID_DETAIL_HEADER;
    if (place == DETAIL_LIMITS) return PACKRANK_ID_DETAIL_LIMITS;
    if (place == DETAIL_TRAILER) return PACKRANK_ID_DETAIL_TRAILER;
    if (place == HEADER) return PACKRANK_ID_STATE_HEADER;
    if (place == PACK) return PACKRANK_ID_STATE_PACK;
    if (place < VOLTAGES) return PACKRANK_ID_STATE_CELL;
    return place < TRAILER ? PACKRANK_ID_STATE_VOLTAGES : PACKRANK_ID_STATE_TRAILER;
}

#define BYTES(value) (uint8_t)(value), (uint8_t)((value) >> 8), (uint8_t)((value) >> 16), (uint8_t)((value) >> 24)

bool packrank_state_send(void)
{
    for (; sent < FRAMES; sent++) {
        uint32_t low = (uint32_t)word[sent], high = (uint32_t)(word[sent] >> 32);
        packrank_frame frame = {id_of(sent), false, sizeof frame.data, {BYTES(low), BYTES(high)}};
        if (!packrank_port_send(&frame)) return false;
    }
    return true;
}
