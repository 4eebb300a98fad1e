/* The exported controller, as the harness calls it. */
#include "controller.h"
#include "lmpc.h"

_Static_assert(sizeof(lmpc_real) == sizeof(float), "export with --float32");
_Static_assert(LMPC_MEASUREMENTS == MEASUREMENTS && LMPC_INPUTS == INPUTS
    && LMPC_REFERENCES == REFERENCES, "this C is of another problem");

static lmpc_memory memory, saved;

void controller_init(exchange *signals)
{
    lmpc_init(&memory, signals->y, NULL, NULL);
}

void controller_step(exchange *signals)
{
    signals->status = lmpc_step(&memory, signals->y, signals->reference, NULL, signals->input);
    signals->iterations = memory.iterations;
}

void controller_save(void)
{
    saved = memory;
}

void controller_restore(void)
{
    memory = saved;
}
