/* The node's step: read, find faults, walk the transition table, drive the outputs, publish. */
#include "packrank_internal.h"

static const packrank_outputs outputs_of[] = PACKRANK_OUTPUTS;
static const packrank_transition transitions[] = PACKRANK_TRANSITIONS;

#define PHASES (sizeof outputs_of / sizeof outputs_of[0])
#define TRANSITIONS (sizeof transitions / sizeof transitions[0])
#define CURRENT_IN_DOUBT \
    (PACKRANK_FAULT_MEASUREMENT_INVALID | PACKRANK_FAULT_MEASUREMENT_FROZEN | PACKRANK_FAULT_CURRENT_MISMATCH)

static struct {
    packrank_time now, entered_at, publish_at, settled_at, in_flight_until;
    uint32_t faults, reading_faults, stopped_by;
    packrank_pack_reading pack;
    packrank_phase phase;
    bool started, shutting_down, short_suspected, converter_fault, audited;
} node;

void packrank_start(uint16_t sender)
{
    node.now = node.entered_at = node.publish_at = node.settled_at = node.in_flight_until = 0;
    node.faults = node.stopped_by = 0;
    node.started = node.shutting_down = node.short_suspected = node.converter_fault = node.audited = false;
    node.phase = PACKRANK_FIRST_PHASE;
    packrank_commands_start();
    packrank_switches_start();
    packrank_relays_start();
    packrank_trips_start();
    packrank_debounce_start();
    packrank_state_start(sender);
}

void packrank_start_connected(uint16_t sender, const packrank_cells *engaged)
{
    packrank_start(sender);
    node.phase = PACKRANK_PHASE_CONNECTED;
    packrank_wanted.connect = true;
    packrank_wanted.pattern = *engaged;
}

void packrank_shutdown(void)
{
    node.shutting_down = true;
}

void packrank_report_converter(bool fault)
{
    node.converter_fault = fault;
}

packrank_mode packrank_get_mode(void)
{
    return outputs_of[node.phase].mode;
}

uint32_t packrank_get_faults(void)
{
    return node.faults;
}

static void measure(packrank_pack_reading *pack)
{
    *pack = (packrank_pack_reading){.age_us = UINT32_MAX};
    pack->current_ua = pack->pack_voltage_100uv = pack->link_voltage_100uv = PACKRANK_NOT_MEASURED;
    packrank_port_measure_pack(pack);
}

/* The cells that leave the string at once. */
static packrank_cells lost_cells(void)
{
    return packrank_with(packrank_string.lost, &node.pack.faulty);
}

/* The cells that no command may engage. One with a bad sensor stays until the gateway replaces it. */
static packrank_cells unusable_cells(void)
{
    return packrank_with(lost_cells(), &packrank_sensors.distrusted);
}

static bool any_left(packrank_cells cells)
{
    packrank_cells lost = lost_cells(), left = packrank_without(cells, &lost);
    return packrank_any(&left);
}

static packrank_cells target(void)
{
    packrank_cells lost = lost_cells();
    switch (outputs_of[node.phase].pattern) {
    case PACKRANK_PATTERN_COMMANDED: return packrank_without(packrank_wanted.pattern, &lost);
    case PACKRANK_PATTERN_HELD: return packrank_string.engaged;
    default: return (packrank_cells){{0}};
    }
}

static bool has_waited(uint32_t duration_us)
{
    return node.now - node.entered_at >= duration_us;
}

static void judge_readings(void)
{
    bool closed = node.phase == PACKRANK_PHASE_CLOSING || node.phase == PACKRANK_PHASE_CONNECTED;
    bool audit = !node.audited && node.now >= node.publish_at;
    if (audit) node.audited = true;
    node.reading_faults = packrank_trips_readings(&node.pack, outputs_of[node.phase].current, audit, node.now);
    if (node.short_suspected && closed && packrank_trips_surge(&node.pack)) {
        node.reading_faults |= PACKRANK_FAULT_OVERCURRENT;
    }
}

