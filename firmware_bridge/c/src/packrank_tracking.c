/* Whether the measured current is the commanded one. If not, the converter or the sensor has failed.
 *
 * A reading may show any set-point of the settling time before it was taken, or anything in between. Those
 * set-points are kept as two spans: since `since`, and for at least a settling time before that.
 */
#include "packrank_internal.h"

typedef struct {
    int32_t low_ua, high_ua;
} span;

packrank_set_point_state packrank_set_point;

static packrank_time changed_at, since, judged_at, unmoved_for;
static int64_t over_nas, under_nas;
static int32_t unmoved_ua;
static span recent, earlier;

void packrank_tracking_start(void)
{
    packrank_set_point = (packrank_set_point_state){0};
    changed_at = since = 0;
    recent = earlier = (span){0, 0};
    packrank_tracking_pause(0);
}

static span hull(span one, span other)
{
    return (span){one.low_ua < other.low_ua ? one.low_ua : other.low_ua,
                  one.high_ua > other.high_ua ? one.high_ua : other.high_ua};
}

/* A converter may hold the current or the power, and the two part as the voltage moves. */
static span asked(int32_t pack_voltage_100uv)
{
    int32_t set_current_ua = packrank_set_point.current_ua;
    int64_t set_power_uw = packrank_set_point.power_uw;
    span current = {set_current_ua, set_current_ua};
    bool alike = (set_current_ua > 0 && set_power_uw > 0) || (set_current_ua < 0 && set_power_uw < 0);
    if (pack_voltage_100uv <= 0 || !alike) return current;
    int64_t held = packrank_divide(set_power_uw * 10000, (uint32_t)pack_voltage_100uv);
    int32_t held_ua = packrank_size(held) < INT32_MAX ? (int32_t)held : held < 0 ? -INT32_MAX : INT32_MAX;
    return hull(current, (span){held_ua, held_ua});
}

void packrank_tracking_set(int32_t current_ua, int64_t power_uw, int32_t pack_voltage_100uv, packrank_time now)
{
    packrank_set_point = (packrank_set_point_state){power_uw, current_ua, true};
    changed_at = now;
    recent = hull(recent, asked(pack_voltage_100uv));
}

/* In place of judging, while there is nothing to compare. */
void packrank_tracking_pause(packrank_time now)
{
    judged_at = now;
    unmoved_for = 0;
    over_nas = under_nas = 0;
}

static span expected(span present, packrank_time lag, packrank_time now)
{
    if (changed_at + lag <= now) {
        earlier = recent = present;
        since = changed_at;
    } else if (since + lag <= now) {
        earlier = recent;
        recent = present;
        since = now;
    }
    recent = hull(recent, present);
    return hull(earlier, recent);
}

/* An error within the creep current drains the sum, so a sensor's offset never fills it. */
static int64_t summed(int64_t charge_nas, int64_t error_ua, int64_t for_us)
{
    int64_t excess_ua = error_ua - PACKRANK_CREEP_CURRENT_UA;
    if (excess_ua > PACKRANK_TRACKING_TOLERANCE_UA) excess_ua = PACKRANK_TRACKING_TOLERANCE_UA;
    if (excess_ua < -INT32_MAX) excess_ua = -INT32_MAX;
    if (excess_ua <= 0 && charge_nas == 0) return 0;
    charge_nas += packrank_divide(excess_ua * for_us, 1000);
    return charge_nas > 0 ? charge_nas : 0;
}

static int32_t share(int32_t current_ua)
{
    return (int32_t)packrank_divide(packrank_size(current_ua) * PACKRANK_TRACKING_TOLERANCE_PERMILLE, 1000);
}

/* How far the current is above the span, and below it, beyond the share that is tolerated. */
static int64_t over(int32_t current_ua, span allowed)
{
    return (int64_t)current_ua - allowed.high_ua - share(allowed.high_ua);
}

static int64_t under(int32_t current_ua, span allowed)
{
    return (int64_t)allowed.low_ua - share(allowed.low_ua) - current_ua;
}

static bool outside(int32_t current_ua, span allowed)
{
    return over(current_ua, allowed) > PACKRANK_TRACKING_TOLERANCE_UA ||
           under(current_ua, allowed) > PACKRANK_TRACKING_TOLERANCE_UA;
}

/* Under pulses, a stuck reading lies among the recent set-points. But a late one would move. */
static void time_standstill(int32_t current_ua, span present, uint32_t for_us)
{
    if (unmoved_for == 0 || 2 * packrank_size((int64_t)current_ua - unmoved_ua) > PACKRANK_TRACKING_TOLERANCE_UA) {
        unmoved_ua = current_ua;
        unmoved_for = 0;
    }
    if (outside(current_ua, present)) unmoved_for += for_us;
}

uint32_t packrank_tracking_judge(const packrank_pack_reading *pack, packrank_time now)
{
    packrank_time lag = (packrank_time)pack->age_us + PACKRANK_SETTLING_US;
    span present = asked(pack->pack_voltage_100uv), allowed = expected(present, lag, now);

    /* One reading stands for at most a settling time. */
    uint32_t for_us = now - judged_at < PACKRANK_SETTLING_US ? (uint32_t)(now - judged_at) : PACKRANK_SETTLING_US;
    judged_at = now;
    over_nas = summed(over_nas, over(pack->current_ua, allowed), for_us);
    under_nas = summed(under_nas, under(pack->current_ua, allowed), for_us);
    time_standstill(pack->current_ua, present, for_us);

    bool astray = unmoved_for > lag + PACKRANK_SETTLING_US || outside(pack->current_ua, allowed);
    bool crept = over_nas > PACKRANK_CREEP_MAS * 1000000 || under_nas > PACKRANK_CREEP_MAS * 1000000;
    return (astray ? PACKRANK_FAULT_CURRENT_MISMATCH : 0) | (crept ? PACKRANK_CREPT : 0);
}

packrank_time packrank_tracking_timer(void)
{
    return over_nas || under_nas ? judged_at + PACKRANK_SETTLING_US : PACKRANK_NEVER;
}
