/* Division, and functions of one variable as points joined by straight lines. The ends hold beyond them. */
#include "packrank_internal.h"

/* Long division, a bit at a time: the compiler's own takes several times the stack on a small processor. */
int64_t packrank_divide(int64_t value, uint32_t divisor)
{
    uint64_t bits = (uint64_t)packrank_size(value);
    uint32_t rest = 0;
    for (unsigned i = 0; i < 64 && (bits != 0 || rest != 0); i++) {
        bool carry = rest >> 31;
        rest = rest << 1 | (uint32_t)(bits >> 63);
        bits <<= 1;
        if (carry || rest >= divisor) {
            rest -= divisor;
            bits |= 1;
        }
    }
    return value < 0 ? -(int64_t)bits : (int64_t)bits;
}

int32_t packrank_curve_at(const packrank_point *curve, unsigned points, int32_t x)
{
    if (x <= curve[0].x) return curve[0].y;
    for (unsigned i = 1; i < points; i++) {
        const packrank_point *from = &curve[i - 1], *to = &curve[i];
        if (x >= to->x) continue;
        if (from->y == to->y) return to->y; /* the usual case, spared a slow division */
        int64_t rise = (int64_t)(to->y - from->y) * (x - from->x);
        return from->y + (int32_t)packrank_divide(rise, (uint32_t)(to->x - from->x));
    }
    return curve[points - 1].y;
}
