/* A closed loop on QEMU's Cortex-M4 board, which counts the instructions of each call.
 *
 * It reads scenario.bin and writes record.bin, both of doubles, in the order of board.py.
 * The plant is simulated in double precision.
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

#include "controller.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define FPU_ACCESS REGISTER(0xE000ED88)
/* Two of the board's counters. SysTick has only 24 bits. */
#define HUNDREDTHS REGISTER(0x40028014)
#define TICKS_ADDRESS 0x40028018
#define TICKS_PER_HUNDREDTH 250000
#define NANOSECONDS_PER_TICK 40

#define STACK_WORDS 16384
#define PAINT 0xC5A3E71Bu

#define BISECTIONS 10
#define STEPS_AFTER_KICK 2

enum { INIT, STEP, KICKED };

static struct {
    double budget, A[STATES][STATES], B[STATES][INPUTS], C[MEASUREMENTS][STATES], resolution;
} setup;
static struct {
    double reference[REFERENCES], disturbance[STATES], has_kick, kick[STATES];
} sample;

static FILE *record;
static exchange signals;
static uint32_t stack[STACK_WORDS] __attribute__((aligned(8)));

extern void _start(void);

static void reset(void)
{
    FPU_ACCESS |= 0xFu << 20;
    __asm__ volatile("dsb; isb");
    _start();
}

__attribute__((section(".boot"))) void (*const boot[])(void) = {
    (void (*)(void))0x20100000, reset};

/* Calls function(argument) on a stack of its own, and returns the ticks that passed. */
uint32_t ticks_of(exchange *argument, void (*function)(exchange *), void *top, uint32_t counter);
__asm__(".text; .thumb_func; ticks_of:\n"
        "push {r4-r6, lr}; mov r4, sp; mov sp, r2; mov r5, r3\n"
        "ldr r6, [r5]; blx r1; ldr r0, [r5]\n"
        "subs r0, r0, r6; mov sp, r4; pop {r4-r6, pc}");
#define TIMING_INSTRUCTIONS 2 /* the blx and one ldr */

static double instructions_of(void (*function)(exchange *))
{
    const uint32_t before = HUNDREDTHS;
    uint64_t ticks = ticks_of(&signals, function, stack + STACK_WORDS, TICKS_ADDRESS);
    /* The slow counter tells how often the quick one wrapped. */
    const uint64_t roughly = (uint64_t)(HUNDREDTHS - before) * TICKS_PER_HUNDREDTH;
    while (ticks + (1ull << 31) < roughly) {
        ticks += 1ull << 32;
    }
    const uint64_t rounded = ticks * NANOSECONDS_PER_TICK + NANOSECONDS_PER_INSTRUCTION / 2;
    return rounded / NANOSECONDS_PER_INSTRUCTION - TIMING_INSTRUCTIONS;
}

static double call(void (*function)(exchange *), int kind, const double *state)
{
    for (int i = 0; i < MEASUREMENTS; i++) {
        double y = 0;
        for (int j = 0; j < STATES; j++) {
            y += setup.C[i][j] * state[j];
        }
        signals.y[i] = setup.resolution ? rint(y / setup.resolution) * setup.resolution : y;
    }
    for (int i = 0; i < REFERENCES; i++) {
        signals.reference[i] = sample.reference[i];
    }
    const double instructions = instructions_of(function);
    double row[4 + STATES + INPUTS] = {kind, instructions, signals.status, signals.iterations};
    memcpy(row + 4, state, STATES * sizeof *state);
    for (int i = 0; i < INPUTS; i++) {
        row[4 + STATES + i] = signals.input[i];
    }
    fwrite(row, sizeof row, 1, record);
    return instructions;
}

static void advance(double *state)
{
    double next[STATES];
    for (int i = 0; i < STATES; i++) {
        next[i] = sample.disturbance[i];
        for (int j = 0; j < STATES; j++) {
            next[i] += setup.A[i][j] * state[j];
        }
        for (int j = 0; j < INPUTS; j++) {
            next[i] += setup.B[i][j] * signals.input[j];
        }
    }
    memcpy(state, next, sizeof next);
}

/* A few steps from a kicked state, which are then undone. Returns the status of the first. */
static int try_kick(const double *state, double size)
{
    double kicked[STATES];
    for (int i = 0; i < STATES; i++) {
        kicked[i] = state[i] + size * sample.kick[i];
    }
    call(controller_step, KICKED, kicked);
    const int status = signals.status;
    for (int step = 1; step < STEPS_AFTER_KICK; step++) {
        advance(kicked);
        call(controller_step, KICKED, kicked);
    }
    controller_restore();
    return status;
}

/* Kicks far beyond the feasible set, and then ever closer to its edge from both sides. */
static void try_kicks(const double *state)
{
    double inside = 0, outside = 2;
    controller_save();
    try_kick(state, 100);
    try_kick(state, 10);
    try_kick(state, outside);
    for (int round = 0; round < BISECTIONS; round++) {
        const double middle = (inside + outside) / 2;
        if (try_kick(state, middle) == OPTIMAL) {
            inside = middle;
        } else {
            outside = middle;
        }
    }
}

int main(void)
{
    FILE *scenario = fopen("scenario.bin", "rb");
    record = fopen("record.bin", "wb");
    if (!scenario || !record || !fread(&setup, sizeof setup, 1, scenario)) {
        return 1;
    }
    for (int i = 0; i < STACK_WORDS; i++) {
        stack[i] = PAINT;
    }
    double state[STATES] = {0}, spent = 0;
    call(controller_init, INIT, state);
    while (spent < setup.budget && fread(&sample, sizeof sample, 1, scenario)) {
        if (sample.has_kick) {
            try_kicks(state);
        }
        spent += call(controller_step, STEP, state);
        advance(state);
    }
    int untouched = 0;
    while (untouched < STACK_WORDS && stack[untouched] == PAINT) {
        untouched++;
    }
    printf("%d\n", 4 * (STACK_WORDS - untouched));
    return fclose(record) || !untouched;
}
