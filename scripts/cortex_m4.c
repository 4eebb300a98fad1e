/* Runs the exported test vectors on QEMU's Cortex-M4 board, and counts each call's instructions. */
#define LMPC_NO_MAIN
#include "test/lmpc_test.c"

#include <stdio.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define FPU_ACCESS REGISTER(0xE000ED88)
#define TIMER_CONTROL REGISTER(0xE000E010)
#define TIMER_RELOAD REGISTER(0xE000E014)
#define TIMER_VALUE REGISTER(0xE000E018)
#define TIMER_MASK 0xFFFFFFu
/* QEMU is told to take a nanosecond for an instruction, and the timer runs at 1 MHz. */
#define INSTRUCTIONS_PER_TICK 1000ul

extern void _start(void);

static void reset(void)
{
    FPU_ACCESS |= 0xFu << 20;
    __asm__ volatile("dsb; isb");
    _start();
}

__attribute__((section(".boot"), used)) static void (*const boot[])(void) = {
    (void (*)(void))0x20100000, reset};

int main(void)
{
    unsigned long most[2] = {0, 0}; /* without an optimum, and with one */
    TIMER_RELOAD = TIMER_MASK;
    TIMER_CONTROL = 1;
    for (int vector = 0; vector < VECTORS; vector++) {
        const uint32_t before = TIMER_VALUE;
        passes(vector);
        const unsigned long count = ((before - TIMER_VALUE) & TIMER_MASK) * INSTRUCTIONS_PER_TICK;
        if (count > most[has_optimum[vector]]) {
            most[has_optimum[vector]] = count;
        }
    }
    printf("%d %lu %lu\n", lmpc_self_test(), most[1], most[0]);
    return 0;
}
