/* What the node's files share. Each file mirrors the Python node's module of the same name. */
#ifndef PACKRANK_INTERNAL_H
#define PACKRANK_INTERNAL_H

#include "packrank.h"
#include "packrank_phases.h"

/* Microseconds since the first step. 64 bits never wrap. */
typedef uint64_t packrank_time;
#define PACKRANK_NEVER UINT64_MAX

#define PACKRANK_NO_CELL_READING \
    {PACKRANK_NOT_MEASURED, PACKRANK_NOT_MEASURED, PACKRANK_NOT_MEASURED, PACKRANK_NOT_MEASURED}

#define PACKRANK_EACH_WORD(w) for (unsigned w = 0; w < PACKRANK_WORDS; w++)

static inline bool packrank_any(const packrank_cells *cells)
{
    PACKRANK_EACH_WORD(w) {
        if (cells->word[w] != 0) return true;
    }
    return false;
}

static inline packrank_cells packrank_without(packrank_cells cells, const packrank_cells *others)
{
    PACKRANK_EACH_WORD(w) cells.word[w] &= ~others->word[w];
    return cells;
}

static inline bool packrank_within(int64_t value, int64_t low, int64_t high)
{
    return low <= value && value <= high;
}

static inline bool packrank_stale(const packrank_pack_reading *pack)
{
    return pack->age_us > PACKRANK_MEASUREMENT_TIMEOUT_US;
}

static inline int64_t packrank_size(int64_t value)
{
    return value < 0 ? -value : value;
}

static inline packrank_cells packrank_with(packrank_cells cells, const packrank_cells *others)
{
    PACKRANK_EACH_WORD(w) cells.word[w] |= others->word[w];
    return cells;
}

static inline int packrank_count(const packrank_cells *cells)
{
    int found = 0;
    PACKRANK_EACH_WORD(w) {
        for (uint32_t rest = cells->word[w]; rest; rest &= rest - 1) found++;
    }
    return found;
}

/* packrank_clock.c, which the Python node does not need */

void packrank_clock_start(uint32_t now_us);
uint32_t packrank_clock_elapsed(uint32_t now_us);
uint32_t packrank_clock_expect(packrank_time wait_us); /* returns the wait to ask for */

/* packrank_curves.c */

int64_t packrank_divide(int64_t value, uint32_t divisor); /* towards zero */

typedef struct {
    int32_t x, y;
    int64_t slope; /* to the next point, times 2^30, so that no division is needed */
} packrank_point;

int32_t packrank_curve_at(const packrank_point *curve, unsigned points, int32_t x);
#define PACKRANK_AT(curve, x) packrank_curve_at(curve, sizeof curve / sizeof curve[0], x)

/* packrank_sets.c */

typedef struct {
    int64_t current_ua;
    int64_t power_uw;
    packrank_cells engaged; /* filled in only if `cells` is this pack's */
    uint16_t cells;
    uint16_t sender;
    bool connect;
    bool reset;
} packrank_command;

uint32_t packrank_set_crc(const uint64_t *body, unsigned words, uint64_t trailer);
void packrank_sets_start(void);
bool packrank_sets_feed(const packrank_frame *frame, packrank_command *command);

/* packrank_state.c */

void packrank_state_start(uint16_t sender);
void packrank_state_encode(const packrank_pack_reading *pack, const packrank_cells *lost);
bool packrank_state_send(void); /* true when nothing is left to send */

/* packrank_commands.c */

typedef struct {
    int64_t power_uw;
    int32_t current_ua;
    packrank_cells pattern;
    bool connect;
    bool stood_down; /* a command for the safe state was among those last received */
} packrank_in_force;

extern packrank_in_force packrank_wanted;

void packrank_commands_start(void);
bool packrank_commands_receive(const packrank_cells *lost, packrank_time now); /* true for a reset */
uint32_t packrank_commands_faults(void);
packrank_time packrank_commands_timer(void);

/* packrank_switches.c */

typedef struct {
    packrank_feedback feedback;
    packrank_cells engaged; /* where each cell is being driven to now */
    packrank_cells lost;    /* did not join the string when told to */
    packrank_cells stuck;   /* did not leave it */
    bool settled;
} packrank_string_state;

extern packrank_string_state packrank_string;

void packrank_switches_start(void);
void packrank_switches_read(void);
void packrank_switches_adopt(void);
void packrank_switches_move(const packrank_cells *target, bool live, bool keep_count, int32_t current_ua,
                            packrank_time now);
packrank_time packrank_switches_timer(packrank_time now);
bool packrank_switches_awaiting_feedback(void);

/* packrank_relays.c */

typedef struct {
    bool moved;    /* both have had the time to follow their coils */
    bool isolated; /* the string is off the DC link, so every cell may be bypassed */
} packrank_relay_state;

extern packrank_relay_state packrank_relays;

void packrank_relays_start(void);
void packrank_relays_drive(bool contactor, bool precharge, packrank_time now);
packrank_time packrank_relays_timer(packrank_time now);

/* packrank_sensors.c */

typedef struct {
    packrank_cells distrusted;
    bool all_frozen;
} packrank_sensor_state;

extern packrank_sensor_state packrank_sensors;

void packrank_sensors_start(void);
void packrank_sensors_forget(void);
void packrank_sensors_audit(int32_t current_ua, const packrank_cells *unread);
void packrank_sensors_check_wires(int32_t current_ua, const packrank_cells *unread); /* after each audit */

/* packrank_tracking.c */

typedef struct {
    int64_t power_uw;
    int32_t current_ua;
    bool given;
} packrank_set_point_state;

extern packrank_set_point_state packrank_set_point; /* what the converter was last told */

void packrank_tracking_start(void);
void packrank_tracking_set(int32_t current_ua, int64_t power_uw, int32_t pack_voltage_100uv, packrank_time now);
void packrank_tracking_pause(packrank_time now);
uint32_t packrank_tracking_judge(const packrank_pack_reading *pack, packrank_time now);
packrank_time packrank_tracking_timer(void);

/* packrank_trips.c, which also holds readings.py and survey.py */

typedef struct {
    uint32_t charge_ua, discharge_ua; /* the BMS's limits */
    int32_t mean_100uv;               /* of the engaged cells */
} packrank_reading_state;

extern packrank_reading_state packrank_readings;

static inline uint32_t packrank_bms_limit(int32_t current_ua)
{
    return current_ua > 0 ? packrank_readings.discharge_ua : packrank_readings.charge_ua;
}

void packrank_trips_start(void);
void packrank_trips_forget(void);
uint32_t packrank_trips_readings(const packrank_pack_reading *pack, bool connected, bool audit, packrank_time now);
bool packrank_trips_surge(const packrank_pack_reading *pack);
uint32_t packrank_trips_relays(const packrank_outputs *outputs);

/* packrank_debounce.c */

/* Conditions with no bit of their own on the bus. They end as an overcurrent and as a current mismatch. */
#define PACKRANK_PAST_DERATING (UINT32_C(1) << 24)
#define PACKRANK_CREPT (UINT32_C(1) << 25)

void packrank_debounce_start(void);
uint32_t packrank_debounce(uint32_t conditions, packrank_time now);
packrank_time packrank_debounce_timer(packrank_time now);

#endif
