/* The node's step: read, find faults, walk the transition table, drive the outputs, publish. */
#include "packrank_internal.h"

static const packrank_outputs outputs_of[] = PACKRANK_OUTPUTS;
static const packrank_transition transitions[] = PACKRANK_TRANSITIONS;

#define PHASES (sizeof outputs_of / sizeof outputs_of[0])
#define TRANSITIONS (sizeof transitions / sizeof transitions[0])

static struct {
    packrank_time now, entered_at, publish_at;
    int64_t power_uw;
    int32_t current_ua;
    uint32_t clock_us, faults, reading_faults, stopped_by;
    packrank_pack_reading pack;
    packrank_phase phase;
    bool started, shutting_down, short_suspected, contactor, precharge, converter_set, relays_set;
} node;

void packrank_start(uint16_t sender)
{
    node.now = node.entered_at = node.publish_at = 0;
    node.power_uw = node.current_ua = 0;
    node.faults = node.stopped_by = 0;
    node.started = node.shutting_down = node.short_suspected = node.converter_set = node.relays_set = false;
    node.phase = PACKRANK_FIRST_PHASE;
    packrank_commands_start();
    packrank_switches_start();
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

static packrank_cells lost_cells(void)
{
    packrank_cells lost = packrank_string.lost;
    PACKRANK_EACH_WORD(w) lost.word[w] |= node.pack.faulty.word[w];
    return lost;
}

static bool any_usable(packrank_cells cells)
{
    packrank_cells lost = lost_cells(), usable = packrank_without(cells, &lost);
    return packrank_any(&usable);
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
    node.reading_faults = packrank_trips_readings(&node.pack, outputs_of[node.phase].current, node.current_ua);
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
    if (packrank_string.feedback.emergency_stop) conditions |= PACKRANK_FAULT_EMERGENCY_STOP;
    if (packrank_any(&packrank_string.stuck)) conditions |= PACKRANK_FAULT_SWITCH_STUCK;
    if (node.shutting_down) conditions |= PACKRANK_FAULT_SHUTDOWN;
    if (node.phase == PACKRANK_PHASE_PRECHARGING && has_waited(PACKRANK_PRECHARGE_TIMEOUT_US)) {
        conditions |= PACKRANK_FAULT_PRECHARGE_FAILED;
    }
    node.faults &= PACKRANK_LATCHED;
    node.faults |= packrank_debounce(conditions, node.now) | packrank_commands_faults() | node.stopped_by;
}

/* Whether the string is off the DC link, so that every cell may be bypassed. */
static bool isolated(void)
{
    return !packrank_string.feedback.contactor_closed && !packrank_string.feedback.precharge_closed;
}

/* Whether the contactor may open: a reading since the set-point fell shows no current, or time is up. */
static bool unloaded(void)
{
    if (has_waited(PACKRANK_UNLOAD_TIMEOUT_US)) return true;
    return has_waited(node.pack.age_us) &&
           packrank_within(node.pack.current_ua, -PACKRANK_IDLE_CURRENT_UA, PACKRANK_IDLE_CURRENT_UA);
}

/* Whether the contactor may close without an inrush. */
static bool precharged(void)
{
    if (!has_waited(PACKRANK_PRECHARGE_US)) return false;
    if (node.pack.link_voltage_100uv == PACKRANK_NOT_MEASURED) return true;
    int64_t string = node.pack.pack_voltage_100uv, allowed = string * PACKRANK_PRECHARGE_TOLERANCE_PERMILLE;
    return packrank_within(1000 * (string - node.pack.link_voltage_100uv), -allowed, allowed);
}

static bool may_connect(void)
{
    return packrank_wanted.connect && any_usable(packrank_wanted.pattern) && !(node.faults & ~PACKRANK_REFUSALS);
}

static bool holds(packrank_event event)
{
    switch (event) {
    case PACKRANK_EVENT_START: return may_connect() && packrank_string.settled && !node.reading_faults;
    case PACKRANK_EVENT_STOP: return !may_connect() || !any_usable(target());
    case PACKRANK_EVENT_SETTLED: return packrank_string.settled;
    case PACKRANK_EVENT_CHARGED: return precharged() && packrank_string.settled && !node.reading_faults;
    case PACKRANK_EVENT_CLOSED: return packrank_string.feedback.contactor_closed;
    case PACKRANK_EVENT_UNLOADED: return packrank_string.feedback.emergency_stop || unloaded();
    case PACKRANK_EVENT_ISOLATED: return isolated();
    case PACKRANK_EVENT_LIVE: return !isolated();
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
    if (node.converter_set && current_ua == node.current_ua && power_uw == node.power_uw) return;
    node.converter_set = true;
    node.current_ua = current_ua;
    node.power_uw = power_uw;
    packrank_port_set_converter(current_ua, power_uw);
}

static void set_relays(bool contactor, bool precharge)
{
    if (node.relays_set && contactor == node.contactor && precharge == node.precharge) return;
    if (!node.relays_set || contactor != node.contactor) packrank_port_set_contactor(contactor);
    if (!node.relays_set || precharge != node.precharge) packrank_port_set_precharge(precharge);
    node.relays_set = true;
    node.contactor = contactor;
    node.precharge = precharge;
    packrank_switches_read();
}

/* Current falls before anything else moves, and takes a new value only once its pattern stands. */
static void drive(void)
{
    const packrank_outputs *outputs = &outputs_of[node.phase];
    int32_t current_ua = outputs->current ? packrank_wanted.current_ua : 0;
    int64_t power_uw = outputs->current ? packrank_wanted.power_uw : 0;
    if ((current_ua == 0 && power_uw == 0) || !node.converter_set) set_converter(current_ua, power_uw);
    set_relays(outputs->contactor, outputs->precharge);
    packrank_cells wanted = target();
    packrank_switches_move(&wanted, outputs->contactor || outputs->precharge || !isolated(), node.now);
    if (packrank_string.settled && packrank_any(&packrank_string.engaged) && !packrank_any(&packrank_string.stuck)) {
        set_converter(current_ua, power_uw);
    }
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
    packrank_pack_reading pack;
    packrank_cells lost = lost_cells();
    measure(&pack);
    packrank_state_encode(&pack, &lost);
}

static packrank_time sooner(packrank_time next, packrank_time due)
{
    return node.now < due && due < next ? due : next;
}

static uint32_t time_to_next_step(bool all_sent)
{
    packrank_time next = sooner(publish_due(), packrank_commands_next_step());
    next = sooner(next, packrank_switches_next_step(node.now));
    next = sooner(next, packrank_debounce_next_step(node.now));
    if (!packrank_stale(&node.pack)) {
        uint32_t stale_in = PACKRANK_MEASUREMENT_TIMEOUT_US - node.pack.age_us + 1;
        next = sooner(next, node.now + (stale_in > PACKRANK_POLL_US ? stale_in : PACKRANK_POLL_US));
    }
    bool in_sequence = node.phase != PACKRANK_PHASE_SAFE && node.phase != PACKRANK_PHASE_CONNECTED;
    if (node.phase == PACKRANK_PHASE_PRECHARGING && !has_waited(PACKRANK_PRECHARGE_US)) {
        next = sooner(next, node.entered_at + PACKRANK_PRECHARGE_US);
    } else if (in_sequence && !(node.faults & PACKRANK_FAULT_CONTACTOR_WELDED)) {
        next = sooner(next, node.now + PACKRANK_POLL_US);
    }
    if (!all_sent) next = sooner(next, node.now + PACKRANK_POLL_US);
    return (uint32_t)(next - node.now);
}

uint32_t packrank_step(uint32_t now_us)
{
    if (node.started) node.now += (uint32_t)(now_us - node.clock_us);
    node.clock_us = now_us;
    packrank_switches_read();
    measure(&node.pack);
    if (!node.started) packrank_switches_adopt();
    node.started = true;

    packrank_cells lost = lost_cells();
    if (packrank_commands_receive(&lost, node.now)) {
        node.faults = 0;
        packrank_string.lost = packrank_string.stuck = (packrank_cells){{0}};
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