/* An absurd current is put down to the BMS once. If it returns with the contactor, it is real. */
static void watch_for_short(void)
{
    if (node.faults & PACKRANK_FAULT_MEASUREMENT_INVALID) {
        if (packrank_trips_surge(&node.pack)) node.short_suspected = true;
    } else if (node.phase == PACKRANK_PHASE_CONNECTED && has_waited(PACKRANK_TRIP_DELAY_US)) {
        if (!node.reading_faults) node.short_suspected = false;
    }
}

static void find_faults(void)
{
    uint32_t conditions = node.reading_faults | packrank_trips_relays(&outputs_of[node.phase]);
    if (node.pack.alarm) conditions |= PACKRANK_FAULT_BMS_ALARM;
    if (node.converter_fault) conditions |= PACKRANK_FAULT_CONVERTER_FAULT;
    if (packrank_string.feedback.emergency_stop) conditions |= PACKRANK_FAULT_EMERGENCY_STOP;
    if (packrank_any(&packrank_string.stuck)) conditions |= PACKRANK_FAULT_SWITCH_STUCK;
    if (node.shutting_down) conditions |= PACKRANK_FAULT_SHUTDOWN;
    if (node.phase == PACKRANK_PHASE_PRECHARGING && has_waited(PACKRANK_PRECHARGE_TIMEOUT_US)) {
        conditions |= PACKRANK_FAULT_PRECHARGE_FAILED;
    }
    node.faults &= PACKRANK_LATCHED;
    node.faults |= packrank_debounce(conditions, node.now) | packrank_commands_faults() | node.stopped_by;
}

/* Whether the contactor may open: a reading since the set-point fell shows no current, or time is up.
 * An overcurrent is not waited out, as it may be a short. A reading that is in doubt shows nothing.
 */
static bool unloaded(void)
{
    if (has_waited(PACKRANK_UNLOAD_TIMEOUT_US)) return true;
    if (has_waited(PACKRANK_FAST_TRIP_DELAY_US) && packrank_trips_surge(&node.pack)) return true;
    bool in_flight = node.now < node.in_flight_until && !PACKRANK_LOAD_LEADS;
    if ((node.faults & CURRENT_IN_DOUBT) || (in_flight && packrank_string.feedback.contactor_closed)) return false;
    return has_waited(node.pack.age_us) &&
           packrank_within(node.pack.current_ua, -PACKRANK_IDLE_CURRENT_UA, PACKRANK_IDLE_CURRENT_UA);
}

/* Whether the contactor may close without an inrush. */
static bool precharged(void)
{
    if (!has_waited(PACKRANK_PRECHARGE_US)) return false;
    if (node.pack.link_voltage_100uv == PACKRANK_NOT_MEASURED) return packrank_string.feedback.precharge_closed;
    int64_t string = node.pack.pack_voltage_100uv, allowed = string * PACKRANK_PRECHARGE_TOLERANCE_PERMILLE;
    return packrank_within(1000 * (string - node.pack.link_voltage_100uv), -allowed, allowed);
}

static bool may_connect(void)
{
    return packrank_wanted.connect && any_left(packrank_wanted.pattern) && !(node.faults & ~PACKRANK_REFUSALS);
}

static bool holds(packrank_event event)
{
    switch (event) {
    case PACKRANK_EVENT_START: return may_connect() && packrank_string.settled && !node.reading_faults;
    case PACKRANK_EVENT_STOP: return !may_connect() || !any_left(target());
    case PACKRANK_EVENT_SETTLED: return packrank_string.settled;
    case PACKRANK_EVENT_CHARGED: return precharged() && packrank_string.settled && !node.reading_faults;
    case PACKRANK_EVENT_CLOSED: return packrank_string.feedback.contactor_closed && packrank_relays.moved;
    case PACKRANK_EVENT_UNLOADED: return packrank_string.feedback.emergency_stop || unloaded();
    case PACKRANK_EVENT_ISOLATED: return packrank_relays.isolated;
    case PACKRANK_EVENT_LIVE: return !packrank_relays.isolated;
    }
    return false;
}

