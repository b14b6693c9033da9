/* Whether the measured current is the commanded one. If not, the converter or the sensor has failed.
 *
 * A reading may show any set-point of the settling time before it was taken, or anything in between. Those
 * set-points are kept as two spans: since `since`, and for at least a settling time before that.
 */
#include "packrank_internal.h"

typedef struct {
    int32_t low_ua, high_ua;
} span;

static packrank_time changed_at, since, judged_at;
static int64_t set_power_uw, over_nas, under_nas;
static int32_t set_current_ua;
static span recent, earlier;

void packrank_tracking_start(void)
{
    changed_at = since = 0;
    set_power_uw = set_current_ua = 0;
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
    span current = {set_current_ua, set_current_ua};
    bool alike = (set_current_ua > 0 && set_power_uw > 0) || (set_current_ua < 0 && set_power_uw < 0);
    if (pack_voltage_100uv <= 0 || !alike) return current;
    int64_t held = packrank_divide(set_power_uw * 10000, (uint32_t)pack_voltage_100uv);
    int32_t held_ua = packrank_size(held) < INT32_MAX ? (int32_t)held : held < 0 ? -INT32_MAX : INT32_MAX;
    return hull(current, (span){held_ua, held_ua});
}

void packrank_tracking_set(int32_t current_ua, int64_t power_uw, int32_t pack_voltage_100uv, packrank_time now)
{
    set_current_ua = current_ua;
    set_power_uw = power_uw;
    changed_at = now;
    recent = hull(recent, asked(pack_voltage_100uv));
}

/* In place of judging, while there is nothing to compare. */
void packrank_tracking_pause(packrank_time now)
{
    judged_at = now;
    over_nas = under_nas = 0;
}

static span expected(const packrank_pack_reading *pack, packrank_time now)
{
    span present = asked(pack->pack_voltage_100uv);
    packrank_time lag = (packrank_time)pack->age_us + PACKRANK_SETTLING_US;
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

uint32_t packrank_tracking_judge(const packrank_pack_reading *pack, packrank_time now)
{
    span allowed = expected(pack, now);
    int64_t over_ua = (int64_t)pack->current_ua - allowed.high_ua - share(allowed.high_ua);
    int64_t under_ua = (int64_t)allowed.low_ua - share(allowed.low_ua) - pack->current_ua;

    /* One reading stands for at most a settling time, and for no more error than the tolerance. */
    uint32_t for_us = now - judged_at < PACKRANK_SETTLING_US ? (uint32_t)(now - judged_at) : PACKRANK_SETTLING_US;
    judged_at = now;
    over_nas = summed(over_nas, over_ua, for_us);
    under_nas = summed(under_nas, under_ua, for_us);

    bool astray = over_ua > PACKRANK_TRACKING_TOLERANCE_UA || under_ua > PACKRANK_TRACKING_TOLERANCE_UA;
    bool crept = over_nas > PACKRANK_CREEP_MAS * 1000000 || under_nas > PACKRANK_CREEP_MAS * 1000000;
    return (astray ? PACKRANK_FAULT_CURRENT_MISMATCH : 0) | (crept ? PACKRANK_CREPT : 0);
}

packrank_time packrank_tracking_timer(void)
{
    return over_nas || under_nas ? judged_at + PACKRANK_SETTLING_US : PACKRANK_NEVER;
}
