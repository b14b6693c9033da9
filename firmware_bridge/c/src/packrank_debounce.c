/* A condition becomes a fault once it has lasted its delay without a break. */
#include "packrank_internal.h"

#define MISMATCH_DELAY_US UINT32_C(1000000)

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
    {PACKRANK_FAULT_CURRENT_MISMATCH, MISMATCH_DELAY_US},
    {PACKRANK_PAST_DERATING, PACKRANK_DERATING_DELAY_US},
};

#define DELAYED (sizeof delayed / sizeof delayed[0])

static uint32_t due[DELAYED]; /* the low half of the time, as no wait is long enough to wrap */
static uint32_t waiting, lasted;

void packrank_debounce_start(void)
{
    waiting = lasted = 0;
}

static uint32_t time_left(unsigned i, packrank_time now)
{
    uint32_t left = due[i] - (uint32_t)now;
    return left <= delayed[i].delay_us ? left : 0;
}

uint32_t packrank_debounce(uint32_t conditions, packrank_time now)
{
    waiting &= conditions;
    lasted &= conditions;
    for (unsigned i = 0; i < DELAYED; i++) {
        uint32_t fault = conditions & delayed[i].fault & ~lasted;
        if (fault & ~waiting) due[i] = (uint32_t)now + delayed[i].delay_us;
        if (time_left(i, now) == 0) lasted |= fault;
        waiting = (waiting | fault) & ~lasted;
    }
    conditions &= ~waiting;
    if (conditions & PACKRANK_PAST_DERATING) conditions |= PACKRANK_FAULT_OVERCURRENT;
    if (conditions & PACKRANK_CREPT) conditions |= PACKRANK_FAULT_CURRENT_MISMATCH;
    return conditions & ~(PACKRANK_PAST_DERATING | PACKRANK_CREPT);
}

packrank_time packrank_debounce_timer(packrank_time now)
{
    packrank_time next = PACKRANK_NEVER;
    for (unsigned i = 0; i < DELAYED; i++) {
        if (waiting & delayed[i].fault && now + time_left(i, now) < next) next = now + time_left(i, now);
    }
    return next;
}