static bool advance(bool only_to_stop)
{
    for (unsigned i = 0; i < TRANSITIONS; i++) {
        const packrank_transition *row = &transitions[i];
        if (row->from != node.phase || (only_to_stop && row->event != PACKRANK_EVENT_STOP)) continue;
        if (holds(row->event)) {
            /* Kept until the gateway stands down, so that no stop goes unseen and no old set-point restarts it. */
            if (row->event == PACKRANK_EVENT_STOP) {
                node.stopped_by |= node.faults & ~(PACKRANK_REFUSALS | PACKRANK_LATCHED);
            }
            node.phase = row->to;
            node.entered_at = node.now;
            return true;
        }
    }
    return false;
}

static void set_converter(int32_t current_ua, int64_t power_uw)
{
    const packrank_set_point_state *last = &packrank_set_point;
    if (last->given && current_ua == last->current_ua && power_uw == last->power_uw) return;
    /* A set-point that is replaced before any current has shown may still be on its way. */
    if (last->given && packrank_size(last->current_ua) > PACKRANK_IDLE_CURRENT_UA &&
        packrank_within(node.pack.current_ua, -PACKRANK_IDLE_CURRENT_UA, PACKRANK_IDLE_CURRENT_UA))
        node.in_flight_until = node.now + PACKRANK_UNLOAD_TIMEOUT_US;
    packrank_port_set_converter(current_ua, power_uw);
    packrank_tracking_set(current_ua, power_uw, node.pack.pack_voltage_100uv, node.now);
}

/* The BMS may lower its limit between two commands. */
static void keep_within_bms_limit(int32_t *current_ua, int64_t *power_uw)
{
    int64_t most = packrank_bms_limit(*current_ua), asked = packrank_size(*current_ua);
    if (asked <= most) return;
    *current_ua = (int32_t)(*current_ua < 0 ? -most : most);
    /* In two parts, as the whole product may not fit. */
    int64_t whole = packrank_divide(*power_uw, (uint32_t)asked), rest = *power_uw - whole * asked;
    *power_uw = whole * most + packrank_divide(rest * most, (uint32_t)asked);
}

/* Whether one cell more, or less, would take the string past a limit until the current is the new one.
 * Half a cell is kept in hand, as the cells' readings may predate the last waves.
 */
static bool step_must_wait(const packrank_cells *wanted, int32_t set_point_ua)
{
    if (PACKRANK_LOAD_LEADS || PACKRANK_WAVE_INTERVAL_US == 0) return false;
    if (node.pack.current_ua == PACKRANK_NOT_MEASURED) return false;
    int count = packrank_count(&packrank_string.engaged), new_count = packrank_count(wanted);
    int32_t cell = packrank_readings.mean_100uv;
    if (new_count == count) return false;
    int64_t to_fall = (int64_t)node.pack.current_ua - set_point_ua;
    int64_t string = count * cell - packrank_divide((int64_t)PACKRANK_SWITCHES_UOHM * node.pack.current_ua, 100000000);
    if (new_count < count) {
        return to_fall > PACKRANK_IDLE_CURRENT_UA && string - 3 * cell / 2 < PACKRANK_PACK_VOLTAGE_LOW_100UV;
    }
    return to_fall < -PACKRANK_IDLE_CURRENT_UA && string + 3 * cell / 2 > PACKRANK_PACK_VOLTAGE_HIGH_100UV;
}

/* Zero current comes before anything else moves, and any other once its pattern stands.
 * The set-point goes first only when the pattern has to wait for it, or has taken too long.
 */
static void drive(void)
{
    const packrank_outputs *outputs = &outputs_of[node.phase];
    int32_t current_ua = outputs->current ? packrank_wanted.current_ua : 0;
    int64_t power_uw = outputs->current ? packrank_wanted.power_uw : 0;
    keep_within_bms_limit(&current_ua, &power_uw);
    if ((current_ua == 0 && power_uw == 0) || !packrank_set_point.given) set_converter(current_ua, power_uw);
    packrank_relays_drive(outputs->contactor, outputs->precharge, node.now);
    if (packrank_string.settled) node.settled_at = node.now;
    packrank_cells wanted = target();
    bool overdue = node.now - node.settled_at >= PACKRANK_CONVERTER_WAIT_US;
    bool waiting = outputs->current && !overdue && step_must_wait(&wanted, current_ua);
    packrank_switches_move(&wanted, !packrank_relays.isolated, waiting, node.pack.current_ua, node.now);
    bool sound = packrank_any(&packrank_string.engaged) && !packrank_any(&packrank_string.stuck);
    if (sound && (packrank_string.settled || waiting || overdue)) set_converter(current_ua, power_uw);
}

