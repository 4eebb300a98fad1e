/* What both peers' steps share. peers.py writes tables.h. */
#include "controller.h"
#include "tables.h"

static inline float dot(const float *row, const float *vector, int size)
{
    float sum = 0;
    for (int i = 0; i < size; i++) {
        sum += row[i] * vector[i];
    }
    return sum;
}

/* The product of a row with (x, r). */
static inline float of_signals(const float *row, const exchange *signals)
{
    return dot(row, signals->y, STATES) + dot(row + STATES, signals->reference, REFERENCES);
}

static inline void set_input(exchange *signals, int i, float input)
{
    signals->input[i]
        = input < input_lower[i] ? input_lower[i] : input > input_upper[i] ? input_upper[i] : input;
}
