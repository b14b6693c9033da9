/* Command sets: collected in any order, and handed on only when whole, intact and fresh. */
#include "packrank_internal.h"

#define BLOCKS(cells) (((cells) + PACKRANK_CELLS_PER_FRAME - 1u) / PACKRANK_CELLS_PER_FRAME)

/* There is room for the largest pack, so that a command for another size is known for what it is. The blocks
 * past this pack's own are kept once, not for each set in flight.
 */
enum {
    HEADER,
    CURRENT,
    POWER,
    SWITCHES,
    FOREIGN = SWITCHES + BLOCKS(PACKRANK_CELLS),
    TRAILER = SWITCHES + BLOCKS(PACKRANK_MAX_CELLS),
    PLACES
};

typedef struct {
    uint64_t word[FOREIGN], trailer;
    uint32_t held; /* one bit a place */
    uint8_t tag;
} partial_set;

typedef struct {
    uint32_t counter;
    uint16_t sender;
} mark;

static partial_set partials[PACKRANK_SETS_IN_FLIGHT];
static uint64_t foreign[TRAILER > FOREIGN ? TRAILER - FOREIGN : 1];
static mark newest[PACKRANK_SENDERS_KEPT]; /* the most recent sender first */
static mark run_continues_with;
static unsigned senders, run;

void packrank_sets_start(void)
{
    for (unsigned i = 0; i < PACKRANK_SETS_IN_FLIGHT; i++) partials[i].held = 0;
    senders = run = 0;
}

/* CRC-32 as in zlib, four bits at a time. The table is what four single steps make of each value. */
#define CRC_BIT(crc) ((crc) >> 1 ^ ((crc) & 1u ? UINT32_C(0xEDB88320) : 0u))
#define CRC_NIBBLE(n) CRC_BIT(CRC_BIT(CRC_BIT(CRC_BIT(UINT32_C(0) + (n)))))
#define CRC_FOUR(n) CRC_NIBBLE(n), CRC_NIBBLE(n + 1), CRC_NIBBLE(n + 2), CRC_NIBBLE(n + 3)

static uint32_t crc_add(uint32_t crc, uint32_t four_bytes)
{
    static const uint32_t table[] = {CRC_FOUR(0), CRC_FOUR(4), CRC_FOUR(8), CRC_FOUR(12)};
    crc ^= four_bytes;
    for (unsigned byte = 0; byte < 4; byte++) {
        crc = crc >> 4 ^ table[crc & 15u];
        crc = crc >> 4 ^ table[crc & 15u];
    }
    return crc;
}

static uint32_t crc_add_word(uint32_t crc, uint64_t word)
{
    return crc_add(crc_add(crc, (uint32_t)word), (uint32_t)(word >> 32));
}

uint32_t packrank_set_crc(const uint64_t *body, unsigned words, uint64_t trailer)
{
    uint32_t crc = UINT32_MAX;
    for (unsigned i = 0; i < words; i++) crc = crc_add_word(crc, body[i]);
    return ~crc_add(crc, (uint32_t)trailer);
}

static uint64_t *word_at(partial_set *set, unsigned place)
{
    if (place == TRAILER) return &set->trailer;
    return place < FOREIGN ? &set->word[place] : &foreign[place - FOREIGN];
}

static bool ahead(uint32_t counter, uint32_t last)
{
    return counter != last && (uint32_t)(counter - last) < UINT32_C(1) << 31;
}

/* A sender that kept its number through a restart shows it by counting up from the bottom again. */
static bool restarted(mark set, uint32_t last)
{
    bool continues = set.sender == run_continues_with.sender && set.counter == run_continues_with.counter;
    run = continues ? run + 1 : 1;
    run_continues_with = set;
    run_continues_with.counter++;
    return run >= PACKRANK_RESTART_RUN && set.counter < PACKRANK_RESTART_BELOW && set.counter < last;
}