/* Wait a little for a changing pattern, or a gateway in step with the node would see no other. */
static packrank_time publish_due(void)
{
    bool changing = node.phase == PACKRANK_PHASE_CONNECTED && !packrank_string.settled;
    return node.publish_at + (changing ? PACKRANK_STATE_PERIOD_US / 10 : 0);
}

static void publish(void)
{
    if (node.now < publish_due()) return;
    while (node.publish_at <= node.now) node.publish_at += PACKRANK_STATE_PERIOD_US;
    node.audited = false;
    packrank_pack_reading pack;
    packrank_cells lost = unusable_cells();
    measure(&pack);
    packrank_state_encode(&pack, &lost);
}

static packrank_time sooner(packrank_time next, packrank_time due)
{
    return node.now < due && due < next ? due : next;
}

static bool awaiting_relays_or_readings(void)
{
    if (node.phase == PACKRANK_PHASE_SAFE || node.phase == PACKRANK_PHASE_CONNECTED) return false;
    if (node.faults & PACKRANK_FAULT_CONTACTOR_WELDED || !packrank_relays.moved) return false;
    return node.phase != PACKRANK_PHASE_PRECHARGING || has_waited(PACKRANK_PRECHARGE_US);
}

static uint32_t time_to_next_step(bool all_sent)
{
    packrank_time next = sooner(publish_due(), packrank_commands_timer());
    next = sooner(next, packrank_switches_timer(node.now));
    next = sooner(next, packrank_relays_timer(node.now));
    next = sooner(next, packrank_debounce_timer(node.now));
    next = sooner(next, packrank_tracking_timer());
    if (!packrank_stale(&node.pack)) {
        uint32_t stale_in = PACKRANK_MEASUREMENT_TIMEOUT_US - node.pack.age_us + 1;
        next = sooner(next, node.now + (stale_in > PACKRANK_POLL_US ? stale_in : PACKRANK_POLL_US));
    }
    if (!packrank_string.settled) next = sooner(next, node.settled_at + PACKRANK_CONVERTER_WAIT_US);
    if (node.phase == PACKRANK_PHASE_PRECHARGING) {
        next = sooner(next, node.entered_at + PACKRANK_PRECHARGE_US);
        next = sooner(next, node.entered_at + PACKRANK_PRECHARGE_TIMEOUT_US);
    } else if (node.phase == PACKRANK_PHASE_UNLOADING) {
        next = sooner(next, node.entered_at + PACKRANK_FAST_TRIP_DELAY_US);
        next = sooner(next, node.entered_at + PACKRANK_UNLOAD_TIMEOUT_US);
    }
    if (!all_sent || packrank_switches_awaiting_feedback() || awaiting_relays_or_readings()) {
        next = sooner(next, node.now + PACKRANK_POLL_US);
    }
    return packrank_clock_expect(next - node.now);
}

uint32_t packrank_step(uint32_t now_us)
{
    if (!node.started) packrank_clock_start(now_us);
    node.now += packrank_clock_elapsed(now_us);
    packrank_switches_read();
    measure(&node.pack);
    if (!node.started) packrank_switches_adopt();
    node.started = true;

    packrank_cells lost = unusable_cells();
    if (packrank_commands_receive(&lost, node.now)) {
        node.faults = 0;
        packrank_string.lost = packrank_string.stuck = (packrank_cells){{0}};
        packrank_trips_forget();
    }
    if (packrank_wanted.stood_down) node.stopped_by = 0;
    judge_readings();
    find_faults();
    watch_for_short();

    /* A stop comes before any output moves. Otherwise a phase drives its outputs before it is left. */
    advance(true);
    unsigned passes = 0;
    do {
        drive();
        find_faults();
    } while (passes++ < PHASES && advance(false));

    publish();
    return time_to_next_step(packrank_state_send());
}
