/* A stand-in for a controller, whose cost is known: for a reference r, 2 r + 6 instructions.
 * It takes 400 bytes of stack. */
#include "controller.h"

void controller_init(exchange *signals)
{
    (void)signals;
}

__attribute__((naked)) void controller_step(__attribute__((unused)) exchange *signals)
{
    __asm__("vldr s0, [r0, %0]; vcvt.u32.f32 s0, s0; vmov r0, s0\n"
            "1: subs r0, #1; bne 1b\n"
            "sub r1, sp, #400; str r0, [r1]; bx lr" ::"i"(offsetof(exchange, reference)));
}
