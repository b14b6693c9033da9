/* All that the node needs of a C library, a byte at a time as in newlib-nano. */
#include <stddef.h>
#include <stdint.h>

void *memset(void *to, int value, size_t size)
{
    for (volatile uint8_t *at = to; size > 0; size--) *at++ = (uint8_t)value;
    return to;
}

void *memcpy(void *to, const void *from, size_t size)
{
    const uint8_t *source = from;
    for (volatile uint8_t *at = to; size > 0; size--) *at++ = *source++;
    return to;
}
