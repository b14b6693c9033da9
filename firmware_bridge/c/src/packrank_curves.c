/* Division, and functions of one variable as points joined by straight lines. The ends hold beyond them. */
#include "packrank_internal.h"

/* One 32-bit digit of a long division, whose `rest` is less than the divisor before and after. */
static uint32_t divide_digit(uint32_t *rest, uint32_t digit, uint32_t divisor)
{
    uint32_t high = *rest;
    unsigned bits = 32;
    /* Most quotients are short, so their leading zeros are passed four at a time. */
    for (; bits > 0 && high < divisor >> 4; bits -= 4) {
        high = high << 4 | digit >> 28;
        digit <<= 4;
    }
    for (; bits > 0; bits--) {
        bool carry = high >> 31;
        high = high << 1 | digit >> 31;
        digit <<= 1;
        if (carry || high >= divisor) {
            high -= divisor;
            digit++;
        }
    }
    *rest = high;
    return digit;
}

/* The compiler's own 64-bit division takes several times the stack on a small processor. */
int64_t packrank_divide(int64_t value, uint32_t divisor)
{
    uint64_t size = (uint64_t)packrank_size(value);
    uint32_t rest = (uint32_t)(size >> 32), high = 0;
    if (rest >= divisor) {
        high = rest / divisor;
        rest -= high * divisor;
    }
    size = (uint64_t)high << 32 | divide_digit(&rest, (uint32_t)size, divisor);
    return value < 0 ? -(int64_t)size : (int64_t)size;
}

int32_t packrank_curve_at(const packrank_point *curve, unsigned points, int32_t x)
{
    const packrank_point *from = curve, *to = &curve[points - 1];
    if (x <= from->x) return from->y;
    if (x >= to->x) return to->y;
    while (to - from > 1) {
        const packrank_point *middle = from + (unsigned)(to - from) / 2;
        if (x < middle->x) to = middle;
        else from = middle;
    }
    int64_t scaled_y = from->y * (INT64_C(1) << 30) + from->slope * (x - from->x);
    return (int32_t)((uint64_t)(scaled_y + (1 << 29)) >> 30); /* no curve goes below zero */
}
