/* Which command is in force: the newest that was accepted, until it is too old. */
#include "packrank_internal.h"

/* A flooded bus must not keep the step from its interlocks. */
#define FRAMES_PER_STEP 256

#if PACKRANK_COMMAND_CURRENT_CURRENT_PER_UNIT != 1000000 || PACKRANK_COMMAND_POWER_POWER_PER_UNIT != 1000000
#error "the port takes set-points in the steps of the bus, which must be microamperes and microwatts"
#endif

packrank_in_force packrank_wanted;

static packrank_time accepted_at, changeover_until, contested_until;
static uint32_t refused;
static uint16_t sender;
static bool heard, timed_out, reset_held;

void packrank_commands_start(void)
{
    packrank_wanted = (packrank_in_force){0};
    accepted_at = changeover_until = contested_until = 0;
    refused = 0;
    heard = timed_out = reset_held = false;
    packrank_sets_start();
}

static bool current_past_limits(const packrank_command *command)
{
    return !packrank_within(command->current_ua, PACKRANK_COMMAND_CURRENT_LOW_UA, PACKRANK_COMMAND_CURRENT_HIGH_UA) ||
           command->power_uw == PACKRANK_NO_VALUE;
}

static bool engages_lost_cell(const packrank_command *command, const packrank_cells *lost)
{
    PACKRANK_EACH_WORD(w) {
        if (command->engaged.word[w] & lost->word[w]) return true;
    }
    return false;
}

static uint32_t refusal(const packrank_command *command, const packrank_cells *lost)
{
    if (command->cells != PACKRANK_CELLS) return PACKRANK_FAULT_CELL_COUNT;
    if (!command->connect) return 0;
    if (!packrank_any(&command->engaged)) return PACKRANK_FAULT_EMPTY_STRING;
    if (current_past_limits(command)) return PACKRANK_FAULT_CURRENT_REFUSED;
    return engages_lost_cell(command, lost) ? PACKRANK_FAULT_LOST_CELL_ENGAGED : 0;
}

/* One change of sender is a restart. Two within the timeout are two controllers taking turns. */
static void note_sender(uint16_t from, packrank_time now)
{
    if (heard && from != sender) {
        if (now < changeover_until) contested_until = now + PACKRANK_COMMAND_TIMEOUT_US;
        changeover_until = now + PACKRANK_COMMAND_TIMEOUT_US;
    }
    heard = true;
    sender = from;
}

static void take(const packrank_command *command, const packrank_cells *lost, packrank_time now)
{
    refused = refusal(command, lost);
    if (refused || !command->connect) {
        /* Even a refused command shows that the last set-point is out of date, and any may ask for a stop. */
        packrank_wanted.current_ua = 0;
        packrank_wanted.power_uw = 0;
        packrank_wanted.connect = packrank_wanted.connect && command->connect;
    } else {
        packrank_wanted.connect = true;
        packrank_wanted.pattern = command->engaged;
        packrank_wanted.current_ua = (int32_t)command->current_ua;
        packrank_wanted.power_uw = command->power_uw;
    }
    if (!refused) {
        accepted_at = now;
        timed_out = false;
    }
}

bool packrank_commands_receive(const packrank_cells *lost, packrank_time now)
{
    bool reset = false;
    packrank_wanted.stood_down = false;
    for (unsigned i = 0; i < FRAMES_PER_STEP; i++) {
        packrank_frame frame = {0};
        packrank_command command;
        if (!packrank_port_receive(&frame)) break;
        if (!packrank_sets_feed(&frame, &command)) continue;
        note_sender(command.sender, now);
        if (command.reset && !reset_held) reset = true;
        reset_held = command.reset;
        if (!command.connect) packrank_wanted.stood_down = true;
        take(&command, lost, now);
    }
    if (now >= packrank_commands_timer()) {
        packrank_wanted.connect = false;
        timed_out = true;
    }
    if (now >= contested_until) contested_until = 0;
    return reset;
}

uint32_t packrank_commands_faults(void)
{
    return refused | (timed_out ? PACKRANK_FAULT_COMMAND_TIMEOUT : 0) |
           (contested_until ? PACKRANK_FAULT_TWO_SENDERS : 0);
}

packrank_time packrank_commands_timer(void)
{
    return packrank_wanted.connect ? accepted_at + PACKRANK_COMMAND_TIMEOUT_US : PACKRANK_NEVER;
}
