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
packrank_time packrank_commands_next_step(void);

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
void packrank_switches_move(const packrank_cells *target, bool live, packrank_time now);
packrank_time packrank_switches_next_step(packrank_time now);

/* packrank_trips.c */

uint32_t packrank_trips_readings(const packrank_pack_reading *pack, bool loaded, int32_t set_point_ua);
bool packrank_trips_surge(const packrank_pack_reading *pack);
uint32_t packrank_trips_relays(const packrank_outputs *outputs);
void packrank_debounce_start(void);
uint32_t packrank_debounce(uint32_t conditions, packrank_time now);
packrank_time packrank_debounce_next_step(packrank_time now);

#endif