static bool fresh(mark set)
{
    unsigned at = 0;
    while (at < senders && newest[at].sender != set.sender) at++;
    if (at < senders) {
        if (!ahead(set.counter, newest[at].counter) && !restarted(set, newest[at].counter)) return false;
    } else if (senders < PACKRANK_SENDERS_KEPT) {
        senders++;
    } else {
        at--;
    }
    for (; at > 0; at--) newest[at] = newest[at - 1];
    newest[0] = set;
    run = 0;
    return true;
}

/* PLACES for a frame that belongs to no command. */
static unsigned place_of(uint32_t id, uint64_t word)
{
    unsigned block = (unsigned)packrank_get_command_switches_index(word);
    switch (id) {
    case PACKRANK_ID_COMMAND_HEADER: return HEADER;
    case PACKRANK_ID_COMMAND_CURRENT: return CURRENT;
    case PACKRANK_ID_COMMAND_POWER: return POWER;
    case PACKRANK_ID_COMMAND_SWITCHES: return SWITCHES + block < TRAILER ? SWITCHES + block : PLACES;
    case PACKRANK_ID_COMMAND_TRAILER: return TRAILER;
    default: return PLACES;
    }
}

static bool whole_and_intact(partial_set *set)
{
    unsigned cells = (unsigned)packrank_get_command_header_count(set->word[HEADER]);
    if (packrank_get_command_header_version(set->word[HEADER]) != PACKRANK_VERSION) return false;
    if (cells < 2 || cells > PACKRANK_MAX_CELLS) return false;

    unsigned words = SWITCHES + BLOCKS(cells);
    uint32_t needed = ((UINT32_C(1) << words) - 1) | UINT32_C(1) << TRAILER;
    if ((set->held & needed) != needed) return false;
    uint32_t crc = UINT32_MAX;
    for (unsigned place = 0; place < words; place++) crc = crc_add_word(crc, *word_at(set, place));
    return ~crc_add(crc, (uint32_t)set->trailer) == packrank_get_command_trailer_crc(set->trailer);
}

static void decode(const partial_set *set, packrank_command *command)
{
    const uint64_t *word = set->word;
    command->cells = (uint16_t)packrank_get_command_header_count(word[HEADER]);
    command->sender = (uint16_t)packrank_get_command_header_sender(word[HEADER]);
    command->current_ua = packrank_get_command_current_current(word[CURRENT]);
    command->power_uw = packrank_get_command_power_power(word[POWER]);
    command->connect = packrank_get_command_trailer_connect(set->trailer) != 0;
    command->reset = packrank_get_command_trailer_reset(set->trailer) != 0;
    command->engaged = (packrank_cells){{0}};
    if (command->cells != PACKRANK_CELLS) return;
    for (unsigned cell = 0; cell < PACKRANK_CELLS; cell++) {
        uint64_t block = packrank_get_command_switches_engaged(word[SWITCHES + cell / PACKRANK_CELLS_PER_FRAME]);
        if (block >> cell % PACKRANK_CELLS_PER_FRAME & 1u) packrank_add(&command->engaged, cell);
    }
}

bool packrank_sets_feed(const packrank_frame *frame, packrank_command *command)
{
    if (frame->extended || frame->length != sizeof frame->data) return false;
    uint64_t word = 0;
    for (unsigned i = sizeof frame->data; i > 0; i--) word = word << 8 | frame->data[i - 1];
    unsigned place = place_of(frame->id, word);
    if (place == PLACES) return false;

    uint8_t tag = (uint8_t)packrank_get_command_trailer_tag(word);
    partial_set *set = &partials[tag % PACKRANK_SETS_IN_FLIGHT];
    if (set->tag != tag) set->held = 0;
    set->tag = tag;
    *word_at(set, place) = word;
    set->held |= UINT32_C(1) << place;
    /* After a bad CRC the frames stay: the wrong one may be a leftover whose replacement is still to come. */
    if (!whole_and_intact(set)) return false;

    set->held = 0;
    decode(set, command);
    return fresh((mark){(uint32_t)packrank_get_command_header_counter(set->word[HEADER]), command->sender});
}
