/* What the harness needs of a controller. The four sizes are compiler options. */
#include <stddef.h>

typedef struct {
    float y[MEASUREMENTS], reference[REFERENCES];
    float input[INPUTS];
    int status; /* as the exported C numbers it */
    long iterations;
} exchange;

enum { OPTIMAL, INFEASIBLE, UNSOLVED };

void controller_init(exchange *signals);
void controller_step(exchange *signals);

/* Notes the controller's memory, and returns to it. Only a scenario with kicks needs them. */
__attribute__((weak)) void controller_save(void);
__attribute__((weak)) void controller_restore(void);
